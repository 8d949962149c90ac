"""The soft, transport and marginal rules, and what all the optional rules share."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal, Uniform

import torchsmc
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from torchsmc.gradients import Soft, Transport

pytestmark = pytest.mark.filterwarnings("ignore:gradient=.score. is unbiased but")

RULES = ["score", "soft", "transport", "marginal"]


class Boxed(Scalar):
    """Moves and observations with bounded support, so that particles and sequences can die."""

    def initial(self):
        return Uniform(-1.0, 1.0)

    def transition(self, x, step):
        return Uniform(x - 1, x + 1)

    def emission(self, x, step):
        return Uniform(x - 2 * self.a, x + 2 * self.a)


class Grid(torchsmc.SequenceModel):
    """A state of shape (2, 3), and a memory with an entry that all particles share."""

    def __init__(self):
        super().__init__()
        self.decay = nn.Parameter(torch.tensor(0.6))

    def initial_memory(self, step):
        return {"sum": torch.zeros(1, 1, 2, 3), "clock": torch.zeros(1, 1)}

    def prior(self, memory, step):
        return Independent(Normal(self.decay * memory["sum"], 0.7), 2)

    def likelihood(self, x, memory, step):
        return Normal(x.mean((-1, -2)) + memory["clock"], 0.9)

    def update(self, x, y, memory, step):
        return {"sum": memory["sum"] / 2 + x, "clock": memory["clock"] + 0.1}


def run(model, y, lengths=None, **options):
    """log Ẑ and the gradient of its finite entries, under a fixed seed."""
    torch.manual_seed(0)
    log_z = torchsmc.SMC(model, **{"num_particles": 5} | options)(y, lengths=lengths).log_z
    gradients = torch.autograd.grad(
        log_z[log_z.isfinite()].sum(), list(model.parameters()), materialize_grads=True
    )
    return log_z.detach(), torch.stack(gradients)


@pytest.mark.parametrize("gradient", ["soft", "marginal"])
@pytest.mark.parametrize("threshold", [0.7, 1])
@pytest.mark.parametrize("guided", [False, True])
def test_z_stays_unbiased(gradient, threshold, guided):
    parts = {"proposal": Shifted(), "twist": Ahead()} if guided else {}
    model, y = Scalar(), Y.index_fill(0, torch.tensor(2), math.nan)
    smc = torchsmc.SMC(model, num_particles=4, ess_threshold=threshold, gradient=gradient, **parts)
    with torch.no_grad():
        assert_unbiased(smc(repeat(y, 20_000)).log_z, model.exact(y))


@pytest.mark.parametrize("gradient", RULES)
def test_without_resampling_every_rule_is_pathwise(gradient):
    options = {"proposal": Shifted(), "twist": Ahead(), "ess_threshold": 0}
    found = run(Scalar(), repeat(Y, 3), gradient=gradient, **options)
    torch.testing.assert_close(found, run(Scalar(), repeat(Y, 3), **options))


@pytest.mark.parametrize("gradient", RULES)
def test_padding_and_recomputing_change_nothing(gradient):
    lengths, options = torch.tensor([5, 2, 1, 4]), {"gradient": gradient, "ess_threshold": 0.8}
    padding = torch.arange(5) >= lengths[:, None]
    plain = run(Scalar(), repeat(Y, 4).masked_fill(padding, 0), lengths, **options)
    other = run(
        Scalar(), repeat(Y, 4).masked_fill(padding, 1e30), lengths, recompute=True, **options
    )
    assert plain[1].isfinite().all()
    torch.testing.assert_close(other, plain)


@pytest.mark.parametrize("gradient", [*RULES, Soft(alpha=1)])
@pytest.mark.parametrize("size", [1, 8])
def test_dead_particles_and_sequences_leave_gradients_finite(gradient, size):
    y = torch.tensor([[0.1, 0.9, 1.3, 0.4]] * 15 + [[0.1, 50.0, 0.2, 0.3]])
    log_z, gradients = run(Boxed(), y, gradient=gradient, ess_threshold=0.9, num_particles=size)
    assert log_z[-1] == -math.inf and log_z.isfinite().any()
    assert gradients.isfinite().all() and gradients[0] != 0


def test_soft_weights_by_hand():
    class Still(torchsmc.FeynmanKac):
        def start(self, step):
            return torch.arange(3)[None], torch.tensor([[0.1, 0.2, 0.7]]).log()

        def extend(self, x, step):
            return x, torch.zeros(1, 1)

    out = torchsmc.sweep(
        Still(), num_steps=2, num_particles=3, ess_threshold=1, gradient=Soft(alpha=0.4)
    )
    weights = torch.tensor([0.1 / 0.24, 0.2 / 0.28, 0.7 / 0.48])[out.particles] / 3
    torch.testing.assert_close((out.log_weights + out.log_z_steps[:, 1:]).exp(), weights)


def transported(x, weights, rule):
    class Still(torchsmc.FeynmanKac):
        def start(self, step):
            return x[None], weights.log()[None]

        def extend(self, x, step):
            return x, torch.zeros(1, 1)

    out = torchsmc.sweep(Still(), num_steps=2, num_particles=len(x), ess_threshold=1, gradient=rule)
    return out.particles[0], out.log_weights[0].exp()


def test_transport_tends_to_the_monotone_map():
    x, weights = torch.tensor([0.0, 1.0, 3.0]), torch.tensor([0.1, 0.2, 0.7])
    moved, new_weights = transported(x, weights, Transport(epsilon=0.03, num_iterations=500))
    # The lowest third of the mass is 0.1 at 0, 0.2 at 1 and 1/30 at 3.
    torch.testing.assert_close(moved, torch.tensor([0.9, 3.0, 3.0]), atol=1e-3, rtol=0)
    torch.testing.assert_close(new_weights, torch.full((3,), 1 / 3), atol=1e-3, rtol=0)


def test_transport_keeps_the_mean_before_it_converges_and_ignores_units():
    x, weights = torch.randn(7, 2), torch.rand(7).pow(4)
    weights, rule = weights / weights.sum(), Transport(num_iterations=1)
    moved, new_weights = transported(x, weights, rule)
    torch.testing.assert_close(new_weights @ moved, weights @ x)
    units = torch.tensor([1e-6, 1e4])
    torch.testing.assert_close(transported(x * units, weights, rule)[0] / units, moved)


def test_transport_gradient_matches_finite_differences():
    def at(decay):
        model = Grid().double()
        model.decay.data.fill_(decay)
        return run(model, repeat(Y.double(), 2), gradient="transport", ess_threshold=1)

    slope = (at(0.6 + 1e-6)[0] - at(0.6 - 1e-6)[0]).sum() / 2e-6
    torch.testing.assert_close(at(0.6)[1][0], slope, rtol=1e-5, atol=1e-7)


def test_transport_refuses_discrete_states_also_when_they_are_floats():
    class Coin(Scalar):
        def transition(self, x, step):
            return Bernoulli(logits=x)

    for model in Hidden(), Coin():
        with torch.no_grad(), pytest.raises(ValueError, match="must be continuous"):
            torchsmc.SMC(model, num_particles=4, gradient="transport")(Y[None])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Scalar(), {"ess_threshold": 1}),
        (Scalar(), {"ess_threshold": 0.7, "proposal": Shifted(), "twist": Ahead()}),
        (Hidden(), {"ess_threshold": 0.8}),
    ],
)
def test_marginal_gradient_of_z_is_unbiased(model, options):
    def flat_gradient(value):
        gradients = torch.autograd.grad(value, list(model.parameters()))
        return torch.cat([gradient.flatten() for gradient in gradients])

    smc, exact = (
        torchsmc.SMC(model, num_particles=4, gradient="marginal", **options),
        model.exact(Y),
    )
    ratios = ((smc(repeat(Y, 1000)).log_z - exact.detach()).exp().mean() for _ in range(20))
    estimates = torch.stack([flat_gradient(ratio) for ratio in ratios])
    assert estimates.std(0).max() < 0.1
    assert_mean(estimates, flat_gradient(exact))


def test_marginal_filter_keeps_states_that_only_another_ancestor_allows():
    class Wide(torchsmc.Proposal):
        def forward(self, prior, past, step):
            return Normal(prior.mean, 1.0)

    y = torch.tensor([math.nan, math.nan, 1.6])
    smc = torchsmc.SMC(Boxed(), proposal=Wide(), num_particles=4, gradient="marginal")
    smc.ess_threshold = 1
    # The last state is a sum of three uniforms, and fits the observation when it is positive.
    with torch.no_grad():
        assert_unbiased(smc(repeat(y, 20_000)).log_z, math.log(0.5 / 3.2))


def test_marginal_filter_refuses_what_it_cannot_do():
    with pytest.raises(TypeError, match="needs a StateSpaceModel"):
        run(Grid(), Y[None], gradient="marginal")
    with pytest.raises(ValueError, match="through SMC"):
        torchsmc.sweep(torchsmc.FeynmanKac(), num_steps=1, num_particles=2, gradient="marginal")
    smc = torchsmc.SMC(Scalar(), proposal=Shifted(), num_particles=4, gradient="marginal")
    with pytest.raises(ValueError, match="no ancestors"):
        smc(Y[None], history=True).trajectories()
    smc.proposal.dropout = nn.Dropout(0.1)
    with pytest.raises(ValueError, match="dropout"):
        smc(Y[None])


@pytest.mark.parametrize(
    ("rule", "option", "value"),
    [(Soft, "alpha", 1.5), (Transport, "epsilon", 0), (Transport, "num_iterations", 0.5)],
)
def test_bad_options_are_named(rule, option, value):
    with pytest.raises(ValueError, match=option):
        rule(**{option: value})


def test_marginal_filter_refuses_a_transition_with_noise_of_its_own():
    class Jittered(Scalar):
        def transition(self, x, step):
            return super().transition(x + step.noise.normal(step.shape), step)

    with pytest.raises(ValueError, match="other noise"):
        run(Jittered(), Y[None], gradient="marginal")
