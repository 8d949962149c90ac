"""A θ at which the model fails has no mass, and costs nobody else anything."""

import math
import re

import pytest
import torch
from torch import distributions as td

import torchsmc
from tests.oracles import SEED
from torchsmc import inference

# The data say nothing of θ, so the posterior is the prior where the model works: U(0, 0.6).
PRIOR, LIMIT, Y = td.Uniform(torch.zeros(1), 1.0), 0.6, torch.tensor([0.3, -0.2])


def nan(theta):
    return 0 * (LIMIT - theta).sqrt()


def raises(theta):
    if (theta > LIMIT).any():
        raise OverflowError("out of range")
    return 0 * theta


def factorizes(theta):
    return 0 * torch.linalg.cholesky((LIMIT - theta)[..., None])[..., 0]


class Fragile(torchsmc.StateSpaceModel):
    def __init__(self, zero):
        super().__init__()
        self.zero = zero

    def initial(self):
        return td.Normal(0.0, 1.0)

    def transition(self, x, step):
        return td.Normal(x + self.zero(), 1.0)

    def emission(self, x, step):
        return td.Normal(0 * x, 1.0)


def in_a_step(fail):
    return lambda theta: Fragile(lambda: fail(theta))


def in_make_model(fail):
    return lambda theta: Fragile(fail(theta).clone)


CHAINS = {"num_chains": 6, "num_samples": 90, "num_warmup": 20}
METHODS = {
    "pmmh": lambda f: inference.pmmh(in_a_step(f), PRIOR, Y, num_particles=2, **CHAINS),
    "correlated": lambda f: inference.pmmh(
        in_make_model(f), PRIOR, Y, num_particles=2, correlation=0.5, trajectories=True, **CHAINS
    ),
    "gibbs": lambda f: inference.particle_gibbs(
        in_a_step(f), PRIOR, Y, num_particles=2, num_moves=1, **CHAINS
    ),
    "exact": lambda f: inference.metropolis_hastings(lambda t: f(t)[:, 0], PRIOR, **CHAINS),
}


@pytest.mark.parametrize("fail", [nan, raises, factorizes])
@pytest.mark.parametrize("method", METHODS)
def test_chains_reject_and_report(method, fail):
    with pytest.warns(UserWarning, match=r"failed, .* at \d+ proposals \(\d+ after the warm-up"):
        chains = METHODS[method](fail)
    assert chains.samples.max() <= LIMIT and chains.accepted.float().mean() > 0.25
    assert chains.samples.mean().item() == pytest.approx(LIMIT / 2, abs=0.08)


def test_one_chains_error_leaves_the_others_their_very_draws():
    torch.manual_seed(1)
    with pytest.warns(UserWarning, match="OverflowError: out of range") as first:
        raised = METHODS["exact"](raises).samples
    torch.manual_seed(1)
    with pytest.warns(UserWarning) as second:
        assert torch.equal(METHODS["exact"](nan).samples, raised)
    assert str(first[0].message).startswith(str(second[0].message))


@pytest.mark.parametrize("fail", [nan, factorizes])
def test_a_failure_on_the_compiled_path_costs_the_same_rejections(fail):
    class Traceable(Fragile):
        def transition(self, x, step):
            return td.Normal(x + fail(self.zero), 1.0)

    sizes, runs = {"num_particles": 2, "num_chains": 4, "num_samples": 25, "num_warmup": 0}, []
    for compiled in False, True:
        torch.manual_seed(SEED)
        with pytest.warns(UserWarning) as caught:
            chains = inference.pmmh(
                Traceable, PRIOR, Y.repeat(3).double(), **sizes, compiled=compiled
            )
        (report,) = caught  # A fall-back to the eager path would warn too.
        runs.append((chains.samples, re.search(r"at \d+ proposals", str(report.message))[0]))
    torch.testing.assert_close(runs[0][0], runs[1][0])
    assert runs[0][1] == runs[1][1] and chains.samples.max() <= LIMIT and chains.accepted.any()


@pytest.mark.parametrize("fail", [nan, raises, factorizes])
def test_samplers_give_the_evidence_of_the_part_that_works(fail):
    sizes = {"num_particles": 100, "num_runs": 2, "num_moves": 1}
    with pytest.warns(UserWarning, match="which were rejected"):
        out = inference.tempered_smc(PRIOR, lambda t: fail(t)[:, 0], **sizes)
    assert out.log_z.item() == pytest.approx(math.log(LIMIT), abs=0.3)
    with pytest.warns(UserWarning, match="which were rejected"):
        out = inference.smc_squared(in_a_step(fail), PRIOR, Y, num_inner_particles=2, **sizes)
    exact = math.log(LIMIT) + td.Normal(0.0, 1.0).log_prob(Y).sum()
    assert abs(out.log_z - exact) < 0.3 and out.particles.max() <= LIMIT


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_bug_raises_at_the_start(method):
    with pytest.raises(RuntimeError, match="size"):
        METHODS[method](lambda theta: torch.ones(2) + torch.ones(3))


def test_a_model_that_stops_working_altogether_ends_the_run():
    calls = iter(range(60))

    def expiring(theta):
        if next(calls, None) is None:
            raise RuntimeError("the solver is gone")
        return 0 * theta

    with pytest.raises(RuntimeError, match="the solver is gone"):
        METHODS["exact"](expiring)


def test_smc_squared_is_unbiased_when_filters_that_can_die_grow():
    class Coin(torchsmc.StateSpaceModel):
        def __init__(self, theta):
            super().__init__()
            self.chance = theta

        def initial(self):
            return td.Bernoulli(self.chance)

        def transition(self, x, step):
            return self.initial()

        def emission(self, x, step):
            return td.Uniform(x - 0.5, x + 0.5)

    prior, sizes = td.Beta(torch.ones(1), 30.0), {"num_runs": 12, "num_moves": 2}
    out = inference.smc_squared(
        Coin, prior, torch.ones(4), num_particles=2000, num_inner_particles=2, **sizes
    )
    errors = out.log_z_runs - math.log(4 * 3 * 2 / (31 * 32 * 33 * 34))
    error = errors.exp().std() / 12**0.5
    assert out.states.shape[1] >= 8 and error < 0.06 and abs(errors.exp().mean() - 1) < 5 * error
    assert out.particles.mean().item() == pytest.approx(5 / 35, abs=0.005)
