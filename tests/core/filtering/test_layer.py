"""Shapes, dtypes, bad input and faults."""

import copy
import math
import subprocess
import sys

import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsmc
from tests.oracles import Scalar, Shifted, Y, assert_unbiased, repeat


def model_with(**methods):
    return type("Mine", (Scalar,), methods)()


class Shaped(torchsmc.StateSpaceModel):
    def __init__(self, shape):
        super().__init__()
        self.shape = shape

    def around(self, mean):
        return td.Independent(td.Normal(mean, 0.7), len(self.shape))

    def initial(self):
        return self.around(torch.zeros(self.shape))

    def transition(self, x, step):
        return self.around(0.5 * x)

    def emission(self, x, step):
        return self.around(x)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 3, 3), (2, 3, 4), (1, 4, 2)])
def test_shapes(shape, sizes):
    batch_size, num_particles, num_steps = sizes
    model = Shaped(shape)
    x, y = model.simulate(batch_size, num_steps)
    out = torchsmc.SMC(model, num_particles=num_particles)(y, history=True)
    assert x.shape == y.shape == (batch_size, num_steps, *shape)
    assert out.log_z.shape == (batch_size,)
    assert out.log_z_steps.shape == out.ess.shape == (batch_size, num_steps)
    assert out.particles.shape == (batch_size, num_particles, *shape)
    assert out.trajectories().shape == (batch_size, num_particles, num_steps, *shape)
    assert out.filtering_quantiles([0.1, 0.9]).shape == (2, *y.shape)
    torch.testing.assert_close(out.log_weights.exp().sum(1), torch.ones(batch_size))


def test_a_covariance_for_each_particle():
    def emission(self, x, step):
        return td.MultivariateNormal(torch.zeros(2), torch.eye(2) + x[..., None, None] ** 2)

    y = torch.tensor([[[0.5, -1.0]]])
    out = torchsmc.SMC(model_with(emission=emission), num_particles=3)(y)
    densities = [
        stats.multivariate_normal(cov=torch.eye(2) + x**2).pdf(y[0, 0]) for x in out.particles[0]
    ]
    assert out.log_z.exp().item() == pytest.approx(sum(densities) / 3, rel=1e-5)


def test_python_numbers_follow_the_dtype_of_the_data():
    model = model_with(emission=lambda self, x, step: td.Normal(0.1, 0.3))
    out = torchsmc.SMC(model, num_particles=3)(Y[None].double())
    assert out.particles.dtype == out.log_z.dtype == torch.float64
    assert out.log_z.item() == pytest.approx(
        stats.norm(0.1, 0.3).logpdf(Y.double()).sum(), rel=1e-14
    )
    assert torch.get_default_dtype() == torch.float32


def test_weights_stay_wide_under_autocast_and_half_precision():
    layer = torch.nn.Linear(1, 1)
    model = model_with(emission=lambda self, x, step: td.Normal(layer(x[..., None])[..., 0], 1.0))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torchsmc.SMC(model, num_particles=4)(Y[None]).log_weights.dtype == torch.float32
    out = torchsmc.SMC(Scalar(), num_particles=4)(Y[None].bfloat16())
    assert (out.particles.dtype, out.log_z.dtype) == (torch.bfloat16, torch.float32)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"initial": lambda s: td.Normal(torch.zeros(3), 1)}, r"initial.*\(3,\).*Independent"),
        ({"transition": lambda s, x, t: td.Normal(x[0], 1)}, r"transition.*\(3,\).*\(3, 3\)"),
        ({"emission": lambda s, x, t: td.Normal(x[..., None], 1)}, r"emission.*\(3, 3, 1\)"),
        (
            {"emission": lambda s, x, t: td.Independent(td.Normal(x, 1), 2)},
            r"emission returned event_shape \(3, 3\).*must be \(\)",
        ),
        ({"transition": lambda s, x, t: [x]}, "transition must return a torch.distributions"),
        ({"emission": lambda s, x, t: x}, "emission must return a torch.distributions"),
    ],
)
def test_a_wrong_shape_names_the_method(methods, message):
    with pytest.raises((ValueError, TypeError), match=f"Mine.{message}"):
        torchsmc.SMC(model_with(**methods), num_particles=3)(torch.zeros(3, 3))


def test_a_twist_of_the_wrong_shape_is_refused():
    class Flat(torchsmc.Twist):
        def forward(self, past, step):
            return past.sum(0)

    with pytest.raises(ValueError, match=r"Flat.forward returned shape \(3,\)"):
        torchsmc.SMC(Scalar(), twist=Flat(), num_particles=3)(torch.zeros(3, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y}, r"y\[None\]"),
        ({"y": [[1.0]]}, "y must be a tensor"),
        ({"lengths": torch.tensor([6])}, "between 1 and T = 5"),
        ({"lengths": torch.tensor([0])}, "between 1 and T = 5"),
        ({"lengths": torch.tensor([2.0])}, "lengths must be integers"),
        ({"inputs": torch.zeros(1, 4)}, "inputs must be"),
        ({"inputs": Y[None].log()}, "inputs hold NaN at step 1 of sequence 0"),
        ({"mask": torch.ones(1, 5)}, "boolean"),
        ({"mask": torch.ones(5).bool()}, "mask must have the shape"),
        ({"state": 3}, "state must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchsmc.SMC(Scalar(), num_particles=3)(**{"y": Y[None], **arguments})


@pytest.mark.parametrize(
    "option",
    [
        {"num_particles": 0},
        {"num_particles": 2.5},
        {"ess_threshold": 2},
        {"resampler": "sytematic"},
        {"gradient": "exact"},
        {"truncate": 0},
        {"proposal": Shifted},
    ],
)
def test_bad_settings(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        torchsmc.SMC(Scalar(), **{"num_particles": 3, **option})


def poison(step):
    """NaN at step 3 of sequence 1."""
    return torch.where((step.t == 3) & (torch.arange(2)[:, None] == 1), math.nan, 0.0)


@pytest.mark.parametrize("proposal", [None, Shifted()])
@pytest.mark.parametrize(
    "methods",
    [
        {"transition": lambda self, x, step: td.Normal(x + poison(step), 1.0)},
        {"emission": lambda self, x, step: td.Normal(x + poison(step), 1.0)},
        {"emission": lambda self, x, step: td.Uniform(x + poison(step) - 9, x + 9)},
        {"emission": lambda self, x, step: td.Bernoulli(0.5 + poison(step).isnan())},
    ],
)
def test_nan_names_the_method_the_step_and_the_sequence(methods, proposal):
    smc = torchsmc.SMC(model_with(**methods), proposal=proposal, num_particles=4)
    message = f"Mine.{next(iter(methods))} gave NaN.* at step 3 of sequence 1"
    with pytest.raises(torchsmc.NumericalError, match=message):
        smc(torch.ones(2, 5))


def test_nan_logits_are_not_drawn_from_silently():
    model = model_with(
        initial=lambda self: td.Categorical(torch.ones(2)),
        transition=lambda self, x, step: td.Categorical(logits=poison(step)[..., None] * Y[:2]),
    )
    with pytest.raises(torchsmc.NumericalError, match=r"transition.* step 3 of sequence 1"):
        torchsmc.SMC(model, num_particles=4)(torch.ones(2, 5))


def test_a_partly_missing_row_needs_marginals():
    model = model_with(emission=lambda self, x, step: td.Dirichlet(torch.ones(3)))
    smc, y = torchsmc.SMC(model, num_particles=2), torch.full((1, 2, 3), 1 / 3)
    y[0, 1] = math.nan
    assert smc(y).log_z.item() == pytest.approx(math.log(2))
    y[0, 1, 0] = 0.2
    with pytest.raises(ValueError, match="Step 1 of sequence 0 is partly missing"):
        smc(y)


@pytest.mark.parametrize("gradient", ["pathwise", "stop_gradient"])
@pytest.mark.parametrize(
    ("emission", "impossible"),
    [
        (lambda self, x, step: td.Normal(x, self.c), 1e30),
        (lambda self, x, step: td.Normal(x, self.c), math.inf),
        (lambda self, x, step: td.Uniform(x - 20 * self.c, x + 9), 100.0),
        (lambda self, x, step: td.Exponential((self.c * x).exp()), -1.0),
    ],
)
def test_a_sequence_with_no_weight_leaves_the_others_alone(emission, impossible, gradient):
    smc = torchsmc.SMC(model_with(emission=emission), num_particles=6, gradient=gradient)

    def run(value):
        torch.manual_seed(1)
        y = repeat(Y.abs(), 3).clone()
        y[1, 2] = value
        out = smc(y)
        return out, torch.autograd.grad(out.log_z[[0, 2]].sum(), list(smc.parameters()))

    (healthy, expected), (out, found) = run(1.0), run(impossible)
    assert out.log_z[1] == -math.inf and out.ess[1, 2] == 0
    assert torch.equal(out.log_z[[0, 2]], healthy.log_z[[0, 2]])
    torch.testing.assert_close(found, expected)


def test_a_proposal_may_leave_the_support_of_the_prior():
    class Wide(torchsmc.Proposal):
        def forward(self, prior, past, step):
            return td.Normal(1.0, 1.5)

    model = model_with(
        initial=lambda self: td.Exponential(1.5), emission=lambda self, x, step: td.Poisson(x)
    )
    out = torchsmc.SMC(model, proposal=Wide(), num_particles=4)(torch.full((20_000, 1), 2))
    assert_unbiased(out.log_z, math.log(1.5 / 2.5**3))


def test_a_call_changes_neither_the_layer_nor_torch():
    smc = torchsmc.SMC(Scalar(), num_particles=3)
    td.Distribution.set_default_validate_args(True)
    before = dict(vars(smc))
    out = smc(Y[None])
    assert vars(smc) == before and copy.deepcopy(smc).num_particles == 3
    with pytest.raises(AttributeError):
        out.log_z = 0
    with pytest.raises(ValueError, match="scale"):
        td.Normal(0.0, -1.0)
    with pytest.raises(ValueError, match="history=True"):
        out.trajectories()


def test_importing_loads_only_torch():
    program = (
        "import sys, torch; seed = torch.get_rng_state(); import torchsmc\n"
        "heavy = {'pytorch_lightning', 'hydra', 'pandas', 'matplotlib', 'torch._dynamo'}\n"
        "assert not heavy & set(sys.modules) and torch.equal(seed, torch.get_rng_state())"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
