import math

import pytest
import torch
from torch import distributions as td

from tests.inference.exact import ByHand
from tests.oracles import assert_mean
from torchsmc.inference import ProductPrior, metropolis_hastings
from torchsmc.inference.common.priors import ParameterSpace


def shifted_beta(*shape):
    beta = td.Beta(torch.full(shape, 5.0), 1.5)
    return td.TransformedDistribution(beta, td.AffineTransform(-1.0, 2.0))


PRIORS = {
    "product": ProductPrior(
        phi=shifted_beta(),
        sigma=td.TransformedDistribution(td.InverseGamma(4.5, 2.0), td.PowerTransform(0.5)),
        rate=td.HalfNormal(0.7),
    ),
    "batched": td.Uniform(torch.tensor([-3.0, 1000.0]), torch.tensor([0.5, 1001.0])),
    "transformed": td.Independent(shifted_beta(2), 1),
    "simplex": td.Dirichlet(torch.tensor([2.0, 0.8, 4.0])),
    "joint": td.MultivariateNormal(torch.tensor([1.0, -2]), torch.tensor([[2.0, 0.9], [0.9, 0.5]])),
    "by hand": ByHand(),
}


@pytest.mark.parametrize("name", PRIORS)
def test_without_data_the_chains_give_the_prior_back(name):
    prior, count = PRIORS[name], 96 if name == "by hand" else 300
    options = {"num_samples": 60, "num_chains": count, "num_warmup": 50}
    samples = metropolis_hastings(lambda theta: 0 * theta[:, 0], prior, **options).samples
    deciles = prior.sample((100_000,)).quantile(torch.tensor([0.1, 0.5, 0.9]), dim=0)
    below = (samples[:, :, None] < deciles).float().mean(1)
    assert_mean(below, torch.tensor([[0.1], [0.5], [0.9]]), precision=0.025)


@pytest.mark.parametrize(
    "prior", [td.Uniform(-torch.ones(1), 1.0), td.HalfNormal(torch.ones(1)), shifted_beta(1)]
)
def test_a_value_that_rounds_onto_the_edge_of_the_support_is_unfit(prior):
    space = ParameterSpace(prior, torch.float32, None)
    log_prior = space.constrain(torch.tensor([[-200.0], [0.3], [200.0]], dtype=torch.float64))[1]
    assert log_prior.isfinite().tolist() == [False, True, False]


def test_an_improper_prior_needs_no_sampler():
    class Flat(td.Distribution):
        def log_prob(self, value):
            return torch.zeros(value.shape[:-1])

    prior = Flat(event_shape=torch.Size([1]), validate_args=False)
    chains = metropolis_hastings(
        lambda theta: -((theta[:, 0] - 40) ** 2) / 2, prior, num_samples=30, num_chains=400
    )
    assert_mean(chains.samples.mean(1), 40.0, precision=0.05)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (td.Normal(0.0, 1.0), r"event_shape \[P\].*Independent"),
        (td.Independent(td.Normal(torch.zeros(4, 2), 1.0), 1), r"batch_shape \(4,\)"),
        (td.Poisson(torch.ones(2)), "must be continuous"),
    ],
)
def test_unfit_priors_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        ParameterSpace(prior, None, None)


def test_a_product_prior_adds_its_factors_and_is_zero_outside():
    prior = ProductPrior(a=td.Exponential(2.0), b=td.Uniform(0.0, 4.0))
    values = prior.log_prob(torch.tensor([[0.5, 1.0], [-0.5, 1.0], [0.5, 5.0]]))
    assert values.tolist() == pytest.approx([math.log(2) - 1 - math.log(4), -math.inf, -math.inf])
    with pytest.raises(ValueError, match="prior of b must be a distribution of one number"):
        ProductPrior(a=td.Exponential(2.0), b=td.Normal(torch.zeros(2), 1.0))
