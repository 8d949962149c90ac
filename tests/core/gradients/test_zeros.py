"""What has no weight adds exactly nothing to a gradient, and what is left out is said."""

import math
from functools import partial

import pytest
import torch
from torch import distributions as td
from torch import tensor

import torchsmc
from tests.oracles import Hidden, Scalar, Y, repeat
from tests.written import model

WAYS = pytest.mark.parametrize("way", ["eager", "recompute"])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gradient(written, source, y, way="eager", *, loss=lambda out: out.log_z.sum(), **arguments):
    torch.manual_seed(5)
    smc = torchsmc.SMC(
        written, num_particles=32, gradient="stop_gradient", recompute=way == "recompute"
    )
    return torch.autograd.grad(loss(smc(y, **arguments)), source)[0]


@WAYS
@pytest.mark.parametrize(
    "emission",
    [
        lambda mean: td.Poisson(mean),
        lambda mean: td.Poisson(mean.log().exp()),
        lambda mean: td.Poisson(mean.sqrt().square()),
        lambda mean: td.NegativeBinomial(4.0, logits=(mean / 4).log()),
    ],
)
def test_extinct_particles(emission, way):
    rho = tensor(1.3, requires_grad=True)

    def outbreak(floor):
        return model(
            initial=lambda: td.Binomial(3.0, 0.5),
            transition=lambda x, step: td.Binomial(x, 0.8),
            emission=lambda x, step: emission(rho * (x + floor)),
        )

    y = tensor([[2, 1, 1]])
    torch.testing.assert_close(
        gradient(outbreak(0), rho, y, way), gradient(outbreak(1e-20), rho, y)
    )


def test_a_count_of_zero_from_a_mean_of_zero():
    rho = tensor(1.3, requires_grad=True)
    means = model(emission=lambda x, s: td.NegativeBinomial(4.0, logits=(rho * s.inputs / 4).log()))
    found = gradient(means, rho, tensor([[0, 0]]), inputs=tensor([[0.0, 2.0]]))
    assert found.item() == pytest.approx(-4 * 2 / (4 + 2 * 1.3))


@WAYS
@pytest.mark.parametrize(
    "emission",
    [
        lambda x, q, u: td.Normal(x, (q * u).sqrt()),
        lambda x, q, u: td.Normal(x + (q * u).sqrt(), 1.0),
        lambda x, q, u: td.Gamma(q * u, x.exp()),
        lambda x, q, u: td.Poisson((x + q * u.log()).exp()),
        lambda x, q, u: td.Normal((torch.stack([x, x / u], -1) @ q.expand(2, 1))[..., 0], 9.0),
    ],
)
def test_a_missing_step_may_have_inputs_of_zero(emission, way):
    q = tensor(0.7, requires_grad=True)
    written = model(
        transition=lambda x, s: td.Normal(x, q), emission=lambda x, s: emission(x, q, s.inputs)
    )
    y = tensor([[1.0, math.nan, 3.0], [2.0, 2.0, 1.0]])
    found, expected = (
        gradient(written, q, y, way, inputs=tensor([[2.0, filler, 2.0], [1, 1, 1]]))
        for filler in (0, 1)
    )
    torch.testing.assert_close(found, expected)


@WAYS
def test_a_particle_without_weight_may_turn_to_nan(way):
    q = tensor(0.7, requires_grad=True)

    def walk(guard):
        return model(
            initial=lambda: td.Normal(1.0, 1.0),
            transition=lambda x, step: td.Normal(x, (q * guard(x)).sqrt()),
            emission=lambda x, step: td.Poisson(q * x.clamp(min=0)),
        )

    y = tensor([[1, 2, 1]])
    found, expected = (gradient(walk(guard), q, y, way) for guard in (lambda x: x, torch.abs))
    torch.testing.assert_close(found, expected)


@WAYS
def test_padding_and_sequences_that_the_loss_leaves_out(way):
    q = tensor(0.7, requires_grad=True)
    written = model(transition=lambda x, s: td.Normal(x, (q * (s.inputs - s.t)).sqrt()))

    def slope(end, **arguments):
        return gradient(
            written, q, repeat(Y, 2), way, inputs=tensor([[9.0], [end]]).expand(2, 5), **arguments
        )

    short = {"lengths": tensor([5, 2])}
    assert slope(2.5, **short).isfinite()
    first = {"loss": lambda out: out.log_z[0]}
    torch.testing.assert_close(slope(4.0, **first), slope(9.0, **first))


@WAYS
def test_the_steps_of_a_record_that_the_loss_leaves_out(way):
    q = tensor(4.0, requires_grad=True)

    def emission(x, step):
        step.record("root", (q * step.inputs).sqrt()[:, 0])
        return td.Normal(x, 1.0)

    arguments = {"inputs": tensor([[1.0, 0.0]]), "loss": lambda out: out.records["root"][0, 0]}
    assert gradient(model(emission=emission), q, torch.ones(1, 2), way, **arguments) == 0.25


@WAYS
def test_a_gradient_that_is_not_finite_is_traced_to_its_source(way):
    q = tensor(0.0, requires_grad=True)
    kinked = model(transition=lambda x, step: td.Normal(x + (q + (step.t - 2).abs()).sqrt(), 1.0))
    with pytest.warns(
        RuntimeWarning, match="Written.transition at step 2, in the derivative of sqrt"
    ):
        assert not gradient(kinked, q, Y[None], way).isfinite()


SUMMARIES = [
    lambda out: out.filtering_mean(lambda x: x.float()),
    lambda out: out.log_weights,
    lambda out: out.state.log_weights,
]


@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("rule", ["pathwise", "soft", "score"])
def test_a_summary_refuses_a_gradient_that_would_lack_the_draws(rule, summary):
    hidden = Hidden()
    smc = torchsmc.SMC(hidden, num_particles=8, gradient=rule, resampler="multinomial")
    loss = summary(smc(Y[None], history=True)).sum()
    with pytest.raises(RuntimeError, match="stop_gradient"):
        torch.autograd.grad(loss, hidden.logits)


def test_the_score_rule_and_quantiles_warn_of_what_they_leave_out():
    smc = torchsmc.SMC(
        Scalar(), num_particles=8, gradient="score", resampler="multinomial", ess_threshold=1
    )
    with pytest.warns(UserWarning, match="adds its terms to log_z alone"):
        smc(Y[None], history=True).filtering_mean().sum().backward()
    smc.gradient = "stop_gradient"
    with pytest.warns(UserWarning, match="gradient of a quantile"):
        smc(Y[None], history=True).filtering_quantiles([0.5]).sum().backward()


def test_a_family_without_a_density_filters_but_gives_no_gradient():
    class Opaque(td.Distribution):
        def __init__(self, loc):
            self.loc = loc
            super().__init__(loc.shape, validate_args=False)

        def sample(self, shape=()):
            return self.loc.detach() + torch.randn_like(self.loc)

    a, c = (tensor(0.9, requires_grad=True) for _ in range(2))
    written = model(
        transition=lambda x, s: Opaque(a * x), emission=lambda x, s: td.Normal(c * x, 1.0)
    )
    assert gradient(written, c, Y[None]).isfinite()
    with pytest.raises(RuntimeError, match="Opaque has neither rsample nor log_prob"):
        gradient(written, a, Y[None])


def test_recomputing_sees_the_modules_as_they_were_at_the_call():
    def slopes(recompute):
        torch.manual_seed(2)
        smc = torchsmc.SMC(Scalar(), num_particles=16, recompute=recompute)
        loss = sum(
            torch.func.functional_call(smc, {"model.a": smc.model.a * factor}, (Y[None],)).log_z
            for factor in (0.5, -1.0)
        )
        loss = loss + torch.func.functional_call(smc, {"model.c": tensor(2.0)}, (Y[None],)).log_z
        return torch.autograd.grad(loss, list(smc.parameters()))

    torch.testing.assert_close(slopes(True), slopes(False))


def test_recomputing_refuses_a_step_that_has_changed():
    a, shift = tensor(0.9, requires_grad=True), [0.0]
    written = model(transition=lambda x, step: td.Normal(a * x + shift[0], 1.0))
    log_z = torchsmc.SMC(written, num_particles=8, recompute=True)(Y[None]).log_z
    shift[0] = 1.0
    with pytest.raises(RuntimeError, match="got other weights"):
        log_z.backward()


@pytest.mark.parametrize(
    "loss", [lambda out: out.log_z, lambda out: out.filtering_mean().square().sum((1, 2))]
)
def test_transport_stays_as_moderate_as_the_stop_gradient_on_a_long_sequence(loss):
    scale = torch.full((8, 1, 1), 0.15, requires_grad=True)
    walk = model(
        initial=lambda: td.Independent(td.Normal(torch.zeros(4), 1.0), 1),
        transition=lambda x, step: td.Independent(td.Normal(x, scale), 1),
        emission=lambda x, step: td.Independent(td.Normal(x, 0.5), 1),
    )
    y = (0.2 * torch.randn(100, 4)).cumsum(0) + 0.5 * torch.randn(100, 4)

    def size(rule):
        out = torchsmc.SMC(walk, num_particles=16, gradient=rule)(repeat(y, 8), history=True)
        return torch.autograd.grad(loss(out).sum(), scale)[0].abs().max()

    assert size("transport") < 10 * size("stop_gradient")


def test_transport_averages_neither_angles_nor_labels():
    heading = model(transition=lambda x, step: td.VonMises(x, 4.0))
    signs = model(
        initial=lambda: td.TransformedDistribution(td.Bernoulli(0.5), td.AffineTransform(-1, 2))
    )

    class Labelled(torchsmc.FeynmanKac):
        def start(self, step):
            return self.extend(None, step)

        def extend(self, x, step):
            label = (step.noise.uniform(step.shape) < 0.5).float()
            return label, label

    for written, words in (heading, "angles"), (signs, "discrete"):
        with pytest.raises(ValueError, match=words):
            torchsmc.SMC(written, num_particles=8, gradient="transport")(Y[None])
    with pytest.raises(ValueError, match="discrete"):
        torchsmc.sweep(
            Labelled(), num_steps=2, num_particles=32, gradient="transport", ess_threshold=1
        )


def lost_particles(a, *, careful, **options):
    """A particle under 0 has no weight, and is NaN from then on unless the model is careful."""
    roots = model(
        initial=lambda: td.Normal(1.0, 1.0),
        transition=lambda x, step: td.Normal(a * (x.where(x > 0, 1) if careful else x).sqrt(), 0.5),
        emission=lambda x, step: td.Uniform(
            torch.where(x > 0, 0.0, 50.0), (5 + x).where(x > 0, 60)
        ),
    )
    smc = torchsmc.SMC(roots, num_particles=16, **options)
    return smc(torch.ones(2, 4), history=True, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "slope",
    [
        lambda run, a: torch.autograd.grad(run(a).filtering_variance().sum(), a)[0],
        lambda run, a: torch.autograd.grad(run(a).log_z, a, torch.eye(2), is_grads_batched=True)[0],
        lambda run, a: torch.func.jacrev(lambda a: run(a).log_z)(a),
        lambda run, a: torch.func.grad(lambda a: run(a, recompute=True).log_z.sum())(a),
    ],
)
def test_lost_particles_under_other_ways_to_a_gradient(slope):
    a = tensor(0.8, requires_grad=True)
    found, wanted = (slope(partial(lost_particles, careful=c), a) for c in (False, True))
    torch.testing.assert_close(found, wanted)


def test_marginal_refuses_a_transition_with_torchs_own_noise():
    noisy = model(transition=lambda x, step: td.Normal(x + torch.randn_like(x), 0.2))
    with pytest.raises(ValueError, match="noise inside them"):
        torchsmc.SMC(noisy, num_particles=4, gradient="marginal")(torch.zeros(1, 3))
