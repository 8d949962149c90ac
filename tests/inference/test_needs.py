"""Each method is right for a model that draws for itself or has no density, or it refuses."""

import random

import numpy as np
import pytest
import torch
from torch import distributions as td
from torch.distributions import Normal

import torchsmc
from torchsmc import SMC, inference

Y = torch.tensor([0.9, -0.6, 1.4])
RUNS = 3000


def smoothed(lag=0.0):
    """E[x | Y] of the models below, whose y may also hold `lag` times the state before."""
    shift = torch.diag(torch.ones(2), -1)
    root = torch.linalg.inv(torch.eye(3) - 0.8 * shift) * torch.tensor([1.0, 0.5, 0.5])
    prior, emission = root @ root.T, torch.eye(3) + lag * shift
    spread = emission @ prior @ emission.T + 0.49 * torch.eye(3)
    return prior @ emission.T @ torch.linalg.solve(spread, Y)


def assert_near(draws, expected):
    error = draws.std(0) / len(draws) ** 0.5
    assert (error < 0.02).all() and ((draws.mean(0) - expected).abs() < 5 * error).all()


class Plain(torchsmc.StateSpaceModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0.8 * x, 0.5)

    def emission(self, x, step):
        return Normal(x, 0.7)


class SubSteps(Plain):
    def transition(self, x, step):
        return Normal(step.sample(Normal(0.8 * x, 0.4)), 0.3)


class Global(Plain):
    def transition(self, x, step):
        return Normal(0.8 * x + 0.4 * torch.randn_like(x), 0.3)


class RareJumps(Plain):
    def transition(self, x, step):
        return Normal(0.8 * x + (torch.rand_like(x) < 1e-9), 0.5)


class Foreign(Plain):
    def transition(self, x, step):
        return Normal(0.8 * x + random.gauss(0, 0.4), 0.3)


class Opaque(td.Distribution):
    def __init__(self, mean):
        self.centre = mean
        super().__init__(mean.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return self.centre + 0.5 * torch.randn_like(self.centre)


class NoDensity(Plain):
    def transition(self, x, step):
        return Opaque(0.8 * x)


class DrawnEmission(Plain):
    def emission(self, x, step):
        return Normal(x + 0.13**0.5 * torch.randn_like(x), 0.6)


class DrawnUpdate(Plain):
    def update(self, x, y, memory, step):
        return torch.nn.functional.dropout(x, 0.1)


class Lagged(Plain):
    def likelihood(self, x, memory, step):
        return Normal(x if memory is None else x - 0.9 * memory, 0.7)


class Wide(torchsmc.Proposal):
    def forward(self, prior, past, step):
        return Normal(step.y, 2.0)


def gibbs(smc, y):
    sizes = {"num_particles": 4, "num_samples": 1, "num_chains": 2, "num_warmup": 0}
    inference.particle_gibbs(lambda _: smc.model, Normal(torch.zeros(1), 1.0), y[0], **sizes)


NEED_A_DENSITY = {
    "particle_gibbs": gibbs,
    "conditional_smc": lambda smc, y: inference.conditional_smc(smc, y, y),
    "iterated_csmc": lambda smc, y: inference.iterated_csmc(smc, y, num_samples=1),
    "backward_sample": lambda smc, y: inference.backward_sample(smc, y, num_samples=2),
    "paris": lambda smc, y: inference.paris(smc, y, lambda _, x, step: x),
    "smc_log_density": lambda smc, y: inference.smc_log_density(smc, y, y),
    "aide": lambda smc, y: inference.aide(smc, SMC(Plain(), num_particles=4), y[0], num_runs=2),
}


@pytest.mark.parametrize("name", NEED_A_DENSITY)
@pytest.mark.parametrize("model", [SubSteps, Global, RareJumps, Foreign, NoDensity])
def test_a_transition_without_a_density_is_refused_by_name(model, name):
    with pytest.raises(ValueError, match=rf"{model.__name__}\.transition .* {name}"):
        NEED_A_DENSITY[name](SMC(model(), num_particles=4), Y[None])


@pytest.mark.parametrize("name", NEED_A_DENSITY)
def test_a_state_without_noise_is_refused_by_name(name):
    class Still(Plain):
        def transition(self, x, step):
            return Normal(x, 0.0)

    with pytest.raises(ValueError, match=r"Still\.transition"):
        NEED_A_DENSITY[name](SMC(Still(), num_particles=4), torch.ones(1, 3))


def test_a_proposal_calls_for_the_density_too():
    with pytest.raises(ValueError, match="bread with a proposal needs"):
        inference.bread(SMC(SubSteps(), proposal=Wide(), num_particles=4), Y[None], Y[None])


@pytest.mark.parametrize("model", [DrawnEmission, DrawnUpdate])
def test_no_path_is_retained_through_weights_that_are_drawn(model):
    with pytest.raises(ValueError, match=rf"{model.__name__}\.(emission|update) draws for itself"):
        inference.ipmcmc(SMC(model(), num_particles=4), Y, num_nodes=2, num_samples=1)


@pytest.mark.parametrize("model", [SubSteps, Global, NoDensity])
def test_a_plain_conditional_sweep_needs_no_density(model):
    smc, y = SMC(model(), num_particles=4), Y.expand(RUNS, -1)
    chains = inference.iterated_csmc(smc, y, num_samples=1, num_warmup=15, ancestor_sampling=False)
    assert_near(chains.samples[:, 0], smoothed())
    assert inference.bread(smc, *smc.model.simulate(500, 3)).gap.value > 0
    assert inference.aide(smc, SMC(smc.model, num_particles=64), Y, num_runs=2000).value > 0


def test_ancestor_sampling_counts_a_likelihood_that_reads_the_state_before():
    smc = SMC(Lagged(), num_particles=4)
    chains = inference.iterated_csmc(smc, Y.expand(RUNS, -1), num_samples=1, num_warmup=15)
    assert_near(chains.samples[:, 0], smoothed(-0.9))


@pytest.mark.parametrize(("model", "lag"), [(Lagged, -0.9), (DrawnEmission, 0.0)])
def test_smoothers_serve_other_likelihoods(model, lag):
    smc, y = SMC(model(), num_particles=1000), Y.expand(24, -1)
    paths = inference.backward_sample(smc, y, num_samples=300, num_candidates=8)
    assert_near(paths.mean(1), smoothed(lag))
    sums = inference.paris(smc, y, lambda _, x, step: x * (step.t == 1))
    assert_near(sums[:, -1], smoothed(lag)[1])


def test_nested_smc_keeps_the_correlation_that_a_sub_step_makes():
    class Common(Plain):
        def initial(self):
            return td.Independent(Normal(torch.zeros(2), 1e-3), 1)

        def transition(self, x, step):
            return td.Independent(Normal(x + step.sample(Normal(0.0, 1.0))[..., None], 0.3), 1)

        def emission(self, x, step):
            return td.Independent(Normal(x, 0.7), 1)

    y = torch.tensor([[torch.nan, torch.nan], [1.0, -0.8]])
    exact = td.MultivariateNormal(torch.zeros(2), 1 + 0.58 * torch.eye(2)).log_prob(y[1])
    smc = SMC(Common(), num_particles=4)
    out = inference.nested_smc(smc, y.expand(RUNS, -1, -1), num_inner_particles=4)
    assert_near((out.log_z - exact).exp(), 1)


def test_the_inclusive_kl_learns_from_discrete_draws_inside_a_transition():
    class Jumps(Plain):
        def __init__(self):
            super().__init__()
            self.logit = torch.nn.Parameter(torch.tensor(-0.4))

        def transition(self, x, step):
            return Normal(2 * step.sample(td.Bernoulli(logits=self.logit)), 0.5)

    model, y = Jumps(), torch.tensor([0.0, 1.7])
    loss = torchsmc.objectives.InclusiveKL(learn_model=True)
    loss(SMC(model, num_particles=2000), y.expand(50, -1)).loss.backward()
    fits = Normal(torch.tensor([0.0, 2.0]), 0.74**0.5).log_prob(y[1])
    exact = (fits[1] - fits[0] - 0.4).sigmoid() - torch.tensor(-0.4).sigmoid()
    assert -2 * model.logit.grad.item() == pytest.approx(exact.item(), abs=0.02)


def test_amortized_inference_warns_of_draws_that_it_cannot_see():
    smc = SMC(SubSteps(), proposal=torchsmc.proposals.AmortizedProposal(1, 1), num_particles=2)
    with pytest.warns(UserWarning, match=r"SubSteps\.transition draws"):
        torchsmc.objectives.AmortizedInference()(smc, Y[None])


def test_rare_draws_from_numpy_are_seen():
    class Jumping(Plain):
        jumps = np.random.default_rng(0)

        def transition(self, x, step):
            return Normal(x + torch.as_tensor(self.jumps.random(x.shape) < 1e-6), 0.5)

    with pytest.raises(ValueError, match="draws for itself"):
        inference.backward_sample(SMC(Jumping(), num_particles=8), Y[None], num_samples=2)
