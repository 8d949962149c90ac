import os
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import Uniform

from tests.inference.exact import Batched
from tests.oracles import SEED, Scalar, Y
from torchsmc import SMC
from torchsmc.inference import Chains, ProductPrior, iterated_csmc, particle_gibbs, pimh, pmmh
from torchsmc.inference.mcmc import chain_loop

# Written by `run("correlated", num_samples=3)` in the first release. Never write it anew.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "chains_v1.pt"


class Watched(Batched):
    """Raises `error` at the emission that `countdown` points to."""

    countdown, error = -1, KeyboardInterrupt

    def emission(self, x, step):
        Watched.countdown -= 1
        if Watched.countdown == 0:
            raise Watched.error
        return super().emission(x, step)


def run(method, *, y=Y[:2], low=-1.0, stop_at=-1, error=KeyboardInterrupt, **options):
    Watched.countdown, Watched.error = stop_at, error
    options = {"num_samples": 6, "num_warmup": 4, **options}
    if method in (iterated_csmc, pimh):
        smc = SMC(Watched(torch.full((1, 1), 0.8)), num_particles=3)
        return method(smc, y[None], **options)
    if method == "correlated":
        method, options = pmmh, {**options, "correlation": 0.9}
    prior = ProductPrior(a=Uniform(low, 1.0))
    return method(Watched, prior, y, **{"num_particles": 3, "num_chains": 2, **options})


@pytest.mark.parametrize(
    ("method", "stop_at"),
    [(pmmh, 20), ("correlated", 30), (particle_gibbs, 80), (iterated_csmc, 16), (pimh, 16)],
)
def test_ctrl_c_returns_the_draws_so_far_and_the_run_resumes_exactly(method, stop_at, tmp_path):
    whole, file = run(method), tmp_path / "new folder" / "chains.pt"
    torch.manual_seed(SEED)
    with pytest.warns(UserWarning, match=r"interrupted with \d of 6"):
        part = run(method, checkpoint=file, stop_at=stop_at)
    assert part.interrupted and Chains.load(file).interrupted
    assert torch.equal(part.samples, whole.samples[:, : part.samples.shape[1]])
    torch.manual_seed(SEED + 5)
    resumed = run(method, checkpoint=file)
    assert not resumed.interrupted and torch.equal(resumed.samples, whole.samples)
    assert torch.equal(Chains.load(file).samples, whole.samples)


def test_a_finished_run_is_lengthened_and_never_shortened(tmp_path):
    whole, file = run(pmmh, thin=2), tmp_path / "chains.pt"
    torch.manual_seed(SEED)
    run(pmmh, thin=2, checkpoint=file, num_samples=2)
    assert torch.equal(run(pmmh, thin=2, checkpoint=file).samples, whole.samples)
    assert torch.equal(
        run(pmmh, thin=2, checkpoint=file, num_samples=1).samples, whole.samples[:, :1]
    )
    assert Chains.load(file).samples.shape[1] == 6


def test_thinning_keeps_every_so_manyth_draw():
    every = run(iterated_csmc).samples
    torch.manual_seed(SEED)
    assert torch.equal(run(iterated_csmc, num_samples=2, thin=3).samples, every[:, 2::3])


def test_an_error_keeps_the_draws_before_it(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(pimh, checkpoint=tmp_path / "chains.pt", stop_at=18, error=ZeroDivisionError)
    assert Chains.load(tmp_path / "chains.pt").samples.shape[1] == 3


def test_a_save_that_fails_leaves_the_last_one_whole(tmp_path, monkeypatch):
    saves = []

    def full_disk(descriptor):
        saves.append(descriptor)
        if len(saves) > 7:
            raise OSError("No space left on device")

    monkeypatch.setattr(chain_loop, "SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        run(pimh, checkpoint=tmp_path / "chains.pt")
    assert [file.name for file in tmp_path.iterdir()] == ["chains.pt"]
    assert Chains.load(tmp_path / "chains.pt").samples.shape[1] == 2


def test_the_first_releases_file_loads_and_resumes(tmp_path):
    old = Chains.load(FIXTURE)
    assert old.names == ("a",) and old.samples.shape == (2, 3, 1)
    resumed = run("correlated", checkpoint=shutil.copy(FIXTURE, tmp_path))
    assert resumed.samples.shape == (2, 6, 1) and torch.equal(resumed.samples[:, :3], old.samples)


@pytest.mark.parametrize(
    ("method", "change", "key"),
    [
        (pimh, {}, "method"),
        (pmmh, {}, "ess_threshold"),
        ("correlated", {"y": Y[1:3]}, "data"),
        ("correlated", {"low": -0.5}, "prior"),
        ("correlated", {"num_particles": 4}, "num_particles"),
        ("correlated", {"num_warmup": 5}, "num_warmup"),
    ],
)
def test_another_calls_checkpoint_is_refused(method, change, key, tmp_path):
    file = Path(shutil.copy(FIXTURE, tmp_path))
    with pytest.raises(ValueError, match=f"saved by a call with {key} ="):
        run(method, checkpoint=file, **change)
    assert file.read_bytes() == FIXTURE.read_bytes()


def test_foreign_damaged_and_newer_files_are_refused_and_kept(tmp_path):
    file = tmp_path / "chains.pt"
    torch.save(Scalar(), file)  # Loading it would run code.
    for content in file.read_bytes(), b"", b"date,sales\n", FIXTURE.read_bytes()[:2000]:
        file.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged, or was not saved by"):
            run(pimh, checkpoint=file)
        assert file.read_bytes() == content
    torch.save(torch.load(FIXTURE) | {"version": 99}, file)
    with pytest.raises(ValueError, match="format version 99"):
        Chains.load(file)


@pytest.mark.parametrize("shown", [False, True])
def test_progress(shown, capsys, monkeypatch):
    monkeypatch.setattr("torchsmc.inference.common.progress._QUIET_SECONDS", 0)
    run(pimh, progress=shown)
    assert ("10/10" in capsys.readouterr().err) == shown
