"""Named parts, point masses, simulators, potentials, `encode`, `static` and `generator`."""

import itertools
import math

import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn, tensor

import torchsmc
from tests.core.compiled.conftest import builds  # noqa: F401
from tests.interface_models import (
    CART_Y,
    PUSH,
    START,
    Cart,
    Encoded,
    EncodedInputs,
    HalfSimulated,
    Scored,
    Simulated,
    cart_batch,
)
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from tests.written import model, proposal
from torchsmc import SMC

GAPPY = Y.where(torch.arange(5) != 2, math.nan)


def by_wheel(prior, past, step):
    return {"velocity": td.Normal(0.8 * prior["velocity"].mean + 0.2 * step.y["wheel"], 0.6)}


@pytest.mark.parametrize("guide", [None, by_wheel])
def test_named_parts_with_gaps_and_ragged_ends(guide):
    cart, (y, given) = Cart(), cart_batch(12_000)
    smc = SMC(cart, proposal=guide and proposal(guide), num_particles=4)
    out = smc(y, **given, lengths=tensor([4, 2]).repeat(6000), history=True)
    assert_unbiased(out.log_z[0::2], cart.exact(CART_Y, PUSH, START))
    assert_unbiased(
        out.log_z[1::2], cart.exact({k: v[:2] for k, v in CART_Y.items()}, PUSH[:2], START)
    )
    paths = out.trajectories()
    torch.testing.assert_close(paths["position"][0].diff(), 0.5 * paths["velocity"][0, :, :-1])
    assert out.filtering_quantiles([0.5])["position"].shape == (1, 12_000, 4)


def test_the_gradient_passes_through_point_masses_and_static():
    cart, (y, given) = Cart(), cart_batch(400)
    start = given["static"].requires_grad_()
    out = SMC(cart, num_particles=256, gradient="stop_gradient")(y, **given)
    at = tensor(START, requires_grad=True)
    exact = torch.autograd.grad(cart.exact(CART_Y, PUSH, at), at)[0]
    assert_mean(torch.autograd.grad(out.log_z.sum(), start)[0], exact, precision=0.01)


def test_simulation_has_the_law_of_the_named_parts():
    x, y = Cart().simulate(20_000, 4, **cart_batch(20_000)[1])
    assert (x["position"][:, 0] == START).all()
    assert_mean(y["gps"][:, 2], START + 0.5 * (0.2 + 0.7 * 0.2 + 0.4))
    assert_mean((y["wheel"][:, 0] - 0.2).square(), 0.36 + 0.81)


class Outbreak(torchsmc.StateSpaceModel):
    def initial(self, step):
        return {"S": step.static - 1, "I": 1}

    def transition(self, x, step):
        new = step.sample(td.Binomial(x["S"], 1 - 0.6 ** x["I"]))
        return {"S": x["S"] - new, "I": new + step.sample(td.Binomial(x["I"], 0.5))}

    def emission(self, x, step):
        return {"cases": td.Poisson(0.8 * x["I"]), "sewage": td.Normal(x["I"].log1p(), 0.5)}


def outbreak_log_z(people, cases, sewage):
    chances = {(people - 1, 1): 1.0}
    for t, (count, level) in enumerate(zip(cases, sewage, strict=True)):
        moved = {} if t else chances
        for (s, i), chance in chances.items() if t else ():
            for new, stay in itertools.product(range(s + 1), range(i + 1)):
                move = stats.binom.pmf(new, s, 1 - 0.6**i) * stats.binom.pmf(stay, i, 0.5)
                moved[s - new, new + stay] = moved.get((s - new, new + stay), 0) + chance * move
        chances = {
            (s, i): chance
            * stats.poisson.pmf(count, 0.8 * i)
            * stats.norm.pdf(level, math.log1p(i), 0.5)
            for (s, i), chance in moved.items()
        }
    return math.log(sum(chances.values()))


OUTBREAK_Y = {"cases": tensor([1, 2, 1]), "sewage": tensor([0.5, 1.2, 0.7])}


def test_an_outbreak_in_towns_of_two_sizes():
    y = {name: repeat(part, 8000) for name, part in OUTBREAK_Y.items()}
    out = SMC(Outbreak(), num_particles=4)(y, static=tensor([3, 5]).repeat(4000), history=True)
    for first, people in enumerate([3, 5]):
        assert_unbiased(
            out.log_z[first::2], outbreak_log_z(people, *(p.tolist() for p in OUTBREAK_Y.values()))
        )
    assert out.history.particles["S"][:2, 0, 0].tolist() == [2, 4]


@pytest.mark.parametrize("kind", [Simulated, HalfSimulated, Scored, Encoded])
@pytest.mark.parametrize("guided", [False, True])
def test_other_ways_to_write_one_model_are_unbiased(kind, guided):
    guides = {"proposal": Shifted(), "twist": Ahead()} if guided else {}
    out = SMC(kind(), num_particles=4, **guides)(repeat(GAPPY, 20_000))
    assert_unbiased(out.log_z, Scalar().exact(GAPPY))


def test_a_model_and_its_twist_each_see_their_own_context():
    inputs = tensor([[0.1, 0.3]]).expand(10_000, 5, 2)
    out = SMC(EncodedInputs(), twist=Ahead(), num_particles=4)(repeat(Y, 10_000), inputs=inputs)
    assert_unbiased(out.log_z, Scalar().exact(Y, torch.full((5,), 0.4)))
    assert_mean(EncodedInputs().simulate(10_000, 5, inputs=inputs)[0][:, 1], 0.8 * 0.3 + 0.4)


def test_a_potential_on_the_state_alone_counts_at_missing_steps_too():
    fenced = model(log_potential=lambda x, step: (x > 0).float().log())
    out = SMC(fenced, num_particles=4)(torch.full((20_000, 3), math.nan))
    assert_unbiased(out.log_z, math.log(5 / 16))


def test_a_potential_may_explain_the_entries_that_the_emission_leaves():
    class Half(Cart):
        def emission(self, x, step):
            return {"wheel": super().emission(x, step)["wheel"]}

        def log_potential(self, x, step):
            return td.Normal(x["position"], 1.1).log_prob(step.y["gps"])

    y, given = cart_batch(3)
    found, expected = (
        SMC(kind(), num_particles=8)(y, **given, generator=seeded()).log_z for kind in (Half, Cart)
    )
    torch.testing.assert_close(found, expected)


def test_helpers_of_a_released_model_may_keep_the_new_names():
    class Older(Scalar):
        def encode(self, y):
            return y.tanh()

        def log_potential(self, x):
            return -x.square()

        def initial(self, scale=1.2):
            return td.Normal(0.3, scale)

    with_submodule = Scalar()
    with_submodule.encode = nn.Linear(1, 1)
    values = [
        SMC(m, num_particles=4)(Y[None], generator=seeded()).log_z
        for m in (Older(), with_submodule, Scalar())
    ]
    assert values[0] == values[1] == values[2]


@pytest.mark.parametrize(
    ("written", "y", "arguments", "words"),
    [
        (model(), {"a": Y[None]}, {}, r"emission returned the named parts none, but y has \['a'\]"),
        (
            model(emission=lambda x, s: {"a": td.Normal(x, 1.0)}),
            {"a": Y[None], "b": Y[None]},
            {},
            "but y has",
        ),
        (model(transition=lambda x, s: {"a": x}), Y[None], {}, "but the state has none"),
        (model(transition=lambda x, s: x[..., None]), Y[None], {}, "as at the step before"),
        (
            model(initial=lambda: torch.zeros(3)),
            Y[None],
            {},
            r"initial returned a tensor of shape \(3,\)",
        ),
        (model(), {"a": Y[None], "b": Y[None, :2]}, {}, "must all begin with one"),
        (model(), {"a": Y[None]}, {"mask": {"c": Y[None] > 0}}, r"mask has the entries \['c'\]"),
        (model(), Y[None], {"static": torch.zeros(2)}, "static must be a tensor"),
        (model(encode=lambda batch: batch.y[0]), Y[None], {}, "Written.encode returned shape"),
        (
            model(emission=None, log_potential=lambda x, s: x - s.y.sum(-1)),
            tensor([[[1, math.nan]]]),
            {},
            "reads step.y without step.mask",
        ),
        (
            model(emission=None, log_potential=lambda x, s: x.log()),
            Y[None],
            {},
            "Written.log_potential gave NaN",
        ),
    ],
)
def test_mistakes_are_named(written, y, arguments, words):
    with pytest.raises(ValueError, match=words):
        SMC(written, num_particles=32)(y, **arguments)


def test_what_the_mathematics_rules_out_is_refused():
    with pytest.raises(ValueError, match=r"Scored.log_potential is a score"):
        Scored().simulate(1, 3)
    with pytest.raises(ValueError, match=r"encode reads batch.y"):
        model(encode=lambda batch: batch.y).simulate(1, 3)
    y, given = cart_batch(1)
    with pytest.raises(ValueError, match=r"Cart.transition gives a part of the state no noise"):
        SMC(Cart(), num_particles=4, gradient="marginal")(y, **given)


def seeded(seed=3):
    return torch.Generator().manual_seed(seed)


class Noisy(Scalar):
    """Draws in every way that there is."""

    def transition(self, x, step):
        jump = (
            step.sample(td.Poisson(0.3)) + td.Gamma(2.0, 9.0).sample(x.shape) + torch.randn_like(x)
        )
        return td.Laplace(nn.functional.dropout(self.a * x, 0.2) + 0.1 * jump, 0.7)


@pytest.mark.usefixtures("builds")
@pytest.mark.filterwarnings("error:The compiled sweep")
@pytest.mark.parametrize("way", ["eager", "recompute", "compiled"])
def test_a_generator_gives_all_the_random_numbers(way):
    def outcome(generator, way):
        smc = SMC(Noisy(), num_particles=8, recompute=way == "recompute").double()
        if way == "compiled":
            smc.compile()
        out = smc(Y[None].double(), generator=generator)
        return (
            out.log_z,
            torch.autograd.grad(out.log_z, smc.model.a),
            torch.rand(1, generator=generator),
        )

    before = torch.get_rng_state()
    first, simulated = outcome(seeded(), way), Noisy().simulate(2, 3, generator=seeded())
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(7)
    torch.testing.assert_close(outcome(seeded(), "eager"), first)
    torch.testing.assert_close(Noisy().simulate(2, 3, generator=seeded()), simulated)
    assert outcome(seeded(4), way)[0] != first[0]


@pytest.mark.usefixtures("builds")
@pytest.mark.filterwarnings("error:The compiled sweep")
@pytest.mark.parametrize("kind", [Cart, Outbreak, Simulated, Scored, Encoded])
def test_compiled_equals_eager(kind):
    y, given = cart_batch(2, torch.float64) if kind is Cart else (repeat(GAPPY, 2).double(), {})
    if kind is Outbreak:
        y = {
            "cases": repeat(OUTBREAK_Y["cases"], 2),
            "sewage": repeat(OUTBREAK_Y["sewage"], 2).double(),
        }
        given = {"static": tensor([3, 5])}
    smc = SMC(
        kind(), proposal=proposal(by_wheel) if kind is Cart else None, num_particles=8
    ).double()

    def outcome():
        out = smc(y, **given, lengths=[3, 2], history=True, generator=seeded())
        own = list(smc.parameters())
        return out.log_z, out.trajectories(), own and torch.autograd.grad(out.log_z.sum(), own)

    eager = outcome()
    smc.compile()
    torch.testing.assert_close(outcome(), eager)


def test_a_markov_model_that_is_given_a_memory_is_treated_as_one_with_a_memory():
    class Lagged(Scalar):
        def prior(self, memory, step):
            return super().prior(None if memory is None else memory[0], step)

        def likelihood(self, x, memory, step):
            return td.Normal(0 * x if memory is None else 0.5 * memory[1], 1.0)

        def update(self, x, y, memory, step):
            return x, y

    y = tensor([math.nan, 2.0])
    assert_unbiased(
        SMC(Lagged(), num_particles=4)(repeat(y, 4000)).log_z, stats.norm(0, 1.25**0.5).logpdf(2)
    )
    with (
        pytest.warns(UserWarning, match="overrides likelihood"),
        pytest.raises(ValueError, match="keeps a memory"),
    ):
        SMC(Lagged(), num_particles=4, gradient="marginal")(y[None])


def test_a_potential_must_give_logarithms():
    allowed = model(emission=None, log_potential=lambda x, step: x > 0)
    with pytest.raises(TypeError, match="returned booleans"):
        SMC(allowed, num_particles=4)(torch.zeros(1, 1))


def test_a_context_of_a_partly_missing_row_is_refused():
    scored = model(
        emission=None,
        encode=lambda batch: batch.y[..., 0],
        log_potential=lambda x, step: -(x - step.context).square(),
    )
    with pytest.raises(ValueError, match="partly missing"):
        SMC(scored, num_particles=4)(torch.tensor([[[torch.nan, 1.0]]]))


def test_clock_times_that_the_state_rounds_are_warned_of():
    clock = model(initial=lambda step: step.inputs, emission=lambda x, step: td.Normal(0 * x, 1.0))
    with pytest.warns(UserWarning, match="float32 rounds"):
        SMC(clock, num_particles=4)(torch.zeros(1, 1), inputs=torch.full((1, 1), 1.7e9).double())


def test_a_learned_distributions_own_sample_is_warned_of():
    chance = torch.tensor(0.3, requires_grad=True)
    jumps = model(transition=lambda x, step: x + td.Bernoulli(chance).sample(x.shape))
    with pytest.warns(UserWarning, match="transition draws with Bernoulli.sample"):
        SMC(jumps, num_particles=4)(torch.zeros(1, 2))
