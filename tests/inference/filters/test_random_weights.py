import math

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.oracles import Ahead, Shifted, assert_mean, assert_unbiased, repeat
from torchsmc.inference import random_weight_smc
from torchsmc.models import Diffusion, SineDiffusion

Y = torch.tensor([0.6, 1.9, math.nan, 2.4])
GAPS = torch.tensor([0.0, 0.8, 0.4, 1.3])
GRID = torch.linspace(-7, 9, 321, dtype=torch.float64)


def spread(masses, gap, strength=1.4):
    """Solve the forward equation on a grid, as a chain that hops between neighbours."""
    width = GRID[1] - GRID[0]
    drift = strength * GRID.sin() / (2 * width)
    hops = (0.5 / width**2 + drift)[:-1].diag(1) + (0.5 / width**2 - drift)[1:].diag(-1)
    return masses @ torch.matrix_exp(gap * (hops - hops.sum(1).diag()))


def start():
    return Normal(0.0, 1.0).log_prob(GRID).softmax(0)


@pytest.fixture(scope="module")
def exact():
    masses = start()
    for y, gap in zip(Y, GAPS, strict=True):
        masses = spread(masses, gap) if gap else masses
        masses = masses if y.isnan() else masses * Normal(GRID, 0.7).log_prob(y).exp()
    return masses.sum().log(), masses @ GRID / masses.sum()


@pytest.mark.parametrize(
    ("parts", "oversampling"),
    [({}, 1.0), ({}, 3.0), ({"proposal": Shifted(), "twist": Ahead()}, 2.0)],
)
@torch.no_grad()
def test_against_the_forward_equation(exact, parts, oversampling):
    smc = torchsmc.SMC(SineDiffusion(strength=1.4, noise=0.7), num_particles=4, **parts)
    y, gaps = repeat(Y, 25_000), repeat(GAPS, 25_000)
    out = random_weight_smc(smc, y, inputs=gaps, oversampling=oversampling)
    assert_unbiased(out.log_z, exact[0])
    weights = (out.log_z[:, None] + out.log_weights - exact[0]).exp()
    assert_mean((weights * out.particles).sum(1), exact[1])


def test_simulation_is_exact():
    x, _ = SineDiffusion(strength=1.4).simulate(20_000, 2, inputs=torch.full((20_000, 2), 1.7))
    masses = spread(start(), 1.7)
    assert_mean(x[:, 1].cos(), masses @ GRID.cos())
    assert_mean(x[:, 1].square(), masses @ GRID.square())


class Repelling(Diffusion):
    """Drift tanh(x), whose φ is 1/2 everywhere."""

    def __init__(self, limits):
        super().__init__()
        self.limits = limits

    def potential(self, x):
        return x.cosh().log()

    def bounds(self):
        return self.limits

    def initial(self):
        return Normal(0.0, 1.0)

    def emission(self, x, step):
        return Normal(x, 0.7)


@pytest.mark.parametrize("limits", [(0.5, 0.5), (-0.2, 0.9)])
def test_a_diffusion_with_a_known_density_and_unit_gaps(limits):
    a, b = GRID[:, None], GRID
    joint = Normal(0.0, 1.0).log_prob(a) + Normal(a, 1.0).log_prob(b) - 0.5
    joint = joint + (b.cosh() / a.cosh()).log()
    joint = joint + Normal(a, 0.7).log_prob(Y[0]) + Normal(b, 0.7).log_prob(Y[1])
    out = random_weight_smc(torchsmc.SMC(Repelling(limits), num_particles=4), repeat(Y[:2], 4000))
    assert_unbiased(out.log_z, joint.logsumexp((0, 1)) + 2 * math.log(0.05))


def test_the_gradient_is_that_of_the_estimate_and_padding_has_no_effect():
    smc = torchsmc.SMC(SineDiffusion(), num_particles=8, ess_threshold=0).double()
    smc.model.bounds = lambda: (-1.0, 1.0)  # The Poisson times must not move with the parameter.

    def log_z(strength, padding=0.0):
        torch.manual_seed(1)
        smc.model.strength.data.fill_(strength)
        y, gaps = repeat(Y, 2).double(), torch.stack([GAPS, GAPS.where(GAPS < 1, padding)])
        return random_weight_smc(smc, y, inputs=gaps, lengths=torch.tensor([4, 3])).log_z.sum()

    (gradient,) = torch.autograd.grad(log_z(1.0), smc.model.strength)
    assert gradient.item() == pytest.approx((log_z(1 + 1e-6) - log_z(1 - 1e-6)).item() / 2e-6)
    assert log_z(1.0, math.nan) == log_z(1.0)


def test_a_sequence_of_one_step_beside_a_longer_one():
    smc = torchsmc.SMC(SineDiffusion(noise=0.7), num_particles=4)
    lengths = torch.tensor([2] + [1] * 999)
    out = random_weight_smc(smc, repeat(Y, 1000), inputs=repeat(GAPS, 1000), lengths=lengths)
    assert_unbiased(out.log_z[1:], Normal(0.0, 1.49**0.5).log_prob(Y[0]))


def test_false_bounds_raise_instead_of_being_clipped():
    smc = torchsmc.SMC(Repelling((0.0, 0.4)), num_particles=32)
    with pytest.raises(ValueError, match=r"outside Repelling.bounds"):
        random_weight_smc(smc, Y[None])


def test_bad_gaps_and_the_plain_layer_are_refused():
    smc = torchsmc.SMC(SineDiffusion(), proposal=None, num_particles=4)
    with pytest.raises(ValueError, match="positive time gap"):
        random_weight_smc(smc, Y[None], inputs=-GAPS[None])
    with pytest.raises(TypeError, match="random_weight_smc"):
        smc(Y[None])


def test_the_marginal_rule_gives_way_to_the_other_consistent_one():
    def gradient(rule):
        torch.manual_seed(1)
        smc = torchsmc.SMC(SineDiffusion(), num_particles=8, gradient=rule, ess_threshold=1)
        log_z = random_weight_smc(smc, torch.tensor([[1.0, 2.0, 1.5, 0.5]])).log_z
        return torch.autograd.grad(log_z, smc.model.strength)[0]

    with pytest.warns(UserWarning, match="uses 'stop_gradient'"):
        assert gradient("marginal") == gradient("stop_gradient") != gradient("pathwise")
