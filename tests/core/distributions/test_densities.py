"""Draws and densities against scipy's, and against torch's own where those are right."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as td

from tests.oracles import assert_mean
from torchsmc.core.base.noise import fresh_noise
from torchsmc.core.distributions.densities import into_support, log_density
from torchsmc.core.distributions.imputation import impute
from torchsmc.core.distributions.sampling import draw

COVARIANCE = torch.tensor([[1.5, 0.7, -0.2], [0.7, 0.9, 0.1], [-0.2, 0.1, 0.6]])
MEAN = torch.tensor([0.3, -1.0, 2.0])


def noise():
    return fresh_noise(torch.float32, torch.device("cpu"))


def shifted_exponential():
    shift = [td.AffineTransform(2.0, 3.0)]
    return td.TransformedDistribution(td.Exponential(1.0, False), shift, validate_args=False)


def mixture():
    means = torch.tensor([[-2.0, 1.0], [1.0, 4.0]])
    return td.MixtureSameFamily(
        td.Categorical(torch.tensor([0.3, 0.7])), td.Independent(td.Normal(means, 0.8), 1)
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (td.Normal(1.0, 2.5), stats.norm(1, 2.5)),
        (td.StudentT(2.5, -1.0, 0.5), stats.t(2.5, -1, 0.5)),
        (td.LogNormal(0.2, 0.6), stats.lognorm(0.6, scale=math.exp(0.2))),
        (td.Gamma(2.5, 4.0), stats.gamma(2.5, scale=0.25)),
        (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (td.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (shifted_exponential(), stats.expon(2, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_continuous_families(ours, theirs):
    x = draw(ours, (20_000, 2), noise())
    levels = torch.tensor([0.01, 0.3, 0.5, 0.9])
    assert_mean(x.reshape(-1, 1) < torch.tensor(theirs.ppf(levels)), levels)
    assert x[:, 0].ne(x[:, 1]).float().mean() > 0.99
    expected = torch.tensor(theirs.logpdf(x[:50])).float()
    torch.testing.assert_close(log_density(ours, x[:50]), expected, rtol=1e-4, atol=1e-4)


def test_discrete_families():
    probs = torch.tensor([0.0, 0.1, 0.2, 0.7, 0.0])
    assert_mean(torch.eye(5)[draw(td.Categorical(probs), (20_000,), noise())], probs)
    assert_mean(draw(td.OneHotCategorical(probs), (20_000,), noise()), probs)
    assert_mean(draw(td.Independent(td.Bernoulli(probs), 1), (20_000,), noise()), probs)


def test_joint_normal_and_mixture_moments():
    x = draw(td.MultivariateNormal(MEAN, COVARIANCE), (20_000,), noise()) - MEAN
    assert_mean(x[:, :, None] * x[:, None], COVARIANCE)
    x = draw(mixture(), (20_000,), noise())
    assert_mean(x, mixture().mean)
    assert_mean(x.prod(1), 0.3 * -2 + 0.7 * 4)


def test_a_heavy_tail_is_differentiable_in_its_weight():
    df = torch.full((100_000,), 9.0, requires_grad=True)
    draw(td.StudentT(df), (100_000,), noise()).square().sum().backward()
    assert_mean(df.grad, -2 / 49)


def test_a_subclass_keeps_its_own_sampler():
    class Stuck(td.Normal):
        def rsample(self, sample_shape=()):
            return torch.full((*sample_shape, *self.batch_shape), 7.0)

    assert (draw(Stuck(0.0, 1.0), (2, 3), noise()) == 7).all()


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda rate: td.Exponential(rate, False), -1.0),
        (lambda rate: td.LogNormal(rate, 1.0, False), -1.0),
        (lambda rate: td.Poisson(rate, False), 2.5),
        (lambda rate: td.Bernoulli(logits=rate, validate_args=False), 2.0),
        (lambda rate: td.Categorical(logits=rate * torch.arange(3), validate_args=False), 3.0),
    ],
)
def test_no_mass_outside_the_support(make, value):
    rate = torch.tensor(1.5, requires_grad=True)
    values = torch.tensor([value, 1.0])
    terms = log_density(make(rate), values)
    assert terms[0] == -math.inf and terms[1] == make(rate).log_prob(values[1])
    assert torch.autograd.grad(terms[1], rate)[0].isfinite()
    assert log_density(make(rate), into_support(make(rate), values)).isfinite().all()


def test_a_transform_inherits_the_support_of_its_base():
    assert log_density(shifted_exponential(), torch.tensor([1.0])) == -math.inf


def test_marginals_of_partly_missing_vectors():
    value, observed = torch.tensor([1.0, 0.0, 2.5]), torch.tensor([True, False, True])
    expected = stats.multivariate_normal(MEAN[observed], COVARIANCE[observed][:, observed])
    found = log_density(td.MultivariateNormal(MEAN, COVARIANCE), value, observed)
    assert found.item() == pytest.approx(expected.logpdf([1.0, 2.5]), rel=1e-5)
    found = log_density(td.Independent(td.Gamma(MEAN.exp(), 2.0), 1), value, observed)
    expected = stats.gamma(MEAN.exp()[observed], scale=0.5).logpdf([1.0, 2.5]).sum()
    assert found.item() == pytest.approx(expected, rel=1e-5)
    density = (stats.norm([-2, 1], 0.8).pdf(1.0) * [0.3, 0.7]).sum()
    assert log_density(mixture(), value[:2], observed[:2]).exp().item() == pytest.approx(density)


def test_a_mixture_is_imputed_given_what_is_observed():
    value, observed = torch.tensor([[-0.5, 0.0]]), torch.tensor([[True, False]])
    filled = impute(mixture(), value, observed, (20_000,), noise())
    shares = stats.norm([-2, 1], 0.8).pdf(-0.5) * [0.3, 0.7]
    assert_mean(filled, torch.tensor([-0.5, shares @ [1, 4] / shares.sum()]))
