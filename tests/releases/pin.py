"""Stores what users of a release may have stored: python -m tests.releases.pin FOLDER

Run it once, at the release's own commit, and never write that folder anew. Everything is in
float64, where rounding on another machine does not tip a resampling choice.
"""

import contextlib
import json
import os
import pkgutil
import shutil
import signal
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import torch

import torchsmc
from tests.contract_cases import CASES
from tests.test_public_surface import LISTING, PUBLIC
from tests.training import jobs
from torchsmc.cli.main import main

QUIET = ["dtype=float64", "smc.compile=false", "logging.diagnostics_budget=0"]
LATER_STEP, MORE_SAMPLES = 60, 16
RULES = ["stop_gradient", "score", "soft", "transport", "marginal"]
RESAMPLERS = ["multinomial", "stratified", "residual", "ssp", "killing"]


def seeded_values(smc, y, inputs, state=None):
    """log Ẑ of each step and the gradient, under a fixed seed."""
    torch.manual_seed(1)
    out = smc(y, inputs=inputs, state=state)
    sources = [torch.zeros((), requires_grad=True), *smc.parameters()]
    slopes = torch.autograd.grad(out.log_z.sum() + sources[0], sources, materialize_grads=True)
    return out.log_z_steps.detach(), torch.stack([slope.abs().sum().double() for slope in slopes])


def pin_runs():
    rows = (f"2020-{month:02}-01,{40 + 3 * month + 7 * month % 5}" for month in range(1, 13))
    Path("sales.csv").write_text("\n".join(["month,sales", *rows]) + "\n")
    table = ["data=table", "data.path=sales.csv", "optimizer.schedule.steps=6"]
    jobs.train(*table, *QUIET, "output_dir=table_run", "evaluation.min_sweeps=4")
    main(["forecast", "table_run", "--steps", "3", "--particles", "200", "--output", "next.csv"])
    main(["filter", "table_run", "--particles", "200", "--output", "states.csv"])
    os.remove("sales.csv")  # A run outlives its file.

    twisted = ["experiment=running_twisted", *jobs.SIMULATED, "twist.width=4", "optimizer.lr=0.003"]
    twisted += ["twist.future_size=3", "checkpoint.every_seconds=0", "evaluation.every_steps=2"]
    with jobs.running(*twisted, *QUIET, "output_dir=stopped_run") as process:
        jobs.wait_for_step(process, "stopped_run", 3)
        process.send_signal(signal.SIGTERM)
        process.wait()
    assert jobs.checkpoint("stopped_run")["global_step"] < LATER_STEP

    Path("flow.csv").write_text("flow\n11.2\n11.6\n9.6\n12.1\n11.6\n8.1\n")
    brief = ["sampler.num_samples=8", "sampler.num_warmup=10", "sampler.num_particles=8"]
    main(["infer", "data.path=flow.csv", "dtype=float64", *brief, "output_dir=infer_run"])
    os.remove("flow.csv")

    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(".", copy, dirs_exist_ok=True)
        with contextlib.chdir(copy):
            jobs.train("resume=stopped_run", f"trainer.max_steps={LATER_STEP}")
            main(["infer", "resume=infer_run", f"sampler.num_samples={MORE_SAMPLES}"])
            resumed = {
                "weights": jobs.checkpoint("stopped_run")["state_dict"],
                "metrics": jobs.metrics("stopped_run"),
                "samples": torchsmc.inference.Chains.load("infer_run/chains.pt").samples,
            }
    torch.save(resumed, "resumed.pt")
    for number, events in enumerate(sorted(Path().rglob("events.out.*"))):
        events.rename(events.with_name(f"events.out.tfevents.{number}"))  # It names the host.
    for extra in [*Path().rglob("*.png"), *Path().rglob(".lock")]:
        extra.unlink()


def pin_pickles():
    cases = {case.name: case for case in CASES}
    layers = {name: (case, case.build(torch.float64)) for name, case in cases.items()}
    markov = cases["amortized_correlated"]
    for rule, resampler in zip(RULES, RESAMPLERS[1::-1] + RESAMPLERS[2:], strict=True):
        settings = {"gradient": torchsmc.core.stepping.settings.GRADIENTS[rule]()}
        settings["resampler"] = torchsmc.core.stepping.settings.RESAMPLERS[resampler]()
        layers[rule] = markov, markov.build(torch.float64, ess_threshold=1, **settings)
    stored = {}
    for name, (case, smc) in layers.items():
        y, inputs = case.data(smc, 2, 4, torch.float64)
        stored[name] = smc, y, inputs, seeded_values(smc, y, inputs)
    loaded, y = torchsmc.load("table_run"), torch.tensor([[[44.0], [50], [49]]]).double()
    stored["loaded"] = loaded, y, None, seeded_values(loaded, y, None)
    torch.save(stored, "layers.pt")

    smc, y, inputs, _ = stored["neural_twist"]
    state = smc(y).state.detach()
    torch.save(state, "state.pt")
    torch.save(seeded_values(smc, y, inputs, state), "continued.pt")


def pin_names():
    """Where each class and public function lives, which is how pickles and configs name it."""
    shutil.copy(LISTING, "public_surface.txt")
    names = []
    for found in pkgutil.walk_packages(torchsmc.__path__, "torchsmc."):
        if not found.name.startswith(("torchsmc.cli", "torchsmc.core.compiled")):
            names += [
                f"{found.name}.{name}"
                for name, value in vars(import_module(found.name)).items()
                if getattr(value, "__module__", None) == found.name
                and callable(value)
                and (value in PUBLIC or (isinstance(value, type) and name[0] != "_"))
            ]
    Path("homes.json").write_text(json.dumps(names, indent=0) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        torch.manual_seed(0)
        pin_runs()
        pin_pickles()
        pin_names()
