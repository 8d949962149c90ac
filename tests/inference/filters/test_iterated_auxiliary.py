import math

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import correlated, running, vrnn
from tests.oracles import Hidden, Scalar, Y, assert_same_z, assert_unbiased, repeat
from torchsmc.inference import iterated_auxiliary_smc
from torchsmc.inference.filters import iterated_auxiliary
from torchsmc.inference.filters.iterated_auxiliary import StoppingRule


@pytest.mark.parametrize("make", [correlated, running])
def test_a_full_fit_is_exact_for_gaussian_models(make):
    model = make().double()
    inputs = torch.randn(3, 8, 1, dtype=torch.float64) if make is correlated else None
    _, y = model.simulate(3, 8, inputs=inputs)
    y[0, 0] = y[2, 3] = y[0, 4, 1] = math.nan
    data = {"lengths": torch.tensor([7, 1, 4]), "inputs": inputs}
    with torch.inference_mode():
        fit = iterated_auxiliary_smc(model, y, num_particles=64, window=1, **data)
    assert_close(fit.log_z, model.exact_log_z(y, **data), rtol=0, atol=1e-8)
    assert fit.converged.all() and fit.log_z_iterations.shape == (3, 3)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_eighty_dimensions_need_few_particles():
    lag = (torch.arange(80)[:, None] - torch.arange(80)).abs()
    model = torchsmc.models.LinearGaussian(transition_matrix=0.42 ** (lag + 1.0))
    _, y = model.simulate(1, 5)
    fit = iterated_auxiliary_smc(model, y, num_particles=250, window=1)
    assert fit.log_z_iterations[0] < model.exact_log_z(y) - 20
    assert_close(fit.log_z, model.exact_log_z(y), rtol=0, atol=0.01)


def test_a_diagonal_fit_is_exact_for_a_scalar_state():
    fit = iterated_auxiliary_smc(Scalar(), Y[None], num_particles=8, diagonal=True, window=1)
    assert_close(fit.log_z[0].double(), Scalar().exact(Y), rtol=0, atol=1e-4)


@torch.no_grad()
def test_volatility_matches_quadrature_with_far_less_noise():
    model = torchsmc.models.StochasticVolatility(persistence=0.9, transition_covariance=0.2)
    y = torch.tensor([0.3, -1.1, 0.0, 3.5, -6.0, 2.0, 0.4, -0.1])[:, None]
    grid = torch.linspace(-8, 8, 401)
    moves = Normal(0.9 * grid[:, None], 0.2**0.5).log_prob(grid).exp() * 0.04
    mass = moves[200].double()
    for value in y:
        mass = (mass * Normal(0.0, (grid / 2).exp()).log_prob(value).exp()) @ moves.double()
    fit = iterated_auxiliary_smc(model, y[None], num_particles=200, window=2)
    fit.smc.num_particles = 4
    log_z = fit.smc(repeat(y, 3000)).log_z
    assert_unbiased(log_z, mass.sum().log())
    assert log_z.std() < torchsmc.SMC(model, num_particles=4)(repeat(y, 500)).log_z.std() / 10


@torch.no_grad()
def test_a_stochastic_rnn_with_missing_values():
    model = vrnn()().eval()
    _, y = model.simulate(1, 4)
    y[0, 1] = math.nan
    fit = iterated_auxiliary_smc(model, y, num_particles=256, window=1)
    fit.smc.num_particles = 4
    log_z = fit.smc(repeat(y[0], 2000)).log_z
    assert_same_z(log_z, torchsmc.SMC(model, num_particles=50)(repeat(y[0], 2000)).log_z)
    assert log_z.std() < torchsmc.SMC(model, num_particles=4)(repeat(y[0], 2000)).log_z.std()


def follow(estimates):
    """Whether a rule with a window of two has settled, and its N, after each estimate of Z."""
    rule, trace = StoppingRule(2, 0.5, 10, 20), []
    for z in estimates:
        rule.estimates.append(torch.tensor([math.log(z) - 5000], dtype=torch.float64))
        settled = rule.settled()
        trace.append((bool(settled), rule.next_size(settled)))
    return trace


def test_the_stopping_rule_by_hand():
    assert follow([2, 2, 2, 2]) == [(False, 10)] * 3 + [(True, 10)]
    assert follow([1, 1.1, 2, 2.9])[-1] == (True, 10)  # sd / mean = 0.45
    assert follow([1, 0.9, 2, 3.1])[-1] == (False, 10)  # 0.55, but rising
    assert [size for _, size in follow([1, 9] * 5)] == [10] * 3 + [20] * 7


def test_an_early_end_warns_and_still_answers(monkeypatch):
    with pytest.warns(UserWarning, match="stopped after 2 iterations"):
        fit = iterated_auxiliary_smc(Scalar(), Y[None], num_particles=8, max_iterations=2)
    assert not fit.converged.any() and not fit.interrupted

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(iterated_auxiliary, "fit_potentials", interrupt)
    with pytest.warns(UserWarning, match="interrupted after 1 iterations"):
        fit = iterated_auxiliary_smc(Scalar(), Y[None], num_particles=8)
    assert fit.interrupted and fit.log_z.isfinite().all()


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"Gaussian prior.*Categorical"):
        iterated_auxiliary_smc(Hidden(), Y[None], num_particles=8)
    with pytest.raises(ValueError, match="over 1"):
        iterated_auxiliary_smc(Scalar(), Y[None], num_particles=1)
