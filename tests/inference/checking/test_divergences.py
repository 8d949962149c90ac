import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, kl_divergence

from tests.inference.exact import hidden_posterior
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, repeat
from torchsmc import SMC
from torchsmc.inference import aide, bread, smc_log_density


def jeffreys(p, q):
    return kl_divergence(p, q) + kl_divergence(q, p)


def prior_law(model, num_steps):
    return MultivariateNormal(*(moment.detach() for moment in model.joint(num_steps)))


def assert_near(estimate, exact, precision):
    assert estimate.standard_error < precision
    assert abs(estimate.value - exact) < 5 * estimate.standard_error


def test_with_one_particle_the_gap_is_the_divergence_of_the_prior():
    model = Scalar()
    bounds = bread(SMC(model, num_particles=1), *model.simulate(20_000, 5))
    # Over y, the two divergences sum to the mean of  Σₜ c² Var[xₜ] / r.
    assert_near(bounds.gap, 0.36 * prior_law(model, 5).variance.sum() / 0.81, 0.05)
    assert_near(bounds.upper, -5 * Normal(0.0, 0.9).entropy(), 0.02)


def test_the_bounds_enclose_log_z_and_close_with_more_particles():
    model = Scalar()
    x, y = model.simulate(4000, 5)
    prior = prior_law(model, 5)
    law = MultivariateNormal(0.6 * prior.mean, 0.36 * prior.covariance_matrix + 0.81 * torch.eye(5))
    exact = law.log_prob(y.double()).mean()
    few, many = (
        bread(SMC(model, proposal=Shifted(), twist=Ahead(), num_particles=n), x, y) for n in (2, 16)
    )
    assert few.lower.value < many.lower.value < exact < many.upper.value < few.upper.value
    assert many.gap.value < few.gap.value / 4


@pytest.mark.parametrize("resampler", ["systematic", "stratified", "multinomial"])
def test_the_density_of_the_smc_distribution_is_how_often_a_path_is_drawn(resampler):
    y, smc = Y[:3], SMC(Hidden(), num_particles=3, resampler=resampler, ess_threshold=0.9)
    paths, posterior = hidden_posterior(y)
    estimate = smc_log_density(smc, paths, repeat(y, 27), num_runs=3000)
    with torch.no_grad():
        out = smc(repeat(y, 100_000), history=True)
    numbers = (out.trajectories() * torch.tensor([9, 3, 1])).sum(2)
    drawn = torch.zeros(100_000, 27).scatter_add(1, numbers, out.log_weights.exp())
    density = estimate.value.exp()
    error = (drawn.var(0) / len(drawn) + (density * estimate.standard_error) ** 2).sqrt()
    assert error.max() < 0.005
    assert ((density - drawn.mean(0)).abs() < 5 * error).all()
    assert ((density - posterior).abs() > 10 * error).any()


def test_aide_between_two_known_gaussians():
    one, other = Scalar(a=0.8), Scalar(a=0.4, c=1.0)
    layers = SMC(one, num_particles=1), SMC(other, num_particles=1)
    exact = jeffreys(prior_law(one, 5), prior_law(other, 5))
    assert_near(aide(*layers, Y, num_runs=10_000, num_meta_runs=2), exact, 0.05)


def test_aide_against_a_gold_standard_gives_the_divergence_from_the_posterior():
    model = Scalar()
    exact = jeffreys(prior_law(model, 5), MultivariateNormal(*model.posterior(Y)))
    rough, gold = SMC(model, num_particles=1), SMC(model, num_particles=200)
    assert_near(aide(rough, gold, Y, num_runs=2000), exact, 0.1)


def test_more_meta_runs_tighten_the_bound():
    smc = SMC(Scalar(), num_particles=4)
    loose, tight = (aide(smc, smc, Y, num_runs=4000, num_meta_runs=count) for count in (1, 16))
    assert -3 * tight.standard_error < tight.value < loose.value / 4


@torch.no_grad()
def test_standard_errors_match_the_spread_over_sequences():
    """With one particle, the bounds are log p(y | x) at a fresh prior path and at the true one."""
    model = Scalar()
    (x, y), (fresh, _) = model.simulate(400_000, 3), model.simulate(400_000, 3)
    lower, upper = (Normal(0.6 * path, 0.9).log_prob(y).sum(1) for path in (fresh, x))
    runs = [bread(SMC(model, num_particles=1), *model.simulate(2000, 3)) for _ in range(20)]
    for name, values in {"lower": lower, "upper": upper, "gap": upper - lower}.items():
        errors = torch.stack([getattr(run, name).standard_error for run in runs])
        assert_mean(2000 * errors.square() / values.var(), 1.0, precision=0.03)


def test_a_resampler_without_a_conditional_form_is_reported():
    smc = SMC(Scalar(), num_particles=4, resampler="ssp")
    with pytest.warns(UserWarning, match="multinomial"):
        bread(smc, *smc.model.simulate(2, 3))
