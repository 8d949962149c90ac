import pytest
import torch

from tests.inference.static.problems import ROWS, Regression
from tests.oracles import assert_mean, assert_unbiased
from torchsmc.inference import annealed_bread, annealed_importance_sampling


@pytest.mark.parametrize("move", ["ensemble", "mala"])
def test_forward_chains_are_properly_weighted(move):
    problem = Regression(prior_scale=0.9, data=ROWS)
    out = annealed_importance_sampling(
        problem.prior, problem.log_likelihood, num_chains=12_000, num_steps=12, move=move
    )
    assert_unbiased(out.log_z_chains, problem.log_z())
    assert out.log_z.item() == pytest.approx(out.log_z_chains.exp().mean().log().item())
    weights = (out.log_z_chains - problem.log_z()).exp()
    assert_mean(weights[:, None] * problem.standardize(out.particles).square(), 1.0)


def test_reverse_chains_are_unbiased_for_the_reciprocal():
    problem = Regression(prior_scale=0.9, data=ROWS)
    out = annealed_importance_sampling(
        problem.prior,
        problem.log_likelihood,
        num_chains=12_000,
        temperatures=torch.linspace(0, 1, 25) ** 2,
        reverse_from=problem.posterior.sample((12_000,)),
    )
    assert_unbiased(-out.log_z_chains, -problem.log_z())
    assert out.log_z.item() == pytest.approx(-(-out.log_z_chains).exp().mean().log().item())


def test_the_sandwich_of_one_step_is_the_symmetric_divergence_and_closes_with_more():
    problem = Regression(prior_scale=0.9, data=ROWS)
    theta = problem.posterior.sample((4000,))
    wide, narrow = (
        annealed_bread(problem.prior, problem.log_likelihood, theta, num_chains=4000, num_steps=n)
        for n in (1, 40)
    )
    prior = torch.distributions.MultivariateNormal(
        problem.prior.mean, problem.prior.variance.diag()
    )
    divergence = torch.distributions.kl_divergence
    exact = divergence(prior, problem.posterior) + divergence(problem.posterior, prior)
    assert wide.gap.standard_error < 0.03 * exact
    assert abs(wide.gap.value - exact) < 5 * wide.gap.standard_error
    assert narrow.lower.value < problem.log_z() < narrow.upper.value
    assert narrow.gap.value < wide.gap.value / 10


@pytest.mark.parametrize("theta", [torch.zeros(4), torch.full((3,), torch.nan)])
def test_a_bad_posterior_draw(theta):
    problem = Regression(num_rows=1)
    with pytest.raises(ValueError, match="posterior draw"):
        annealed_importance_sampling(
            problem.prior, problem.log_likelihood, num_chains=2, reverse_from=theta
        )
