import shutil
import sys
from pathlib import Path

import pytest
import torch

import torchsmc
from tests.training import jobs
from tests.training.jobs import PARTS, TINY, train
from torchsmc.training import open_run
from torchsmc.training.runs.checkpoints import FORMAT_VERSION, write_checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


def tampered(change):
    content = torch.load(FIXTURES / f"version_{FORMAT_VERSION}.ckpt", weights_only=True)
    change(content)
    torch.save(content, "tampered.ckpt")
    return "tampered.ckpt"


def test_a_checkpoint_alone_gives_the_best_layer_and_leaves_the_generator_alone():
    train(
        *TINY, "output_dir=run", "evaluation.every_steps=1", "optimizer.lr=1", "trainer.max_steps=8"
    )
    scores = jobs.scalars("run", "val/log_z")
    best = max(scores, key=scores.get)
    assert best < 8, "this test needs a run that is not at its best at the end"
    assert jobs.checkpoint("run")["global_step"] == 8
    assert jobs.metrics("run")["best_step"] == open_run("run").step == best
    train(*TINY, "output_dir=until_best", "optimizer.lr=1", f"trainer.max_steps={best}")
    shutil.copy("run/checkpoints/best.ckpt", "alone.ckpt")
    state = torch.get_rng_state()
    for path in ("run", "alone.ckpt"):
        smc = torchsmc.load(path, allow=[PARTS])
        assert type(smc) is torchsmc.SMC and not smc.training
        weights = {f"smc.{name}": value for name, value in smc.state_dict().items()}
        assert weights == jobs.checkpoint("until_best")["state_dict"]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_version_still_loads(version):
    path = FIXTURES / f"version_{version}.ckpt"
    stored = torch.load(path, weights_only=True)
    assert stored["format_version"] == version
    smc = torchsmc.load(path, allow=[PARTS])
    assert smc.model.inner.phi == stored["state_dict"]["smc.model.phi"]
    # One observation of mean + std · z, where z ~ N(0, 1 + 0.9²) and the table had 3 and 7.
    expected = torch.distributions.Normal(5.0, 2 * 1.81**0.5).log_prob(torch.tensor(6.0))
    assert float(smc.model.exact_log_z(torch.tensor([[6.0]]))) == pytest.approx(float(expected))


def test_a_foreign_class_is_not_even_imported_unless_it_is_allowed():
    Path("stranger.py").write_text(f"from {PARTS} import Level\nclass Model(Level): pass\n")
    path = tampered(lambda c: c["config"]["model"].update(_target_="stranger.Model"))
    for allow in ([], [PARTS], ["strange"], ["stranger.Mod"]):
        with pytest.raises(ValueError, match=r"allow=\['stranger.Model'\]"):
            torchsmc.load(path, allow=allow)
    assert "stranger" not in sys.modules
    smc = torchsmc.load(path, allow=["stranger.Model", PARTS])
    assert type(smc.model.inner) is sys.modules.pop("stranger").Model


@pytest.mark.parametrize(
    "target",
    [
        "os.mkdir",
        "torchsmc.training.runs.folder.os.mkdir",
        "torchsmc.training.runs.folder.RunFolder",
        "torch.nn.modules.module.torch.save",
    ],
)
@pytest.mark.parametrize("place", ["model", "smc"])
def test_no_name_reaches_a_function_with_effects(target, place):
    call = {"_target_": target, "_args_": ["made"]}
    path = tampered(
        lambda c: c["config"][place].update({"phi" if place == "model" else "resampler": call})
    )
    with pytest.raises(ValueError, match="no part of torchsmc"):
        torchsmc.load(path, allow=[PARTS])
    assert not Path("made").exists()


def test_a_stored_config_cannot_allow_itself(refusal):
    train(*TINY, "output_dir=run", jobs.ALLOW)
    assert "no part of torchsmc" in refusal("resume=run")


def test_files_that_are_no_sound_checkpoint_are_named():
    with pytest.raises(ValueError, match="more than plain data"):
        torchsmc.load(tampered(lambda c: c.update(extra=Path("x"))))
    with pytest.raises(ValueError, match="format version 99"):
        torchsmc.load(tampered(lambda c: c.update(format_version=99)))
    with pytest.raises(ValueError, match="no format_version"):
        torchsmc.load(tampered(lambda c: c.pop("format_version")))
    with pytest.raises(ValueError, match=r"do not fit.*model\.phi"):
        torchsmc.load(tampered(lambda c: c["state_dict"].pop("smc.model.phi")), allow=[PARTS])
    Path("cut.ckpt").write_bytes(Path("tampered.ckpt").read_bytes()[:500])
    with pytest.raises(ValueError, match=r"cut\.ckpt is damaged"):
        torchsmc.load("cut.ckpt")
    with pytest.raises(FileNotFoundError, match="holds no checkpoints"):
        torchsmc.load(".")


def test_nan_weights_are_never_written():
    with pytest.raises(FloatingPointError, match="phi holds NaN"):
        write_checkpoint(Path("last.ckpt"), {"state_dict": {"phi": torch.tensor(torch.nan)}})
    assert not list(Path().iterdir())


def test_start_from_copies_the_weights_that_match():
    train(*TINY, "output_dir=first")
    again = [argument for argument in TINY if "Pull" not in argument]
    train(*again, "proposal=bootstrap", "start_from=first", "optimizer.lr=0", "output_dir=second")
    phi = [
        jobs.checkpoint(name, "best")["state_dict"]["smc.model.phi"] for name in ("first", "second")
    ]
    assert phi[0] == phi[1] != 0.8
