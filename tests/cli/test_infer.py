import json
import os
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from torchsmc.cli.main import main
from torchsmc.inference import Chains

OWN_MODEL = """
import os, signal, torchsmc
from torch.distributions import Normal

class Dose(torchsmc.StateSpaceModel):
    built = 0

    def __init__(self, gain, noise):
        super().__init__()
        self.gain, self.noise = gain, noise
        Dose.built += 1
        if str(Dose.built) == os.environ.get("STOP_AT"):
            signal.raise_signal(signal.SIGTERM)

    def initial(self): return Normal(0.0, 1.0)
    def transition(self, x, step): return Normal(x, 1.0)
    def emission(self, x, step): return Normal(self.gain * step.inputs[..., 0], self.noise)
"""
OWN = [
    "data.path=doses.csv",
    "data.read.inputs=[dose]",
    "model._target_=dose_model.Dose",
    "+model.noise=0.5",
    "+priors.gain={family:Normal,loc:0,scale:1,times:2,plus:1}",
    "sampler.num_particles=2",
]
BRIEF = ["sampler.num_samples=6", "sampler.num_warmup=4"]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "dose_model", raising=False)
    (tmp_path / "dose_model.py").write_text(OWN_MODEL)
    (tmp_path / "doses.csv").write_text("year,dose,effect\n2001,1,2.5\n2002,5,\n2003,2,4.5\n")
    (tmp_path / "prices.csv").write_text("year,price\n2001,100\n2002,102\n2003,99\n2004,101\n")


def infer(*arguments):
    main(["infer", *arguments])


def test_a_users_model_and_file_give_the_exact_posterior(tmp_path):
    sizes = ["sampler.num_chains=64", "sampler.num_samples=60", "sampler.num_warmup=60"]
    infer(*OWN, *sizes, "output_dir=run")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    precision = 1 / 4 + (1 + 4) / 0.25
    mean = (1 / 4 + (2.5 + 9) / 0.25) / precision
    assert abs(metrics["gain/mean"] - mean) < 5 * metrics["gain/standard_error"] < 0.03
    assert metrics["gain/sd"] == pytest.approx(precision**-0.5, rel=0.1)
    assert pd.read_csv("run/samples.csv")["gain"].mean() == pytest.approx(metrics["gain/mean"])


@pytest.mark.parametrize(
    ("arguments", "names", "times"),
    [
        (["method=particle_gibbs"], ["level_sd", "noise_sd"], [2001, 2002, 2003, 2004]),
        (
            ["problem=gbp_usd", "data.log_returns=true", "sampler.trajectories=true"],
            ["phi", "sigma", "beta"],
            [2002, 2003, 2004],
        ),
    ],
)
def test_the_shipped_problems(arguments, names, times):
    infer("data.path=prices.csv", *arguments, *BRIEF, "output_dir=run")
    assert pd.read_csv("run/summary.csv")["parameter"].tolist() == names
    assert pd.read_csv("run/states.csv")["time"].tolist() == times


def test_a_problem_file_of_ones_own_with_a_trained_proposal(tmp_path):
    (tmp_path / "configs/problem").mkdir(parents=True)
    (tmp_path / "configs/problem/mine.yaml").write_text(
        "# @package _global_\n"
        "model: {_target_: dose_model.Dose, gain: 2.0}\n"
        "priors: {noise: {family: HalfNormal, scale: '${measured.sd}'}}\n"
    )
    trained = Path(__file__).parents[1] / "training/fixtures/version_1.ckpt"
    job = ["problem=mine", *OWN[:2], *BRIEF]
    infer(*job, f"guide_from={trained}", "allow=[tests.training.parts]")
    infer(*job, "output_dir=plain")
    (folder,) = (tmp_path / "runs").iterdir()
    guided, plain = Chains.load(folder / "chains.pt"), Chains.load("plain/chains.pt")
    assert guided.names == ("noise",) and not torch.equal(guided.log_z, plain.log_z)
    infer(*job, "resume=plain", "sampler.num_samples=7")
    assert Chains.load("plain/chains.pt").samples.shape == (4, 7, 1)


def test_a_terminated_run_resumes_exactly_without_its_file(monkeypatch, capsys):
    handler = signal.getsignal(signal.SIGTERM)
    monkeypatch.setenv("STOP_AT", "26")
    with pytest.warns(UserWarning, match="interrupted"), pytest.raises(SystemExit) as stop:
        infer(*OWN, *BRIEF, "output_dir=run")
    assert stop.value.code == 130 and "resume=run" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == handler and len(pd.read_csv("run/samples.csv")) == 12
    infer(*OWN, *BRIEF, "sampler.num_samples=8", "output_dir=whole")
    os.remove("doses.csv")
    infer("resume=run", "sampler.num_samples=8")
    assert torch.equal(Chains.load("run/chains.pt").samples, Chains.load("whole/chains.pt").samples)
    with pytest.raises(SystemExit):
        infer("resume=run", "priors.gain.loc=3")
    assert "resume cannot change priors" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "data.path needs a value"),
        (["data.path=doses.csv"], "choose columns with data.read.columns"),
        ([*OWN, "priors.gain.family=Nromal"], "did you mean priors.gain.family.Normal"),
        ([*OWN, "priors.gain.scale=-1"], "cannot build priors.gain"),
        ([*OWN, "+priors.gian={family:Exponential,rate:1}"], "did you mean priors.gain"),
        ([*OWN, "sampler.num_samples=0"], "num_samples must be"),
        ([*OWN, "+sampler.resampler=best"], "Unknown resampler"),
        (OWN[:4], "no parameter has a prior"),
    ],
)
def test_a_fault_is_one_line_and_leaves_no_folder(arguments, message, capsys):
    with pytest.raises(SystemExit):
        infer(*arguments, "output_dir=run")
    assert message in capsys.readouterr().err and not os.path.exists("run")
