import math

import arviz
import pytest
import torch
from torch.distributions import Gamma, Normal

from tests.oracles import assert_mean
from torchsmc import NumericalError
from torchsmc.inference import Chains, metropolis_hastings


def test_a_conjugate_posterior():
    chains = metropolis_hastings(
        lambda rate: (7 * rate.log() - 3 * rate)[:, 0],  # seven events in three units of time
        Gamma(torch.tensor([1.5]), 0.4),
        num_samples=80,
        num_chains=200,
        num_warmup=60,
    )
    assert_mean(chains.samples.mean(1), 8.5 / 3.4)
    assert_mean(chains.samples.square().mean(1), 8.5 * 9.5 / 3.4**2)


def test_the_warm_up_finds_a_narrow_ridge_through_noise_that_grows_away_from_it():
    mean, sd = torch.tensor([3.0, 500.0]), torch.tensor([0.003, 20.0])

    def standardized(theta):
        a, b = ((theta - mean) / sd).unbind(-1)
        return torch.stack([a, (b - 0.95 * a) / math.sqrt(1 - 0.95**2)], -1)

    def estimate(theta):
        energy = standardized(theta).square().sum(1) / 2
        noise = 1 + (energy - 10).clamp(min=0).sqrt()
        return noise * torch.randn(len(theta)) - energy

    prior = Normal(torch.zeros(2), 1000.0)
    chains = metropolis_hastings(estimate, prior, num_samples=400, num_chains=64)
    assert chains.r_hat().max() < 1.05 and chains.effective_sample_size().min() > 1600
    assert_mean(standardized(chains.samples).square().mean(1), 1.0)


def test_chains_that_disagree_are_reported():
    with pytest.warns(UserWarning, match="have not mixed"):
        metropolis_hastings(
            lambda theta: -1e4 * (theta[:, 0].abs() - 1) ** 2,
            Normal(torch.zeros(1), 1.0),
            num_samples=100,
            num_chains=2,
            num_warmup=0,
            initial=torch.tensor([[-1.0], [1.0]]),
        )


@pytest.mark.parametrize(
    ("log_likelihood", "options", "error", "message"),
    [
        (lambda theta: theta, {}, ValueError, r"must return shape \[C\]"),
        (lambda theta: theta[:, 0] - math.inf, {}, ValueError, "No start was found"),
        (lambda theta: theta[:, 0] * math.nan, {}, NumericalError, "NaN.*Chain 0 had proposed"),
        (None, {"initial": torch.tensor([-1.0])}, ValueError, "not strictly inside"),
        (None, {"initial": torch.ones(3, 1)}, ValueError, "initial must have the shape"),
        (None, {"num_warmup": -1}, ValueError, "num_warmup"),
        (None, {"thin": 0}, ValueError, "thin"),
    ],
)
def test_faults_are_named(log_likelihood, options, error, message):
    prior = Gamma(torch.ones(1), 1.0)
    with pytest.raises(error, match=message):
        metropolis_hastings(log_likelihood, prior, num_samples=1, num_chains=2, **options)


def test_diagnostics_agree_with_arviz():
    samples = torch.randn(4, 601, 3).double()
    for t in range(1, 601):
        samples[:, t] += 0.8 * samples[:, t - 1]
    samples[0, :, 1] *= 3
    samples[..., 2] = (samples[..., 2] + torch.arange(4)[:, None] / 4).round()  # ties
    chains = Chains(samples=samples, names=("a", "b", "c"), log_z=samples[..., 0])
    converted = chains.to_arviz()
    assert converted.sample_stats["log_z"].shape == (4, 601)
    r_hat, size = (f(converted).to_array().values for f in (arviz.rhat, arviz.ess))
    assert chains.r_hat().tolist() == pytest.approx(r_hat, rel=1e-3)
    assert chains.effective_sample_size().tolist() == pytest.approx(size, rel=0.03)
