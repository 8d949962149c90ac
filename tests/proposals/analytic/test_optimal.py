import math

import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import correlated, running, volatility
from torchsmc.models import LinearGaussian
from torchsmc.proposals import LocallyOptimalProposal


def layer(model, num_particles=3):
    proposal = LocallyOptimalProposal()
    return torchsmc.SMC(model.double(), proposal=proposal, num_particles=num_particles)


@pytest.mark.parametrize("model", [correlated, running, LinearGaussian])
def test_the_first_weight_is_the_exact_likelihood_whatever_is_missing(model):
    smc = layer(model())
    inputs = torch.randn(3, 1, 1, dtype=torch.float64) if model is correlated else None
    _, y = smc.model.simulate(3, 1, inputs=inputs)
    y[1, 0, 0] = y[2] = math.nan
    out = smc(y, inputs=inputs)
    assert_close(out.log_z, smc.model.exact_log_z(y, inputs=inputs), atol=1e-10, rtol=0)
    assert_close(out.ess, torch.full_like(out.ess, 3))


def test_later_weights_are_the_predictive_densities_of_the_running_example():
    smc = layer(running(), 1)
    _, y = smc.model.simulate(2, 3)
    out = smc(y, history=True)
    x = out.trajectories()[:, 0]
    mean = smc.model.phi * x[:, 1] + 0.6 * x[:, 1] + 0.36 * x[:, 0]
    predictive = td.Normal(mean, torch.tensor([0.4 + 1.7, 0.6 + 1.3]).sqrt())
    assert_close(out.log_z_steps[:, 2], predictive.log_prob(y[:, 2]).sum(-1), atol=1e-6, rtol=0)


class Wobble(torchsmc.StateSpaceModel):
    """Nonlinear, with a variance for each particle, but observed linearly."""

    emission_matrix = -1.5

    def initial(self):
        return td.Normal(0.2, 1.1)

    def transition(self, x, step):
        return td.Normal(x.sin(), 0.5 + x.abs())

    def emission(self, x, step):
        return td.Normal(0.3 - 1.5 * x, 0.7)


def test_a_users_model_needs_only_the_slope():
    y = torch.tensor([[0.4, -1.2]], dtype=torch.float64)
    out = layer(Wobble(), 1)(y, history=True)
    x = out.trajectories()[0, 0, 0]
    predictive = td.Normal(0.3 - 1.5 * x.sin(), (2.25 * (0.5 + x.abs()) ** 2 + 0.49).sqrt())
    assert_close(out.log_z_steps[0, 1], predictive.log_prob(y[0, 1]))


def test_models_without_a_slope_are_refused():
    with pytest.raises(TypeError, match=r"StochasticVolatility\.emission_matrix"):
        layer(volatility())(torch.zeros(1, 2, 2, dtype=torch.float64))
    model = Wobble()
    model.emission_matrix = torch.ones(2, 2)
    with pytest.raises(ValueError, match=r"shape \[1, 1\]"):
        layer(model)(torch.zeros(1, 2, dtype=torch.float64))
