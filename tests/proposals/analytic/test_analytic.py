"""The Laplace, extended Kalman and unscented Kalman proposals."""

import math

import pytest
import torch
from scipy import integrate, optimize, stats
from torch import distributions as td
from torch import nn
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import correlated, running
from tests.oracles import Hidden, Y, assert_unbiased, repeat
from torchsmc.proposals import (
    ExtendedKalmanProposal,
    LaplaceProposal,
    LocallyOptimalProposal,
    UnscentedKalmanProposal,
)

each = pytest.mark.parametrize(
    "make",
    [lambda: LaplaceProposal(num_iterations=2), ExtendedKalmanProposal, UnscentedKalmanProposal],
    ids=["laplace", "extended", "unscented"],
)


class OneStep(torchsmc.StateSpaceModel):
    def __init__(self, prior, likelihood, parameter=1.0):
        super().__init__()
        self.given = prior, likelihood
        self.parameter = nn.Parameter(torch.tensor(parameter, dtype=torch.float64))

    def initial(self):
        return self.given[0]()

    def emission(self, x, step):
        return self.given[1](self.parameter.to(x.dtype) * x)


def first_proposal(proposal, model, y):
    """The distribution that `proposal` gives for the one observation `y`."""
    found = []
    proposal.register_forward_hook(lambda module, arguments, result: found.append(result))
    y = torch.tensor([[y]], dtype=torch.float64)
    torchsmc.SMC(model, proposal=proposal, num_particles=1)(y)
    return found[0]


def sweep(model, proposal, y, inputs=None, **options):
    torch.manual_seed(1)
    smc = torchsmc.SMC(model, proposal=proposal, num_particles=3, **options)
    return smc(y, inputs=inputs, lengths=torch.tensor([3, 2]))


def gappy_data(model):
    inputs = torch.randn(2, 3, 1).double() if getattr(model, "input_dim", 0) else None
    y = model.simulate(2, 3, inputs=inputs)[1]
    y[0, 1] = y[1, 0, 1] = math.nan
    return y, inputs


@each
@pytest.mark.parametrize("make_model", [correlated, running])
def test_equals_the_locally_optimal_proposal_with_its_gradient(make, make_model):
    model = make_model().double()
    data, results = gappy_data(model), []
    for proposal in LocallyOptimalProposal(), make():
        out = sweep(model, proposal, *data)
        gradients = torch.autograd.grad(out.log_z.sum(), list(model.parameters()))
        results.append((out.log_z, out.particles, gradients))
    assert_close(*results, rtol=1e-8, atol=1e-9)


@each
def test_same_values_in_every_autograd_mode(make):
    model = torchsmc.models.NonlinearBenchmark()
    y = model.simulate(2, 3)[1]
    expected = sweep(model, make(), y).log_z
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            built_inside = torchsmc.models.NonlinearBenchmark()
            assert_close(sweep(built_inside, make(), y.clone()).log_z, expected.detach())
    recomputed = sweep(model, make(), y, recompute=True).log_z
    gradients = (torch.autograd.grad(z.sum(), model.parameters()) for z in (expected, recomputed))
    assert_close(*gradients, rtol=1e-3, atol=1e-4)


@each
def test_one_particle_is_exact_for_a_matrix_state_of_correlated_rows(make):
    roots = torch.randn(2, 3, 3).double().tril(-1) + torch.eye(3)
    mean, slope = torch.randn(2, 3).double(), torch.randn(6, 4).double()
    model = OneStep(
        lambda: td.Independent(td.MultivariateNormal(mean, scale_tril=roots), 1),
        lambda x: td.Independent(td.Normal((x.flatten(2) @ slope).unflatten(2, (2, 2)), 0.7), 2),
    )
    y = torch.randn(2, 2).double()
    covariance = (
        slope.T @ torch.block_diag(*(roots @ roots.mT)) @ slope + 0.49 * torch.eye(4).double()
    )
    exact = stats.multivariate_normal(mean.flatten() @ slope, covariance).logpdf(y.flatten())
    log_z = torchsmc.SMC(model, proposal=make(), num_particles=1)(repeat(y[None], 3)).log_z
    assert log_z.tolist() == pytest.approx([exact] * 3, abs=1e-8)


def quadratic():
    return OneStep(lambda: td.Normal(1.5, 2.0), lambda x: td.Normal(x**2 / 4, 0.7))


def test_extended_update_by_hand():
    q = first_proposal(ExtendedKalmanProposal(), quadratic(), 2.0)
    gain = 4 * 0.75 / (0.75**2 * 4 + 0.49)
    assert q.mean.item() == pytest.approx(1.5 + gain * (2 - 1.5**2 / 4))
    assert q.variance.item() == pytest.approx(4 - gain * 0.75 * 4)


def test_unscented_update_has_the_exact_moments_of_a_quadratic():
    q = first_proposal(UnscentedKalmanProposal(beta=0), quadratic(), 2.0)
    mean, cross, variance = (1.5**2 + 4) / 4, 3.0, (4 * 1.5**2 * 4 + 2 * 16) / 16 + 0.49
    assert q.mean.item() == pytest.approx(1.5 + cross / variance * (2 - mean))
    assert q.variance.item() == pytest.approx(4 - cross**2 / variance)


def test_unscented_update_averages_noise_that_depends_on_the_state():
    model = OneStep(lambda: td.Normal(1.5, 2.0), lambda x: td.Normal(x, (1 + x**2).sqrt()))
    q = first_proposal(UnscentedKalmanProposal(), model, 2.0)
    assert q.variance.item() == pytest.approx(4 - 16 / (4 + 1 + 1.5**2 + 4))


def test_laplace_finds_a_mode_that_a_full_newton_step_overshoots():
    model = OneStep(lambda: td.Normal(0.0, 2.0), lambda x: td.Poisson(x.exp()))
    q = first_proposal(LaplaceProposal(num_iterations=6), model, 300.0)
    mode = optimize.brentq(lambda x: 300 - math.exp(x) - x / 4, 0, 10)
    assert q.mean.item() == pytest.approx(mode, rel=1e-5)
    assert q.variance.item() == pytest.approx(1 / (math.exp(mode) + 0.25), rel=1e-2)


def saddle(parameter=1.0):
    """At the prior's mean, the target is convex in two directions and sharp in the third."""

    def likelihood(x):
        mean = torch.stack([x[..., 0] ** 2, x[..., 1] ** 2, 10 * x[..., 2] + x[..., 0]], -1)
        return td.Independent(td.Normal(mean, 1.0), 1)

    return OneStep(lambda: td.Independent(td.Normal(torch.zeros(3), 1.0), 1), likelihood, parameter)


def test_laplace_keeps_the_sharp_direction_of_an_indefinite_hessian():
    q = first_proposal(LaplaceProposal(num_iterations=1), saddle(), [3.0, 3.0, 0.5])
    variances = torch.linalg.eigvalsh(q.covariance_matrix).flatten().tolist()
    assert variances == pytest.approx([0.01, 2, 2], rel=0.03)


def test_laplace_gradient_matches_finite_differences_where_the_hessian_is_raised():
    def log_z(model):
        torch.manual_seed(0)
        smc = torchsmc.SMC(model, proposal=LaplaceProposal(num_iterations=1), num_particles=2)
        return smc(torch.tensor([[[3.0, 3.0, 0.5]]]).double()).log_z[0]

    model = saddle()
    (found,) = torch.autograd.grad(log_z(model), model.parameter)
    assert_close(
        found, (log_z(saddle(1 + 1e-6)) - log_z(saddle(1 - 1e-6))) / 2e-6, rtol=1e-5, atol=0
    )


@each
def test_unbiased_on_a_bounded_state_with_counts(make):
    model = OneStep(lambda: td.Beta(5.0, 7.0), lambda x: td.Binomial(10, x))
    with torch.no_grad():
        log_z = torchsmc.SMC(model, proposal=make(), num_particles=4)(torch.full((4000, 1), 6.0))
    assert_unbiased(log_z.log_z, stats.betabinom.logpmf(6, 10, 5, 7))


@each
def test_unbiased_on_a_posterior_with_two_modes(make):
    def cubic(x):
        return (x + 1) * (x - 1) * (x - 3) / 6

    model = OneStep(lambda: td.Normal(0.0, 1.0), lambda x: td.Normal(cubic(x), 0.5**0.5))
    exact = integrate.quad(
        lambda x: stats.norm.pdf(x) * stats.norm.pdf(0, cubic(x), 0.5**0.5), -9, 9
    )
    with torch.no_grad():
        out = torchsmc.SMC(model, proposal=make(), num_particles=4)(torch.zeros(4000, 1))
    assert_unbiased(out.log_z, math.log(exact[0]))


@pytest.mark.parametrize("make", [ExtendedKalmanProposal, UnscentedKalmanProposal])
def test_a_sharp_partial_observation_in_single_precision(make):
    model = torchsmc.models.LinearGaussian(emission_matrix=[[1.0, 2.0]], emission_covariance=1e-8)
    y = torch.tensor([[[0.7]]])
    out = torchsmc.SMC(model, proposal=make(), num_particles=16)(y)
    assert_close(out.log_z, model.exact_log_z(y), atol=0.01, rtol=0)


@each
def test_a_trial_point_where_the_model_is_not_finite_does_no_harm(make):
    model = OneStep(lambda: td.Normal(0.0, 1.0), lambda x: td.Normal(x.sin() / x, 0.5))
    with torch.no_grad():
        out = torchsmc.SMC(model, proposal=make(), num_particles=8)(torch.ones(2, 1))
    assert out.log_z.isfinite().all()


@each
def test_faults_name_their_cause(make):
    def run(model):
        torchsmc.SMC(model, proposal=make(), num_particles=2)(Y[None, :1])

    with pytest.raises(TypeError, match="needs a continuous state"):
        run(Hidden())
    with pytest.raises(TypeError, match="range over an interval"):
        run(OneStep(lambda: td.Dirichlet(torch.ones(3)), None))
    with pytest.raises(torchsmc.NumericalError, match=r"OneStep\.emission gave NaN at step 0"):
        run(OneStep(lambda: td.Normal(0.0, 1.0), lambda x: td.Normal(x * math.nan, 1.0)))


def test_labels_have_no_mean_to_linearize():
    model = OneStep(
        lambda: td.Normal(0.0, 1.0), lambda x: td.Categorical(logits=torch.stack([x, -x], -1))
    )
    with pytest.raises(TypeError, match="mean and variance of the likelihood"):
        first_proposal(ExtendedKalmanProposal(), model, 1.0)
    assert first_proposal(LaplaceProposal(), model, 1.0).mean < 0


@each
def test_autocast_leaves_a_linear_model_nearly_exact(make):
    model = correlated()
    inputs = torch.randn(4, 1, 1)
    y = model.simulate(4, 1, inputs=inputs)[1]
    with torch.autocast("cpu", torch.bfloat16):
        out = torchsmc.SMC(model, proposal=make(), num_particles=16)(y, inputs=inputs)
    assert out.particles.dtype == torch.float32
    assert_close(out.log_z, model.exact_log_z(y, inputs=inputs), atol=0.05, rtol=0)
