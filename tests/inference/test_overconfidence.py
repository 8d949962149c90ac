"""Estimates that cannot be trusted say so, and sound ones stay quiet."""

import math

import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torchsmc
from torchsmc import inference
from torchsmc.inference.common.reliability import pareto_shape
from torchsmc.inference.mcmc.convergence import tail_sample_size
from torchsmc.inference.mcmc.metropolis import warn_if_unmixed

WIDE = Normal(torch.zeros(4), 5.0)


def sharp(theta):
    return Normal(1.0, 0.3).log_prob(theta).sum(-1)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_pareto_weights_is_recovered(shape):
    found = [pareto_shape(-shape * torch.rand(10_000).log()) for _ in range(30)]
    assert sum(found) / 30 == pytest.approx(shape, abs=0.1)
    assert math.isnan(pareto_shape(torch.zeros(100)))


def test_the_tail_size_counts_each_repeated_draw_once():
    draws = torch.randn(4, 2000, 1)
    assert tail_sample_size(draws).item() == pytest.approx(8000, rel=0.2)
    assert tail_sample_size(draws.repeat_interleave(5, 1)).item() == pytest.approx(8000, rel=0.2)


def test_chains_that_visit_a_tail_only_once_are_reported():
    draws = torch.rand(1, 2000, 1)
    draws[0, 950:1050] += 1
    with pytest.warns(UserWarning, match=r"R̂ is 1\.0.* tail ESS \d\d,"):
        warn_if_unmixed(inference.Chains(samples=draws, accepted=torch.ones(1, 2000).bool()))


def test_a_few_weights_that_carry_the_estimate_are_reported():
    with pytest.warns(UserWarning, match="200 chains carry"):
        inference.annealed_importance_sampling(WIDE, sharp, num_chains=200, temperatures=[1.0])
    with pytest.warns(UserWarning, match="particles of a stage carry"):
        inference.tempered_smc(WIDE, sharp, num_particles=200, temperatures=[1.0], num_moves=1)
    smc = torchsmc.SMC(torchsmc.models.RunningExample(10), num_particles=2)
    _, y = smc.model.simulate(3, 20)
    with pytest.warns(UserWarning, match="64 samplers carry"):
        inference.independent_samplers(smc, y, num_samplers=64)


def test_paths_that_never_move_are_reported():
    smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=2, ess_threshold=1)
    y = smc.model.simulate(1, 15)[1]
    with pytest.warns(UserWarning, match="step 0 of chain 0 changed"):
        inference.iterated_csmc(smc, y, num_samples=100, num_warmup=0, ancestor_sampling=False)


@pytest.mark.parametrize("num_runs", [1, 4])
def test_runs_that_find_different_modes_are_reported(num_runs):
    centres = 4 * torch.randn(40, 4)

    def islands(theta):
        return Normal(centres, 0.02).log_prob(theta[:, None]).sum(-1).logsumexp(-1)

    with pytest.warns(UserWarning, match="disagree on"):
        inference.tempered_smc(
            WIDE, islands, num_particles=100, num_runs=num_runs, num_moves=2, ess_target=0.5
        )


@pytest.mark.filterwarnings("error")
def test_sound_runs_are_quiet():
    inference.tempered_smc(WIDE, sharp, num_particles=400)
    inference.annealed_importance_sampling(WIDE, sharp, num_chains=200, num_steps=100)
    inference.metropolis_hastings(sharp, WIDE, num_samples=500, num_chains=4)


def test_a_lone_chain_finds_a_narrow_and_distant_ridge():
    centre, width = torch.tensor([3000.0, -0.5]).double(), torch.tensor([1e-4, 1e-3]).double()
    ridge = MultivariateNormal(centre, (0.999 + 0.001 * torch.eye(2)) * width * width[:, None])
    chains = inference.metropolis_hastings(
        ridge.log_prob,
        Normal(0 * centre, 1e4),
        num_samples=1000,
        num_chains=1,
    )
    standard = (chains.samples - centre) / width
    assert standard.shape == (1, 1000, 2) and standard.mean(1).abs().max() < 0.4
    assert (standard.std(1) - 1).abs().max() < 0.3


@pytest.mark.parametrize("first", [lambda t: t[0, 0], lambda t: t.item()], ids=["row", "item"])
def test_a_likelihood_written_for_one_chain_still_serves_it(first):
    def log_likelihood(theta):
        return Normal(2.0, 0.1).log_prob(torch.as_tensor(first(theta))).expand(len(theta))

    prior = LogNormal(torch.zeros(1), 3.0)
    chains = inference.metropolis_hastings(log_likelihood, prior, num_samples=600, num_chains=1)
    assert chains.samples.mean().item() == pytest.approx(2, abs=0.05)
