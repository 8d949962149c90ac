"""Ragged batches, missing values, inputs and continuing."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsmc
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat


def guided(model, num_particles=4):
    return torchsmc.SMC(model, proposal=Shifted(), twist=Ahead(), num_particles=num_particles)


@pytest.mark.parametrize("padding", [math.nan, 1e30, -math.inf])
def test_padding_has_no_effect(padding):
    lengths = torch.tensor([5, 2, 1, 4])
    valid = torch.arange(7) < lengths[:, None]
    y, inputs, smc = torch.randn(4, 7), torch.randn(4, 7), guided(Scalar())

    def run(fill):
        torch.manual_seed(1)
        given = inputs.masked_fill(~valid, fill).requires_grad_()
        out = smc(y.masked_fill(~valid, fill), inputs=given, lengths=lengths, history=True)
        gradients = torch.autograd.grad(out.log_z.sum(), [given, *smc.parameters()])
        assert not any(v[~valid].any() for v in (out.log_z_steps, out.ess, gradients[0]))
        return out.log_z, out.particles, out.trajectories(), *gradients

    torch.testing.assert_close(run(padding), run(0.0), rtol=0, atol=0)


def test_each_sequence_ends_at_its_own_step():
    model, lengths = Scalar(), torch.tensor([5, 3]).repeat(10_000)
    with torch.no_grad():
        out = guided(model)(repeat(Y, 20_000), lengths=lengths, history=True)
    assert_unbiased(out.log_z[0::2], model.exact(Y))
    assert_unbiased(out.log_z[1::2], model.exact(Y[:3]))
    assert torch.equal(out.particles[1::2], out.history.particles[1::2, 2])
    assert torch.equal(out.particles[1::2], out.trajectories()[1::2, :, 2])
    torch.testing.assert_close(out.log_weights[1::2], out.history.log_weights[1::2, 2])


def test_inputs_reach_their_own_step():
    model, inputs = Scalar(), torch.tensor([9.0, -0.8, 1.1, 0.4, -1.5])
    out = torchsmc.SMC(model, num_particles=4)(repeat(Y, 20_000), inputs=repeat(inputs, 20_000))
    assert_unbiased(out.log_z, model.exact(Y, inputs))


def test_uneven_time_gaps():
    class Brownian(Scalar):
        def transition(self, x, step):
            return td.Normal(x, step.inputs.sqrt())

    gaps = torch.tensor([0.0, 0.1, 2.0, 0.5, 0.0])
    times = 1.44 + gaps[:4].cumsum(0).double()
    covariance = 0.36 * torch.minimum(times, times[:, None]) + 0.81 * torch.eye(4)
    exact = stats.multivariate_normal([0.18] * 4, covariance).logpdf(Y[:4])
    model, lengths = Brownian(), torch.tensor([5] + [4] * 20_000)
    inputs = repeat(gaps, 20_001).clone()
    inputs[0, 4] = 1.0  # The others' padding is a gap of zero, which the proposal cannot take.
    out = guided(model)(repeat(Y, 20_001), inputs=inputs, lengths=lengths)
    assert_unbiased(out.log_z[1:], exact)
    assert torch.autograd.grad(out.log_z.sum(), model.c)[0].isfinite()


@pytest.mark.parametrize("by_mask", [False, True])
def test_missing_rows(by_mask):
    model, y = Scalar(), Y.clone()
    y[[0, 3]] = math.nan
    smc = guided(model)
    if by_mask:
        out = smc(repeat(y.nan_to_num(1e30), 20_000), mask=repeat(~y.isnan(), 20_000))
    else:
        out = smc(repeat(y, 20_000))
    assert_unbiased(out.log_z, model.exact(y))
    assert all(g.isfinite() for g in torch.autograd.grad(out.log_z.sum(), list(smc.parameters())))


def test_missing_counts_in_an_integer_tensor():
    class Counts(Scalar):
        def emission(self, x, step):
            return td.Poisson(self.c.exp() + 0 * x)

    model = Counts()
    out = torchsmc.SMC(model, num_particles=2)(
        torch.tensor([[3, -7, 1]]), mask=torch.tensor([[True, False, True]])
    )
    assert out.log_z.item() == pytest.approx(stats.poisson(math.exp(0.6)).logpmf([3, 1]).sum())
    out.log_z.backward()
    assert model.c.grad.item() == pytest.approx(4 - 2 * math.exp(0.6), rel=1e-5)


class Autoregression(torchsmc.SequenceModel):
    """yₜ = 0.8·yₜ₋₁ + xₜ + eₜ in two dimensions, with correlated e."""

    noise = torch.tensor([[0.9, 0.6], [0.6, 0.7]])

    def initial_memory(self, step):
        return {"last": (torch.zeros(1, 1, 2),)}

    def prior(self, memory, step):
        return td.Normal(0.0, 0.5)

    def likelihood(self, x, memory, step):
        return td.MultivariateNormal(0.8 * memory["last"][0] + x[..., None], self.noise)

    def update(self, x, y, memory, step):
        return {"last": (y,)}


def test_a_memory_that_reads_missing_observations_gets_their_exact_marginal():
    y = torch.tensor([[1.4, math.nan], [0.9, 1.8], [math.nan, math.nan], [0.5, 1.2]])
    lag = torch.arange(4)[:, None] - torch.arange(4)
    mixing = (0.8 ** lag.clamp(min=0)).tril()
    covariance = torch.kron(mixing @ mixing.T, Autoregression.noise + 0.25)
    seen = ~y.flatten().isnan()
    exact = stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y.flatten()[seen])
    out = torchsmc.SMC(Autoregression(), num_particles=4)(repeat(y, 20_000))
    assert_unbiased(out.log_z, exact)


class Seasonal(Scalar):
    def transition(self, x, step):
        return td.Normal(self.a * x + torch.cos(1.2 * step.t), 0.7)


@pytest.mark.parametrize("first_lengths", [(2, 2, 2), (1, 3, 5)])
def test_continuing_has_the_law_of_one_pass(first_lengths):
    model, taken = Seasonal(), torch.tensor(first_lengths).repeat(8000)
    smc = guided(model)
    rest = torch.stack([Y.roll(-length) for length in first_lengths]).repeat(8000, 1)
    with torch.no_grad():
        first = smc(repeat(Y, 24_000), lengths=taken)
        second = smc(rest, lengths=5 - taken, state=first.state)
    assert (second.state.t == 5).all()
    assert not second.log_z_steps[torch.arange(5) >= 5 - taken[:, None]].any()
    for group in range(3):
        exact = model.exact(Y, torch.cos(1.2 * torch.arange(5)))
        assert_unbiased((first.log_z + second.log_z)[group::3], exact)


def test_continuing_resamples_by_the_carried_weights():
    smc = torchsmc.SMC(Scalar(), num_particles=8)
    first = smc(repeat(Y[:4], 200))
    second = smc(repeat(Y[4:], 200), state=first.state)
    assert torch.equal(second.resampled[:, 0], first.ess[:, -1] < 4) and second.resampled.any()


def test_simulation_has_the_law_of_the_model():
    model, inputs = Scalar(), torch.tensor([9.0, -0.8, 1.1])
    x, y = model.simulate(40_000, 3, inputs=repeat(inputs, 40_000))
    mean, covariance = (moment.detach() for moment in model.joint(3, inputs))
    assert_mean(x, mean)
    assert_mean((x - mean)[:, :, None] * (x - mean)[:, None], covariance)
    assert_mean((y - 0.6 * x) ** 2, 0.81)


@pytest.mark.parametrize("held", [False, True])
def test_simulation_follows_float64_tensors_that_are_not_registered(held):
    matrix = torch.eye(2, dtype=torch.float64)

    class Plain(torchsmc.StateSpaceModel):
        def initial(self):
            return td.Independent(td.Normal(torch.zeros(2) if held else matrix[0], 1.0), 1)

        def transition(self, x, step):
            return td.MultivariateNormal(x @ matrix, matrix)

        emission = transition

    model = Plain()
    model.matrix = matrix if held else None
    assert [part.dtype for part in model.simulate(2, 3)] == [torch.float64] * 2
