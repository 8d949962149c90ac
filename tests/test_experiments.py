"""The quick mode of each script under experiments/, and the names that docs/paper.md cites."""

import ast
import math
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]
EXPERIMENTS = ROOT / "experiments"
PAPER = EXPERIMENTS / "paper"
NUMBER = r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\bnan\b|\binf\b)"


def has_quick_mode(path):
    source = path.read_text(encoding="utf-8")
    return "--quick" in source and '__name__ == "__main__"' in source


SCRIPTS = [path for path in sorted(EXPERIMENTS.rglob("*.py")) if has_quick_mode(path)]
PAPER_SCRIPTS = [path for path in SCRIPTS if path.parent == PAPER and path.stem != "reproduce"]


@pytest.fixture
def run(monkeypatch, tmp_path, capfd):
    """Runs a script as a command would, in an empty folder, and returns what it printed."""
    threads, modules = torch.get_num_threads(), set(sys.modules)
    monkeypatch.chdir(tmp_path)

    def run_script(path, *options):
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), "--quick", *options])
        runpy.run_path(str(path), run_name="__main__")
        return capfd.readouterr().out

    yield run_script
    torch.set_num_threads(threads)
    for name in {path.stem for path in EXPERIMENTS.rglob("*.py")} - modules:
        sys.modules.pop(name, None)


def numbers(text):
    return [float(number) for number in re.findall(NUMBER, text)]


def table(printed):
    """The rows of a printed Markdown table below its header, as lists of cells."""
    lines = [line for line in printed.splitlines() if line.startswith("|")][2:]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def is_drawn(path):
    return imread(path)[..., :3].std() > 0.05


@pytest.mark.parametrize("path", PAPER_SCRIPTS, ids=lambda path: path.stem)
def test_the_papers_claims_hold(run, path):
    printed = run(path, "--output", "made")
    count = printed.count("holds:")
    assert count >= 2
    assert f"{count} of {count} claims hold" in printed
    (made,) = Path("made").iterdir()
    assert made.stem == path.stem
    assert is_drawn(made) if made.suffix == ".png" else made.read_text("utf-8") in printed


def test_one_command_runs_every_script_and_fails_if_a_claim_does(run, monkeypatch, capfd):
    monkeypatch.syspath_prepend(PAPER)
    for path in PAPER_SCRIPTS:

        def stand_in(report, name=path.stem):
            report.check(name, name != "degeneracy")

        monkeypatch.setattr(f"{path.stem}.run", stand_in)
    with pytest.raises(SystemExit, match="1"):
        run(PAPER / "reproduce.py")
    verdicts = re.findall(r"(holds|FAILS): (\w+)", capfd.readouterr().out)
    assert sorted(name for _, name in verdicts) == sorted(path.stem for path in PAPER_SCRIPTS)
    assert [name for verdict, name in verdicts if verdict == "FAILS"] == ["degeneracy"]


def test_the_papers_scripts_import_only_public_names():
    for path in PAPER.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsmc"):
                public = pkgutil.resolve_name(node.module).__all__
                assert {alias.name for alias in node.names} <= set(public), path.name


def against_peers(printed):
    assert numbers(printed.partition("train-small:")[2])[0] > 0


def scaling(printed):
    assert re.findall(r"ten times (\w) takes \d", printed) == ["T", "N", "B"]
    assert is_drawn("scaling.png")


def unseen_models(printed):
    assert len(re.findall(r"eager +\d+\.\d ms", printed)) == 3


def correlated_pmmh(printed):
    means = re.findall(r"correlation \S+ a (\S+) ± \S+ sigma (\S+)", printed)
    assert len(means) == 2
    assert all(-1 < float(a) < 1 and 0 < float(sigma) < 2 for a, sigma in means)


def galaxies(printed):
    log_z, _, clusters, _ = numbers(printed)
    assert -60 < log_z < -25  # twelve draws of spread 4 have an entropy of 34 nats
    assert 1 <= clusters <= 12


def gradient_rules(printed):
    rows = table(printed)
    assert {"`pathwise`", "`stop_gradient`", "`transport`"} <= {row[1] for row in rows}
    assert all(numbers(row[4])[0] > 0 for row in rows)


def iterated_auxiliary(printed):
    ((_, _, diagonal, full),) = table(printed)
    assert float(full) < 1e-3 < numbers(diagonal)[0] < 1


def nested_smc(printed):
    bootstrap, nested, optimal = (numbers(row[1])[0] for row in table(printed))
    assert max(nested, optimal) < bootstrap


def nile_gradient_ascent(printed):
    noise, level = map(float, re.findall(r"variance (\d+)", printed))
    assert level < noise / 2  # They start equal, and the best ratio is a tenth.


def nonlinear_proposals(printed):
    ess = {row[0]: numbers(row[1])[0] for row in table(printed)}
    assert {"Laplace", "EKF", "UKF", "inclusive KL", "amortized"} < set(ess)
    assert 1 <= ess["bootstrap"] < ess["nested, M = 32"] <= 100


def pima_evidence(printed):
    rows = table(printed)
    assert len(rows) == 2
    assert all(-math.inf < numbers(row[2])[0] < 0 for row in rows)


def language_model(printed):
    exact, found, error = numbers(printed)[:3]
    assert abs(found - exact) < 5 * error < 0.1
    (log_z, error), (accepted, tries) = (numbers(table(printed)[0][i]) for i in (1, 3))
    assert abs(math.log(accepted / tries) - log_z) < 5 * math.hypot(error, accepted**-0.5) < 0.7


def tilted_diffusion(printed):
    exact, own = numbers(printed)[:2]
    assert exact == -1.7098 and abs(own - exact) < 0.01
    for found, error in (numbers(row[1]) for row in table(printed)):
        assert abs(found - own) < 5 * error < 0.12
    assert float(table(printed)[2][2]) < float(table(printed)[0][2])


def two_ranks(printed):
    rows = {row[0]: row for row in table(printed)}
    assert set(rows) == {"independent_samplers", "island_filter", "ipmcmc"}
    assert all(row[1] == "2" for row in rows.values())
    assert int(rows["island_filter"][3]) > 0


def prints_finite_numbers(printed):
    assert numbers(printed)
    assert all(map(math.isfinite, numbers(printed)))


@pytest.mark.parametrize(
    "path", [path for path in SCRIPTS if path.parent != PAPER], ids=lambda path: path.stem
)
def test_quick_mode(run, path):
    """A script's output is judged by the function above that has its name, if there is one."""
    globals().get(path.stem, prints_finite_numbers)(run(path))


def test_the_manual_names_only_functions_and_tests_that_exist():
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    rows = table(page.partition("## Algorithms")[2].partition("\n## ")[0])
    assert len(rows) == 16  # the paper's algorithms
    for algorithm, functions, tests in rows:
        names, places = re.findall(r"`([\w.]+)", functions), re.findall(r"`(\S+)::(\w+)`", tests)
        assert names and places, algorithm
        for name in names:
            package, _, attribute = f"torchsmc.{name}".rpartition(".")
            assert attribute in pkgutil.resolve_name(package).__all__
        for file, test in places:
            assert f"\ndef {test}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
