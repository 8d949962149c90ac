"""Singular covariances and time gaps of zero, against one joint normal of all observations."""

import pytest
import torch
from torch import distributions as td

import torchsmc
from tests.core.compiled.conftest import builds  # noqa: F401
from tests.core.compiled.parity import assert_compiled_equals_eager
from tests.oracles import Shifted, assert_mean, assert_unbiased, repeat
from tests.proposals.test_named_parts import guides, layer
from torchsmc import SMC, models, objectives, proposals, twists

Y = torch.tensor([0.4, 1.1, torch.nan, 0.2])
CASES = {  # A, P and Q
    "autoregression": ([[0.5, 0.3], [1.0, 0.0]], [0.0, 0.0], [0.6, 0.0]),
    "velocity": (
        [[1.0, 1.0], [0.0, 1.0]],
        [[0.0, 0.0], [0.0, 0.3]],
        [[0.0625, 0.125], [0.125, 0.25]],
    ),
}
GUIDES = guides(2, 1, 4) | {
    "bootstrap": lambda: (None, None),
    "adapted": lambda: (proposals.LocallyOptimalProposal(), twists.FullyAdaptedTwist()),
}


def linear(case):
    names = "transition_matrix", "initial_covariance", "transition_covariance"
    given = dict(zip(names, CASES[case], strict=True))
    return models.LinearGaussian(emission_matrix=[[1.0, 0.4]], initial_mean=[0.3, -0.2], **given)


def joint(model):
    """log p(Y), and the mean of the states given Y."""
    a, c = model.transition_matrix.double(), model.emission_matrix.double()
    rows = [[a.matrix_power(abs(t - s)) * (t >= s) for s in range(4)] for t in range(4)]
    mixing = torch.cat([torch.cat(row, 1) for row in rows])
    noise = torch.block_diag(
        model.initial_covariance.matrix(), *[model.transition_covariance.matrix()] * 3
    )
    mean, covariance = (
        mixing[:, :2] @ model.initial_mean.double(),
        mixing @ noise.double() @ mixing.T,
    )
    seen = ~Y.isnan()
    view = torch.block_diag(*[c] * 4)[seen]
    law = td.MultivariateNormal(view @ mean, view @ covariance @ view.T + torch.eye(3))
    smoothed = mean + covariance @ view.T @ law.precision_matrix @ (Y[seen] - law.mean)
    return law.log_prob(Y[seen]), smoothed.reshape(4, 2)


@pytest.mark.parametrize("case", CASES)
def test_exact_answers_and_their_gradients(case):
    model, y = linear(case).double(), Y[None, :, None].double()
    for name, given in zip(["initial", "transition"], CASES[case][1:], strict=True):
        given = torch.tensor(given).double()
        found = getattr(model, f"{name}_covariance").matrix()
        torch.testing.assert_close(found, given if given.dim() == 2 else given.diag())
    exact, smoothed = joint(model)
    torch.testing.assert_close(model.kalman_smoother(y).mean[0], smoothed)
    learned = [model.transition_matrix, *model.transition_covariance.parameters()]
    wanted = torch.autograd.grad(exact, learned)
    twisted = layer(model, (proposals.TiedProposal(), twists.ExactTwist()), 1)
    for log_z in model.exact_log_z(y)[0], twisted(y).log_z[0]:
        torch.testing.assert_close(log_z, exact)
        torch.testing.assert_close(torch.autograd.grad(log_z, learned), wanted)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", GUIDES)
def test_the_mean_of_z_and_finite_gradients(case, name):
    model = linear(case)
    smc = layer(model, GUIDES[name]())
    with torch.no_grad():
        assert_unbiased(smc(repeat(Y[:, None], 2000)).log_z, joint(model)[0])
    smc(Y[None, :, None]).log_z.backward()
    assert all(p.grad is None or p.grad.isfinite().all() for p in smc.parameters())


@pytest.mark.parametrize("case", CASES)
def test_the_inclusive_kl_gives_the_gradient_of_the_likelihood(case):
    model = linear(case)
    smc, objective = (
        layer(model, GUIDES["amortized"](), 200),
        objectives.InclusiveKL(learn_model=True),
    )
    (exact,) = torch.autograd.grad(-joint(model)[0] / 3, model.transition_matrix)
    losses = (objective(smc, repeat(Y[:, None], 40)).loss for _ in range(20))
    found = [torch.autograd.grad(loss, model.transition_matrix)[0] for loss in losses]
    assert_mean(torch.stack(found), exact)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "objective", [objectives.VSMC(learn_model=True), objectives.AmortizedInference()]
)
def test_training_keeps_the_zeros(case, objective):
    model = linear(case)
    smc, y = layer(model, GUIDES["mixture"]()), model.simulate(16, 4)[1]
    optimizer = torch.optim.Adam(objective.trainable(smc), lr=0.02, weight_decay=0.01)
    for _ in range(5):
        optimizer.zero_grad()
        objective(smc, y).loss.backward()
        optimizer.step()
    assert smc(y).log_z.isfinite().all()
    assert not model.initial_covariance.matrix()[0].any()
    assert torch.linalg.matrix_rank(model.transition_covariance.matrix()) == 1


@pytest.mark.usefixtures("builds")
@pytest.mark.parametrize("case", CASES)
def test_compiled_equals_eager(case):
    smc = layer(linear(case), GUIDES["amortized"]()).double()
    assert_compiled_equals_eager(smc, repeat(Y[:, None], 2).double())


class Walk(torchsmc.StateSpaceModel):
    def initial(self):
        return td.Normal(1000.0, 1.0)

    def transition(self, x, step):
        return td.Normal(x, step.inputs.sqrt())

    def emission(self, x, step):
        return td.Normal(x - 1000, 0.8)


class Heavy(torchsmc.Proposal):
    """It knows nothing of the gaps."""

    def forward(self, prior, past, step):
        return td.StudentT(5.0, prior.mean, 0.9)


@pytest.mark.parametrize("proposal", [Shifted, Heavy, lambda: proposals.MixtureProposal(1, 1)])
def test_a_time_gap_of_zero(proposal):
    gaps, y = torch.tensor([1.0, 0.5, 0.0, 1.2]), Y.nan_to_num(0.7)
    times = gaps.cumsum(0)
    exact = td.MultivariateNormal(
        torch.zeros(4), times.minimum(times[:, None]) + 0.64 * torch.eye(4)
    )
    smc = SMC(Walk(), proposal=proposal(), num_particles=4)
    out = smc(repeat(y, 3000), inputs=repeat(gaps, 3000), history=True)
    assert_unbiased(out.log_z, exact.log_prob(y))
    paths = out.trajectories()
    assert torch.equal(paths[:, :, 1], paths[:, :, 2])


def test_a_diffusion_stands_still_over_a_gap_of_zero():
    model, gaps = models.SineDiffusion(), torch.zeros(3000, 2)
    x, _ = model.simulate(3000, 2, inputs=gaps)
    assert torch.equal(x[:, 0], x[:, 1])
    smc = SMC(model, proposal=Shifted(), num_particles=8)
    log_z = torchsmc.inference.random_weight_smc(smc, repeat(Y[:2], 3000), inputs=gaps).log_z
    assert_unbiased(
        log_z, td.MultivariateNormal(torch.zeros(2), 1 + torch.eye(2) / 4).log_prob(Y[:2])
    )
    log_z.sum().backward()
    assert model.strength.grad == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.NonlinearBenchmark(initial_variance=0.0, transition_variance=0.0),
        lambda: models.RunningExample(2, q=[[1.0, 1.0], [1.0, 1.0]]),
        lambda: models.StochasticVolatility(
            2, transition_covariance=[[1.0, 1.0], [1.0, 1.0]], stationary=True
        ),
    ],
)
def test_the_other_models_take_singular_noise(make):
    model = make()
    x, y = model.simulate(2, 3)
    first, second = x.unbind(-1) if x.dim() == 3 else x
    torch.testing.assert_close(first, second)
    SMC(model, proposal=proposals.LaplaceProposal(), num_particles=4)(y).log_z.sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_the_marginal_rule_refuses_a_step_without_a_density():
    smc = SMC(linear("velocity"), num_particles=4, gradient="marginal")
    with pytest.raises(torchsmc.NumericalError):
        smc(Y[None, :, None])
