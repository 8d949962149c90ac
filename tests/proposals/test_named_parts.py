"""Every shipped guide and objective on named parts, simulators, potentials and a model's encode."""

import copy
import itertools
import warnings

import pytest
import torch
from torch import distributions as td

import torchsmc
from tests.core.compiled.conftest import builds  # noqa: F401
from tests.core.compiled.parity import assert_compiled_equals_eager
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
from tests.oracles import Y, assert_mean, assert_same_z, assert_unbiased, repeat
from torchsmc import SMC, objectives, proposals, twists


def stirred(part, scale=0.03):
    """Off its start, at which a learned guide would hide a mistake by doing nothing."""
    with torch.no_grad():
        for parameter in part.parameters():
            parameter += scale * torch.randn_like(parameter)
    return part


def guides(state_dim, observation_dim, num_steps, **options):
    """By name, what makes the layer's `proposal` and `twist`."""
    sizes, tied = (state_dim, observation_dim), proposals.TiedProposal

    def learned(kind):
        return lambda: (stirred(kind(*sizes, width=8, **options)), None)

    return {
        "amortized": learned(proposals.AmortizedProposal),
        "full": learned(proposals.FullCovarianceProposal),
        "mixture": learned(proposals.MixtureProposal),
        "flow": learned(proposals.FlowProposal),
        "per_step": lambda: (proposals.PerStepProposal(num_steps, state_dim), None),
        "laplace": lambda: (proposals.LaplaceProposal(num_iterations=1), None),
        "ekf": lambda: (proposals.ExtendedKalmanProposal(), None),
        "ukf": lambda: (proposals.UnscentedKalmanProposal(), None),
        "nested": lambda: (proposals.NestedProposal(num_candidates=2), twists.AuxiliaryTwist()),
        "auxiliary": lambda: (
            None,
            twists.AuxiliaryTwist(proposals.LaplaceProposal(num_iterations=1)),
        ),
        "neural": lambda: (None, stirred(twists.NeuralTwist(*sizes, future_size=4, **options))),
        "quadratic": lambda: (
            tied(),
            stirred(
                twists.QuadraticTwist(num_steps, state_dim, diagonal=False, initial_precision=0.1)
            ),
        ),
        "recurrent": lambda: (
            tied(),
            stirred(twists.RecurrentQuadraticTwist(*sizes, future_size=4, **options)),
        ),
    }


def layer(model, parts, num_particles=4, **settings):
    return SMC(model, proposal=parts[0], twist=parts[1], num_particles=num_particles, **settings)


CART = guides(2, 2, 4, input_dim=2)


@pytest.mark.parametrize("name", CART)
def test_the_mean_of_z_on_named_parts_with_gaps_and_padding(name):
    model, (y, given) = Cart(), cart_batch(3000)
    lengths = torch.tensor([4, 3]).repeat(1500)
    with torch.no_grad():
        log_z = layer(model, CART[name]())(y, lengths=lengths, **given).log_z
    for first, steps in enumerate([4, 3]):
        seen = {key: part[:steps] for key, part in CART_Y.items()}
        assert_unbiased(log_z[first::2], model.exact(seen, PUSH[:steps], START))


SCALAR = guides(1, 1, 5)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *itertools.product([HalfSimulated], ["amortized", "ekf", "nested", "recurrent"]),
        *itertools.product([Simulated], ["nested", "auxiliary", "quadratic"]),
        *itertools.product([Encoded], ["amortized", "mixture", "laplace", "nested", "auxiliary"]),
    ],
)
def test_the_mean_of_z_with_simulators_and_potentials(kind, name):
    model, y = kind(), Y.index_fill(0, torch.tensor(2), torch.nan)
    with torch.no_grad():
        assert_unbiased(layer(model, SCALAR[name]())(repeat(y, 3000)).log_z, model.exact(y))


class Mixed(torchsmc.StateSpaceModel):
    """A label, a bit, a positive rate, a matrix and a correlated pair, and three sensors."""

    def initial(self):
        start = {"label": torch.zeros(1, 1).long(), "rate": torch.ones(1, 1)}
        return self.transition(start | {"pair": torch.zeros(1, 1, 2)}, None) | {"rate": 1.0}

    def transition(self, x, step):
        root = torch.tensor([[0.6, 0.0], [0.3, 0.5]])
        return {
            "rate": td.LogNormal(0.5 * x["rate"].log(), 0.3),
            "label": td.Categorical(
                torch.tensor([[0.6, 0.3, 0.1]] * 2 + [[0.2, 0.2, 0.6]])[x["label"]]
            ),
            "pair": td.MultivariateNormal(0.7 * x["pair"], scale_tril=root),
            "bit": td.Bernoulli(0.5),
            "grid": td.Independent(td.Normal(torch.zeros(2, 2), 0.3), 2),
        }

    def emission(self, x, step):
        level = x["pair"] + x["grid"][..., 0] + 0.3 * (x["label"] + x["bit"])[..., None]
        return {
            "level": td.Independent(td.Normal(level, 1.0), 1),
            "count": td.Poisson(x["rate"]),
            "heading": td.VonMises(x["pair"][..., 0], 1.0),
        }


MIXED = guides(9, 4, 3) | {
    "categorical": lambda: (stirred(proposals.CategoricalProposal(9, 4, num_states=3), 0.1), None)
}


def mixed_data(count):
    level = torch.tensor([[0.8, 0.1], [torch.nan, 1.2], [0.4, 0.9]])
    y = {"level": level, "count": torch.tensor([1, 2, 0]), "heading": torch.tensor([0.3, -0.5, 1])}
    return {name: repeat(part, count) for name, part in y.items()}


@pytest.mark.parametrize("name", sorted(MIXED.keys() - {"nested", "auxiliary", "neural"}))
def test_parts_of_many_kinds_give_the_z_of_the_bootstrap_filter(name):
    y = mixed_data(1500)
    with torch.no_grad():
        reference = SMC(Mixed(), num_particles=16)(y).log_z
        assert_same_z(layer(Mixed(), MIXED[name]())(y).log_z, reference)


@pytest.mark.usefixtures("builds")
@pytest.mark.parametrize("name", ["full", "categorical", "recurrent"])
def test_compiled_equals_eager(name):
    y = {key: part.double() for key, part in mixed_data(3).items()}
    rule = "score" if name == "categorical" else "stop_gradient"
    smc = layer(Mixed(), MIXED[name](), gradient=rule, resampler="multinomial").double()
    assert_compiled_equals_eager(smc, y, lengths=torch.tensor([3, 2, 3]))


class Pair(torchsmc.StateSpaceModel):
    """Two parts that one sensor ties together, and a constant. Its answer needs only one step."""

    emission_matrix = ((1.0, 0.0, -2.0), (0.0, 0.0, 1.0))

    def initial(self):
        return {"c": td.Normal(0.2, 0.5), "a": td.Normal(-0.1, 1.3), "b": 4.0}

    def emission(self, x, step):
        return {"v": td.Normal(x["c"] + x["b"], 0.7), "u": td.Normal(x["a"] - 2 * x["c"], 0.2)}


@pytest.mark.parametrize("name", ["LocallyOptimal", "Laplace", "ExtendedKalman", "UnscentedKalman"])
def test_analytic_proposals_are_optimal_across_parts(name):
    y = {"v": torch.tensor([[4.5]]), "u": torch.tensor([[0.9]])}
    covariance = torch.tensor([[1.69 + 1 + 0.04, -0.5], [-0.5, 0.25 + 0.49]])
    exact = td.MultivariateNormal(torch.tensor([-0.5, 4.2]), covariance).log_prob(
        torch.tensor([0.9, 4.5])
    )
    log_z = SMC(Pair(), proposal=getattr(proposals, f"{name}Proposal")(), num_particles=1)(y).log_z
    torch.testing.assert_close(log_z[0], exact, atol=1e-4, rtol=0)


def test_nested_smc_takes_a_proposal_that_guides_one_part():
    model, (y, given) = Cart(), cart_batch(1000)
    out = torchsmc.inference.nested_smc(
        layer(model, CART["ukf"]()), y, num_inner_particles=2, **given
    )
    assert_unbiased(out.log_z, model.exact(CART_Y, PUSH, START))


def test_a_look_ahead_sees_the_models_context_of_the_next_step():
    model, inputs = EncodedInputs(), torch.tensor([0.0, 2.0, -1.5, 0.7, 3.0])
    model.emission_matrix = 0.6
    parts = proposals.LocallyOptimalProposal(), twists.FullyAdaptedTwist()
    out = layer(model, parts, ess_threshold=1)(Y[None], inputs=inputs[None, :, None], history=True)
    weights = out.filtering_log_weights().exp()
    torch.testing.assert_close(weights, torch.full_like(weights, 0.25))


class Sharp(Cart):
    def emission(self, x, step):
        return super().emission(x, step) | {"wheel": td.Normal(x["velocity"], 0.1)}


def carts(model, count):
    given = {"inputs": {"push": torch.randn(count, 4)}, "static": torch.randn(count)}
    y = model.simulate(count, 4, **given)[1]
    y["gps"][:, 1] = torch.nan
    return y, given


@pytest.mark.parametrize(
    "name", ["VSMC", "InclusiveKL", "AmortizedInference", "DensityRatio", "TwistRecursion"]
)
def test_training_helps_on_named_parts(name):
    model, objective = Sharp(), getattr(objectives, name)()
    if name in ("DensityRatio", "TwistRecursion"):
        parts = (
            proposals.TiedProposal(),
            twists.RecurrentQuadraticTwist(2, 2, input_dim=2, width=8, future_size=4),
        )
    else:
        parts = proposals.AmortizedProposal(2, 2, input_dim=2, width=8), None
    smc, (y, given), (new, new_given) = layer(model, parts, 8), carts(model, 64), carts(model, 2500)
    (parts[1] or parts[0]).initialize_from_data(y)
    optimizer = torch.optim.Adam(objective.trainable(smc), lr=0.03)
    for _ in range(50):
        optimizer.zero_grad()
        objective(smc, y, **given).loss.backward()
        optimizer.step()
    gain = smc(new, **new_given).log_z - SMC(model, num_particles=8)(new, **new_given).log_z
    assert gain.mean() > 5 * gain.std() / 50


class Braked(Cart):
    """Its parameter reaches the data only through a point mass."""

    def transition(self, x, step):
        position = x["position"] + self.drag * x["velocity"]
        return {"position": position, "velocity": td.Normal(x["velocity"], 0.5)}


def test_the_inclusive_kl_differentiates_point_masses():
    model, y = (
        Braked(),
        {"gps": torch.tensor([torch.nan, 3.5]), "wheel": torch.full((2,), torch.nan)},
    )
    spread = (1.21 + (0.6 * model.drag) ** 2).sqrt()
    (exact,) = torch.autograd.grad(
        -td.Normal(0.2 * model.drag, spread).log_prob(y["gps"][1]), model.drag
    )
    smc, objective = layer(model, CART["full"](), 500), objectives.InclusiveKL(learn_model=True)
    y = {name: repeat(part, 4) for name, part in y.items()}
    given = {"inputs": torch.zeros(4, 2), "static": torch.zeros(4)}
    losses = (objective(smc, y, **given).loss for _ in range(20))
    assert_mean(torch.stack([torch.autograd.grad(loss, model.drag)[0] for loss in losses]), exact)


@pytest.mark.parametrize("bound", ["iwae", "elbo"])
def test_the_other_bounds_pass_static_on(bound):
    y, given = cart_batch(3)
    assert objectives.VSMC(bound=bound)(layer(Cart(), CART["full"]()), y, **given).loss.isfinite()


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"state_dim": 1}, "state_dim=1, but a state holds 2"),
        ({"observation_dim": 1}, "observation_dim=1, but an observation holds 2"),
        ({"past_dim": 3}, "past_dim=3, but a particle's past holds 2"),
        ({"input_dim": 1}, "build it with input_dim=2"),
    ],
)
def test_a_wrong_size_is_told_the_right_one(sizes, message):
    y, given = cart_batch(2)
    proposal = proposals.AmortizedProposal(**{"state_dim": 2, "observation_dim": 2} | sizes)
    with pytest.raises(ValueError, match=message):
        layer(Cart(), (proposal, None))(y, **given)


def test_what_cannot_work_is_refused_by_name():
    y, given = cart_batch(2)
    with pytest.raises(TypeError, match="CategoricalProposal can guide none"):
        layer(Cart(), (proposals.CategoricalProposal(2, 2, num_states=2), None))(y, **given)
    for proposal in proposals.ExtendedKalmanProposal(), proposals.LocallyOptimalProposal():
        with pytest.raises(TypeError, match="Scored has only a log_potential"):
            layer(Scored(), (proposal, None))(Y[None])
    with pytest.raises(ValueError, match="cannot be simulated"):
        objectives.AmortizedInference()(layer(Scored(), SCALAR["full"]()), Y[None])


def test_the_inclusive_kl_warns_of_a_draw_that_it_cannot_differentiate():
    class Own(HalfSimulated):
        def transition(self, x, step):
            return td.Normal(self.draw(td.Poisson(self.a.expand_as(x)), step), 1.0)

    model, objective = Own(), objectives.InclusiveKL(learn_model=True)
    proper = copy.deepcopy(model)
    model.draw, proper.draw = lambda law, step: law.sample(), lambda law, step: step.sample(law)
    with pytest.warns(UserWarning, match=r"Own draws with Poisson.sample\(\)"):
        objective(SMC(model, num_particles=4), Y[None])
    with warnings.catch_warnings(action="error"):
        objective(SMC(proper, num_particles=4), Y[None])
