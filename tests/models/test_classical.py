import itertools
import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchsmc
from tests.oracles import assert_mean, assert_unbiased, repeat
from torchsmc.models import HiddenMarkov, NonlinearBenchmark, StochasticVolatility

START, MOVES = [0.3, 0.7], [[0.9, 0.1], [0.35, 0.65]]
CLASSES = [[0.2, 0.8, 0.0], [0.5, 0.1, 0.4]]
EMISSIONS = {
    "gaussian": (
        {"emissions": [-0.5, 1.2], "emission_scales": [0.7, 1.4]},
        [stats.norm(-0.5, 0.7).pdf, stats.norm(1.2, 1.4).pdf],
    ),
    "bernoulli": ({"emissions": [0.2, 0.7]}, [stats.bernoulli(0.2).pmf, stats.bernoulli(0.7).pmf]),
    "poisson": ({"emissions": [0.6, 2.5]}, [stats.poisson(0.6).pmf, stats.poisson(2.5).pmf]),
    "categorical": (
        {"emissions": CLASSES, "num_classes": 3},
        [lambda y, row=row: row[int(y)] for row in CLASSES],
    ),
}


@pytest.mark.parametrize("output", EMISSIONS)
def test_forward_algorithm_matches_the_sum_over_paths(output):
    arguments, densities = EMISSIONS[output]
    model = HiddenMarkov(2, output=output, initial_probs=START, transition_probs=MOVES, **arguments)
    y = [1.0, math.nan, 0.0, 1.0]
    total = sum(
        START[path[0]]
        * math.prod(MOVES[a][b] for a, b in itertools.pairwise(path))
        * math.prod(densities[k](v) for k, v in zip(path, y, strict=True) if not math.isnan(v))
        for path in itertools.product(range(2), repeat=4)
    )
    padded = torch.tensor([*y, 1e30])[None, :, None]
    log_z = model.exact_log_z(padded, lengths=torch.tensor([4]))
    assert log_z.item() == pytest.approx(math.log(total), abs=1e-5)
    log_z.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_impossible_observations_have_no_likelihood():
    model = HiddenMarkov(
        2,
        output="categorical",
        num_classes=3,
        initial_probs=[1.0, 0.0],
        transition_probs=[[0.5, 0.5], [0.0, 1.0]],
        emissions=CLASSES,
    )
    log_z = model.exact_log_z(torch.tensor([[[2], [0]], [[0], [2]]]))
    assert_close(log_z, torch.tensor([0.0, 0.2 * 0.5 * 0.4]).log())
    log_z[1].backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_hidden_states_start_apart_and_around_the_data():
    model = HiddenMarkov(3)
    model.initialize_from_data(torch.tensor([[[90.0], [110.0], [math.nan]]]))
    emission = model.output(model.emission_table)
    assert_close(emission.mean.flatten(), torch.tensor([90.0, 100.0, 110.0]))
    assert_close(emission.stddev.flatten(), torch.full((3,), 10.0))


def test_benchmark_follows_its_formula():
    x, y = NonlinearBenchmark().simulate(40_000, 4)
    before, t = x[:, :-1], torch.tensor([2.0, 3.0, 4.0])
    noise = x[:, 1:] - (before / 2 + 25 * before / (1 + before**2) + 8 * torch.cos(1.2 * t))
    for values, variance in (x[:, 0], 5), (noise, 10), (y - x**2 / 20, 1):
        assert_mean(values, 0.0)
        assert_mean(values**2, variance)


@pytest.mark.parametrize("noise", [[0.3, 0.6], [[0.3, 0.25], [0.25, 0.6]]])
def test_stationary_volatility_keeps_its_law(noise):
    mean, returns = torch.tensor([-1.0, 0.5]), torch.tensor([[0.5, -0.3], [-0.3, 2.0]])
    model = StochasticVolatility(
        2,
        mean=mean,
        persistence=[0.8, -0.4],
        transition_covariance=noise,
        emission_covariance=returns,
        stationary=True,
    )
    x, y = model.simulate(6000, 3)
    products = (x - mean)[..., None] * (x - mean)[..., None, :]
    assert_mean(products[:, 0] - products[:, 2], 0.0)
    assert_mean(products[:, 0, 0, 0], 0.3 / (1 - 0.8**2))
    shocks = y * (-x / 2).exp()
    assert_mean(shocks[..., None] * shocks[..., None, :], returns)


def test_volatility_likelihood_matches_quadrature():
    y, grid = [0.9, -0.2, 1.7], torch.linspace(-7, 7, 300).numpy()
    width = grid[1] - grid[0]
    moves = stats.norm(-0.3 + 0.7 * (grid[:, None] + 0.3), 0.5).pdf(grid) * width
    mass = stats.norm(-0.3, 0.5).pdf(grid) * width
    for value in y:
        mass = (mass * stats.norm(0, 0.8 * math.e ** (grid / 2)).pdf(value)) @ moves
    model = StochasticVolatility(
        mean=-0.3, persistence=0.7, transition_covariance=0.25, emission_covariance=0.64
    )
    log_z = torchsmc.SMC(model, num_particles=4)(repeat(torch.tensor(y)[:, None], 4000)).log_z
    assert_unbiased(log_z, math.log(mass.sum()))


def test_volatility_takes_its_scale_from_data_only_if_none_is_given():
    y = torch.tensor([[[0.02], [-0.02], [math.nan]]])
    for given, expected in (None, 0.02**2), (3.0, 3.0):
        model = StochasticVolatility(emission_covariance=given)
        model.initialize_from_data(y)
        assert model.emission_covariance.matrix().item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: StochasticVolatility(persistence=1.0), "between -1 and 1"),
        (lambda: StochasticVolatility(3, mean=[0.0, 1.0]), r"mean must have the shape \[3\]"),
        (lambda: NonlinearBenchmark(emission_variance=0.0), "emission_variance must be positive"),
        (lambda: HiddenMarkov(2, transition_probs=[[0.9, 0.3], [0.1, 0.7]]), "sum to 1 by row"),
        (lambda: HiddenMarkov(3, emissions=[0.0, 1.0]), r"emissions must have the shape \[3, 1\]"),
        (lambda: HiddenMarkov(output="categorical"), "num_classes"),
        (lambda: HiddenMarkov(output="binomial"), "Unknown output"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
