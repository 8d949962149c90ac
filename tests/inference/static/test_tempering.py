import math

import pytest
import torch
from scipy import integrate, special, stats
from torch import distributions as td

from tests.inference.static.problems import ROWS, Regression, assert_evidence
from tests.oracles import assert_mean, assert_unbiased
from torchsmc import NumericalError
from torchsmc.inference import ProductPrior, data_tempered_smc, tempered_smc

# With fewer, the standard error is itself so noisy that five of them are often exceeded.
RUNS = 32


def run(prior, log_likelihood, num_particles=250, num_runs=RUNS, **options):
    return tempered_smc(
        prior, log_likelihood, num_particles=num_particles, num_runs=num_runs, **options
    )


def test_the_fixed_signature():
    problem = Regression()
    out = tempered_smc(problem.prior, problem.log_likelihood, num_particles=1001)
    assert out.log_z.shape == () and out.particles.shape == (1001, 3)
    assert out.log_z.dtype == out.particles.dtype == out.log_weights.dtype == torch.float64
    assert out.log_weights.logsumexp(0).abs() < 1e-9
    assert (out.log_z - problem.log_z()).abs() < 0.35
    assert out.temperatures[-1] == 1 and (out.temperatures.diff() >= 0).all()
    assert not out.interrupted


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"move": "random_walk"},
        {"move": "mala"},
        {"move": "hmc"},
        {"chain_length": 10, "num_particles": 1000},
        {"temperatures": torch.linspace(0, 1, 12) ** 4},
    ],
    ids=lambda options: str(options)[:24],
)
def test_evidence_and_posterior_of_a_regression(options):
    problem = Regression()
    out = run(problem.prior, problem.log_likelihood, **options)
    assert_evidence(out, problem.log_z())
    standard = problem.standardize(out.particles).unflatten(0, (RUNS, -1))
    assert_mean(standard.mean(1), 0.0)
    assert_mean(standard.square().mean(1), 1.0)


@pytest.mark.parametrize("chain_length", [None, 2])
def test_tuning_on_a_pilot_is_unbiased_with_four_particles(chain_length):
    problem = Regression(data=ROWS[:3])
    options = {"num_moves": 2} if chain_length is None else {"chain_length": chain_length}
    out = run(problem.prior, problem.log_likelihood, 4, 8000, unbiased=True, **options)
    assert_unbiased(out.log_z_runs, problem.log_z())


def test_thirty_dimensions():
    problem = Regression(size=30, num_rows=15)
    assert_evidence(run(problem.prior, problem.log_likelihood, 600, 1), problem.log_z(), 1.0)


def test_a_posterior_a_million_times_narrower_than_its_prior():
    prior = td.Normal(torch.zeros(2, dtype=torch.float64), 1e3)
    centre = torch.tensor([40.0, -7.0], dtype=torch.float64)
    covariance = 1e-6 * torch.tensor([[1, 0.999], [0.999, 1]], dtype=torch.float64)
    out = run(prior, td.MultivariateNormal(centre, covariance).log_prob, 500)
    assert_evidence(out, prior.log_prob(centre).sum())


def far_modes(narrow):
    """A prior, a log likelihood with a narrow mode and a wide one, and their shares of Z."""
    centres, widths = torch.tensor([[-6.0, 5.0], [7.0, -4.0]]), torch.tensor([[narrow], [0.5]])
    shares = torch.tensor([0.3, 0.7])
    modes = td.Independent(td.Normal(centres, widths), 1)
    mixture = td.MixtureSameFamily(td.Categorical(shares), modes)
    masses = shares * td.Normal(0.0, (64 + widths**2).sqrt()).log_prob(centres).sum(1).exp()
    return td.Normal(torch.zeros(2), 8.0), mixture.log_prob, masses


def test_far_modes_of_different_widths_keep_their_shares():
    # When hot, a mode's share goes with its area. Runs lose one that expects only a few particles.
    prior, log_likelihood, masses = far_modes(0.15)
    out = run(prior, log_likelihood, 300, 20)
    assert_evidence(out, masses.sum().log())
    assert_mean((out.particles[:, 0] < 0).float().reshape(20, -1).mean(1), masses[0] / masses.sum())


def test_a_mode_that_most_runs_lose_is_right_when_pooled_or_warned_of(recwarn):
    prior, log_likelihood, masses = far_modes(0.05)
    out = run(prior, log_likelihood, 200, 64)
    if not any("mode may be missed" in str(warning.message) for warning in recwarn):
        assert_evidence(out, masses.sum().log())
        shares = 64 * (out.log_weights.exp() * (out.particles[:, 0] < 0)).reshape(64, -1).sum(1)
        assert_mean(shares, masses[0] / masses.sum())


def log_integral(density, lower, upper):
    return math.log(integrate.quad(density, lower, upper)[0])


ONE = torch.ones(1)
SHIFTED = td.TransformedDistribution(td.Beta(2 * ONE, 3.0), [td.AffineTransform(1.0, 4.0)])
MIXED = td.MixtureSameFamily(
    td.Categorical(torch.tensor([0.4, 0.6])),
    td.Independent(td.Gamma(torch.tensor([[1.0], [6.0]]), 2.0), 1),
)


class HandMade(td.Distribution):
    """Declares no support, and its density is finite but wrong outside the true one."""

    def __init__(self):
        self.part = td.Exponential(2 * ONE)
        super().__init__(event_shape=(1,), validate_args=False)

    def sample(self, shape=()):
        return self.part.sample(shape)

    def log_prob(self, value):
        return self.part.log_prob(value).sum(-1)


@pytest.mark.parametrize(
    ("prior", "density", "lower", "upper"),
    [
        (td.Uniform(2 * ONE, 5.0), stats.uniform(2, 3).pdf, 2, 5),
        (td.Gamma(0.5 * ONE, 2.0), stats.gamma(0.5, scale=0.5).pdf, 0, math.inf),
        (td.HalfCauchy(3 * ONE), stats.halfcauchy(scale=3).pdf, 0, math.inf),
        (SHIFTED, stats.beta(2, 3, 1, 4).pdf, 1, 5),
        (ProductPrior(rate=td.LogNormal(0.0, 2.0)), stats.lognorm(2).pdf, 0, math.inf),
        (MIXED, lambda x: stats.gamma([1, 6], scale=0.5).pdf(x) @ [0.4, 0.6], 0, math.inf),
        (HandMade(), stats.expon(scale=0.5).pdf, 0, math.inf),
    ],
    ids=["uniform", "gamma", "half-cauchy", "shifted", "product", "mixture", "hand-made"],
)
def test_the_likelihood_stays_inside_a_constrained_prior(prior, density, lower, upper):
    def log_likelihood(theta):
        assert ((theta > lower) & (theta < upper)).all()
        return (theta.log() - 3 * theta).sum(-1)

    exact = log_integral(lambda x: density(x) * x * math.exp(-3 * x), lower, upper)
    assert_evidence(run(prior, log_likelihood, 100, num_moves=4), exact)


@pytest.mark.parametrize("move", ["ensemble", "hmc"])
def test_a_sparse_dirichlet_with_an_empty_category(move):
    prior, counts = torch.tensor([0.5, 2.0, 0.2]), torch.tensor([9.0, 4.0, 0.0])
    out = run(td.Dirichlet(prior), lambda p: p.log() @ counts, move=move, num_moves=4)

    def log_beta(a):
        return a.lgamma().sum() - a.sum().lgamma()

    assert_evidence(out, log_beta(prior + counts) - log_beta(prior))


def test_a_vague_prior_whose_draws_underflow():
    prior = td.Gamma(1e-3 * ONE, 1e-3)
    with pytest.warns(UserWarning, match="edge of its support"):
        out = run(prior, lambda rate: (5 * rate.log() - 2 * rate).sum(-1))
    exact = special.gammaln([5.001, 1e-3]) @ [1, -1] + 1e-3 * math.log(1e-3)
    assert_evidence(out, exact - 5.001 * math.log(2.001))


@pytest.mark.parametrize("impossible", [-math.inf, -1e30])
def test_a_likelihood_that_is_mostly_zero(impossible):
    edge = 3.2 if impossible == -math.inf else 1.5  # Beyond 3.2, a run expects no prior draw.
    out = run(td.Normal(0 * ONE, 1.0), lambda x: (-x).where(x > edge, impossible)[:, 0], 500)
    assert_evidence(out, 0.5 + stats.norm.logsf(edge + 1))
    assert (out.particles > edge).all()


def test_a_likelihood_that_is_zero_everywhere():
    with pytest.warns(UserWarning, match="zero likelihood"):
        out = run(td.Normal(ONE, 1.0), lambda x: x[:, 0] - math.inf, 10, 1)
    assert out.log_z == -math.inf and out.log_weights.isfinite().all()


@pytest.mark.parametrize("num_particles", [1, 2, 3])
def test_very_few_particles_and_a_flat_likelihood(num_particles):
    out = run(td.Normal(torch.zeros(3), 1.0), lambda x: 0 * x[:, 0] - 2, num_particles, 1)
    assert out.log_z.item() == pytest.approx(-2)


def test_nan_raises_all_over_the_prior_and_warns_far_outside_it():
    prior = td.Normal(0 * ONE, 1.0)
    with pytest.raises(NumericalError, match=r"nan at θ = \["):
        run(prior, lambda x: (x[:, 0] - 99).log())
    with pytest.warns(UserWarning, match="NaN or \\+inf at"):
        out = run(prior, lambda x: x[:, 0] + 0 * (7 - x[:, 0]).log(), num_moves=20)
    assert_evidence(out, 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": lambda x: x}, "one number for each θ"),
        ({"log_likelihood": lambda x: x.sum()}, "one number for each θ"),
        ({"log_likelihood": lambda x: x.detach().sum(-1), "move": "mala"}, "differentiate"),
        ({"prior": td.Normal(0.0, 1.0)}, "event_shape"),
        ({"prior": td.Bernoulli(ONE / 2)}, "discrete"),
        ({"temperatures": [0.5, 0.2, 1]}, "rise strictly"),
        ({"temperatures": [0.5, 0.9]}, "rise strictly"),
        ({"chain_length": 7}, "divide"),
        ({"move": "gibbs"}, "Unknown move"),
        ({"ess_target": 1}, "ess_target"),
        ({"num_runs": 0}, "num_runs"),
    ],
)
def test_bad_arguments(options, message):
    valid = {"prior": td.Normal(torch.zeros(2), 1.0), "log_likelihood": lambda x: x.sum(-1)}
    with pytest.raises(ValueError, match=message):
        run(**(valid | options))


def test_ctrl_c_returns_the_target_reached():
    problem, calls = Regression(), iter(range(30))

    def log_likelihood(theta):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return problem.log_likelihood(theta)

    with pytest.warns(UserWarning, match="interrupted"):
        out = run(problem.prior, log_likelihood)
    temperature = out.temperatures[-1].item()
    assert out.interrupted and 0 < temperature < 1
    assert_evidence(out, problem.log_z(temperature=temperature))


def test_data_tempering_has_every_evidence_from_the_first_on():
    problem = Regression(prior_scale=30.0, num_rows=8)
    out = data_tempered_smc(
        problem.prior, problem.rows_log_likelihood, problem.data, num_particles=500, num_runs=24
    )
    exact = torch.stack([problem.log_z(count) for count in range(1, 9)])
    assert_evidence(out, exact[-1])
    assert (out.log_evidences - exact).abs().max() < 0.25
    assert out.log_evidences[-1] == out.log_z
    assert_mean(problem.standardize(out.particles).reshape(24, -1, 3).square().mean(1), 1.0)


def test_data_tempering_where_each_observation_rules_values_out():
    def log_likelihood(width, rows):
        return (-width.log()).where(width > rows, -math.inf).sum(-1)

    data = torch.tensor([0.7, 2.0, 1.1, 3.1])
    out = data_tempered_smc(
        td.Pareto(ONE, 1.5), log_likelihood, data, num_particles=600, num_runs=RUNS
    )
    assert_evidence(out, math.log(1.5 / 5.5 / 3.1**5.5))


def test_the_evidence_does_not_depend_on_the_unit():
    prior = td.Normal(torch.zeros(1), 1e8)
    out = run(prior, lambda theta: -4 * (theta[:, 0] / 1e8) ** 2, num_runs=8)
    assert out.log_z.item() == pytest.approx(-math.log(3), abs=0.1)
