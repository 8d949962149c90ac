import math

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import correlated, running
from tests.oracles import Scalar, Y, assert_mean, repeat
from torchsmc.models import LinearGaussian, RunningExample
from torchsmc.proposals import TiedProposal
from torchsmc.twists import ExactTwist


def exact_layer(model, num_particles=1, **settings):
    parts = {"proposal": TiedProposal(), "twist": ExactTwist()}
    return torchsmc.SMC(model, num_particles=num_particles, **parts, **settings)


def scalar():
    """The oracle `Scalar` as a shipped model."""
    return LinearGaussian(
        initial_mean=torch.tensor(0.3, dtype=torch.float64),
        initial_covariance=1.2**2,
        transition_matrix=Scalar().a.item(),
        transition_covariance=0.7**2,
        emission_matrix=Scalar().c.item(),
        emission_covariance=0.81,
    )


def correlated_running():
    return RunningExample(2, q=[[0.5, 0.2], [0.2, 0.9]], r=[[1.1, -0.4], [-0.4, 0.7]])


def one_for_each_sequence():
    values = torch.tensor([0.9, -0.5, 0.2]).view(3, 1, 1).expand(3, 1, 2)
    return RunningExample(2, phi=values, beta=values.flip(0), q=values.abs())


@pytest.mark.parametrize("make", [correlated, running, correlated_running, one_for_each_sequence])
def test_one_particle_gives_the_kalman_value_and_gradient(make):
    model = make().double()
    inputs = torch.randn(3, 12, 1, dtype=torch.float64) if make is correlated else None
    _, y = model.simulate(3, 12, inputs=inputs)
    y[0, 0] = y[0, 4] = y[2, 6] = y[0, 7, 1] = math.nan
    data = {"lengths": torch.tensor([11, 1, 7]), "inputs": inputs}
    values = exact_layer(model)(y, **data).log_z, model.exact_log_z(y, **data)
    assert_close(*values, rtol=0, atol=1e-8)
    gradients = [
        torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
        for value in values
    ]
    assert_close(*gradients, rtol=0, atol=1e-8)


@torch.no_grad()
def test_every_run_of_a_hundred_steps_is_exact():
    model = RunningExample().double()
    _, y = model.simulate(1, 100)
    log_z = exact_layer(model)(repeat(y[0], 20)).log_z
    assert_close(log_z, model.exact_log_z(y).expand(20), rtol=0, atol=1e-8)


@torch.no_grad()
def test_the_twist_is_the_density_of_the_future():
    oracle, y = Scalar(), Y.double()
    out = exact_layer(scalar(), 3)(y.view(1, -1, 1), history=True)
    mean, covariance = oracle.joint(5)
    x, c = out.history.particles[0, 1, :, 0], oracle.c.double()
    gain = covariance[2:, 1] / covariance[1, 1]
    spread = covariance[2:, 2:] - gain.outer(covariance[2:, 1])
    future = MultivariateNormal(
        c * (mean[2:] + gain * (x[:, None] - mean[1])),
        c**2 * spread + 0.81 * torch.eye(3, dtype=torch.float64),
    )
    assert_close(out.records["log_twist"][0, 1], future.log_prob(y[2:]))


@torch.no_grad()
def test_paths_are_draws_from_the_posterior():
    out = exact_layer(scalar())(repeat(Y.double()[:, None], 4000), history=True)
    mean, covariance = Scalar().posterior(Y)
    deviations = out.trajectories()[:, 0, :, 0] - mean
    assert_mean(deviations, 0.0)
    assert_mean(deviations[:, :, None] * deviations[:, None], covariance)


@torch.no_grad()
def test_float32_copes_with_a_large_level():
    model = LinearGaussian(initial_mean=3000.0, transition_matrix=1.0)
    _, y = model.simulate(4, 20)
    assert_close(exact_layer(model)(y).log_z, model.exact_log_z(y), rtol=0, atol=0.02)


def test_wrong_pairings_are_named():
    with pytest.raises(TypeError, match=r"LinearGaussian or a RunningExample, not a Scalar"):
        exact_layer(Scalar())(Y[None])
    with pytest.raises(TypeError, match=r"TiedProposal.*has none"):
        torchsmc.SMC(Scalar(), proposal=TiedProposal(), num_particles=2)(Y[None])
