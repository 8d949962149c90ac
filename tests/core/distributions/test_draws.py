"""Draws whose law torch's own samplers miss, and weights where draws and densities may disagree."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td
from torch import tensor

import torchsmc
from tests.oracles import assert_mean
from tests.written import draws, log_density, model, proposal

Chain = td.TransformedDistribution


def correlation(root, row, column):
    return (root @ root.mT)[:, row, column]


@pytest.mark.parametrize(
    ("law", "statistic", "mean"),
    [
        (lambda: td.LKJCholesky(3, 1.0), lambda x: correlation(x, 2, 1) ** 2, 1 / 4),
        (lambda: td.LKJCholesky(4, 2.0), lambda x: correlation(x, 3, 0) ** 2, 1 / 7),
        (lambda: td.ContinuousBernoulli(logits=30.0), lambda x: 1 - x, 1 / 30),
        (lambda: td.ContinuousBernoulli(logits=-2.0), lambda x: x, 1 / 2 - 1 / math.expm1(2)),
        (lambda: td.RelaxedBernoulli(tensor(10.0), logits=tensor(-25.0)), torch.logit, -2.5),
        (lambda: td.Kumaraswamy(2.0, 1e7), lambda x: x, 1e7 * special.beta(1.5, 1e7)),
        (lambda: Chain(td.Gamma(0.02, 1.0), td.ExpTransform().inv), lambda x: x, special.psi(0.02)),
        (
            lambda: td.LogisticNormal(tensor([0.4, 0.0]), torch.ones(2)),
            lambda x: x[:, 0].logit(),
            0.4 - math.log(2),
        ),
    ],
)
def test_means(law, statistic, mean):
    assert_mean(statistic(draws(law)).double(), mean)


@pytest.mark.parametrize(
    "law",
    [
        lambda a: td.RelaxedBernoulli(tensor(0.7), logits=a),
        lambda a: td.RelaxedOneHotCategorical(tensor(0.7), logits=torch.stack([a, -a])),
        lambda a: td.ContinuousBernoulli(logits=a),
        lambda a: td.Kumaraswamy(a, 2.0),
        lambda a: Chain(td.Gamma(a, 1.0), td.ExpTransform().inv),
    ],
)
def test_draws_have_the_gradient_of_torchs_own(law):
    def slopes(sample):
        a = torch.full((), 0.6, requires_grad=True)
        return torch.autograd.grad(sample(a).reshape(500, -1)[:, 0].mean(), a)[0]

    ours = torch.stack([slopes(lambda a: draws(lambda: law(a), 500)) for _ in range(20)])
    torchs = torch.stack([slopes(lambda a: law(a).rsample((500,))) for _ in range(20)])
    assert_mean(ours - torchs, 0.0)


@pytest.mark.parametrize(
    ("prior", "guide"),
    [
        (lambda: td.VonMises(0.0, 1.0), lambda: td.Normal(1.0, 4.0)),
        (lambda: td.VonMises(0.0, 1.0), lambda: td.Uniform(0.0, 2 * math.pi)),
        (
            lambda: td.Multinomial(3, torch.ones(2)),
            lambda: td.Independent(td.Poisson(torch.full((2,), 1.5)), 1),
        ),
        (lambda: td.LKJCholesky(4, 2.0), lambda: td.LKJCholesky(4, 1.0)),
        *(
            (
                lambda t=t, s=s: Chain(td.Normal(0.0, s), t),
                lambda t=t, s=s: Chain(td.Normal(0.0, 2 * s), t),
            )
            for t, s in [(td.TanhTransform(), 5.0), (td.SigmoidTransform(), 15.0)]
        ),
    ],
)
def test_weights_average_to_one(prior, guide):
    flat = model(initial=prior, emission=lambda x, step: td.Uniform(0.0, 1.0))
    smc = torchsmc.SMC(flat, proposal=proposal(lambda *_: guide()), num_particles=100)
    assert_mean(smc(torch.full((200, 1), 0.5)).log_z.exp(), 1.0)


@pytest.mark.parametrize(
    ("law", "y", "exact"),
    [
        (
            lambda: Chain(td.Beta(2.0, 0.1), td.SigmoidTransform().inv),
            20.0,
            -2 - special.betaln(2, 0.1),
        ),
        (
            lambda: Chain(td.Gamma(0.01, 1.0), td.ExpTransform().inv),
            -120.0,
            stats.loggamma.logpdf(-120, 0.01),
        ),
        (
            lambda: td.RelaxedOneHotCategorical(tensor(1.0), tensor([1e-12, 1.0])),
            [0.5, 0.5],
            math.log(4e-12),
        ),
        (
            lambda: td.Wishart(tensor(1e6), torch.eye(2)),
            1e6 * torch.eye(2),
            stats.wishart.logpdf(1e6 * np.eye(2), 1e6, np.eye(2)),
        ),
        (
            lambda: td.LowRankMultivariateNormal(
                torch.zeros(2), torch.ones(2, 1), torch.full((2,), 1e-6)
            ),
            [1.0, 1.0],
            stats.multivariate_normal.logpdf([1, 1], cov=1 + 1e-6 * np.eye(2)),
        ),
    ],
)
def test_densities_that_float32_would_lose(law, y, exact):
    assert log_density(law, y).item() == pytest.approx(exact, abs=1e-3)


def test_a_sampler_that_the_layer_would_not_call_is_named():
    class Folded(td.Normal):
        def sample(self, shape=()):
            return super().sample(shape).abs()

    with pytest.warns(UserWarning, match="Folded, which overrides sample"):
        draws(lambda: Folded(0.0, 1.0), 4)


def test_a_power_of_a_real_number_is_warned_of():
    with pytest.warns(UserWarning, match="counts only the positive"):
        log_density(lambda: Chain(td.Normal(0.0, 1.0), td.PowerTransform(tensor(2.0))), 1.0)
