import math

import pytest
import torch
from torch.distributions import Bernoulli, Exponential, Normal, Uniform

from tests.oracles import Scalar, Y, assert_mean
from torchsmc import NumericalError
from torchsmc.inference import program_smc


def check(program, exact_z, exact_mean, num_runs=24, num_particles=40):
    runs = [program_smc(program, num_particles=num_particles) for _ in range(num_runs)]
    ratios = torch.stack([run.log_z for run in runs]).exp() / exact_z
    assert_mean(ratios, 1.0)
    misses = torch.stack([run.mean() for run in runs]) - exact_mean
    assert_mean(ratios * misses, 0.0, precision=0.06)


def test_a_state_space_model_written_as_a_program():
    def program(sample, observe):
        x = sample(Normal(0.3, 1.2), proposal=Normal(0.7, 1.0))
        observe(Normal(0.6 * x, 0.9), Y[0])
        for y in Y[1:3]:
            x *= 0.8  # In place, which must not reach the stored draw.
            x = sample(Normal(x, 0.7))
            observe(Normal(0.6 * x, 0.9), y)
        return x

    check(program, Scalar().exact(Y[:3]).exp().item(), Scalar().posterior(Y[:3])[0][-1])


def test_recursion_with_a_random_number_of_draws_and_observations():
    def program(sample, observe):
        if sample(Bernoulli(0.4)):
            return 0
        observe(Bernoulli(0.7), 1)
        return 1 + program(sample, observe)

    # A depth of k has the mass 0.4 · 0.42ᵏ.
    check(program, 0.4 / 0.58, 0.42 / 0.58, num_particles=80)


def test_an_impossible_run_goes_no_further():
    def program(sample, observe):
        width = sample(Uniform(0.0, 4.0))
        observe(Uniform(0.0, width), 1.5)
        return math.sqrt(width - 1.5) ** 2

    z = math.log(4 / 1.5) / 4
    check(program, z, 2.5 / 4 / z - 1.5)


def test_particles_are_resampled_at_each_observation():
    def program(sample, observe):
        tosses = []
        for _ in range(12):
            tosses.append(sample(Bernoulli(0.5)))
            observe(Bernoulli(tosses[-1]), 1)
        return sum(tosses)

    assert program_smc(program, num_particles=20).mean() == pytest.approx(12)


@pytest.mark.parametrize(
    ("program", "error", "message"),
    [
        (lambda _, observe: observe(Normal(torch.rand(()), 1.0), 3.0), ValueError, "another way"),
        (lambda _, observe: observe(Normal(0.0, -1.0), 0.0), NumericalError, "observation 0"),
        (lambda sample, _: sample(Bernoulli(1.5)), NumericalError, "draw 0"),
        (lambda _, observe: observe(Exponential(torch.ones(3)), [[1.0]] * 3), ValueError, "shape"),
        (lambda _, observe: observe(1.0, Normal(0.0, 1.0)), (TypeError,), "distribution first"),
    ],
)
def test_faulty_programs(program, error, message):
    with pytest.raises(error, match=message):
        program_smc(program, num_particles=4)


def test_ctrl_c_returns_the_observations_reached():
    def program(sample, observe):
        observe(Bernoulli(0.3), 1)
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        out = program_smc(program, num_particles=3)
    assert out.interrupted and out.log_z.exp().item() == pytest.approx(0.3)
