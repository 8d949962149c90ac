"""Methods that need only Ẑ, on models with named parts, potentials and draws of their own."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Categorical, Normal, Poisson, Uniform

import torchsmc
from tests.inference.interface.cases import ONE, Guide, Rolling, exact_halves, ragged
from tests.interface_models import Encoded, EncodedInputs, Simulated
from tests.oracles import Hidden, Y, assert_mean, assert_unbiased, repeat
from torchsmc import SMC, inference
from torchsmc.core.base.tree import tree_map

FILTERS = {
    "sqmc": inference.sqmc,
    "one_run_variance": inference.one_run_variance,
    "island_filter": lambda smc, **data: inference.island_filter(smc, **data, num_islands=2),
    "independent": lambda smc, **data: inference.independent_samplers(smc, **data, num_samplers=2),
    "nested_smc": lambda smc, **data: inference.nested_smc(smc, **data, num_inner_particles=3),
}


@pytest.mark.parametrize("name", FILTERS)
def test_filters_are_unbiased(name):
    smc = SMC(Rolling(), proposal=Guide(), num_particles=8)
    log_z = FILTERS[name](smc, **ragged(2000)).log_z
    for half, (exact, _, _) in zip(log_z.chunk(2), exact_halves(smc.model), strict=True):
        assert_unbiased(half, exact)
    smc = SMC(Simulated(), num_particles=8)
    assert_unbiased(FILTERS[name](smc, y=repeat(Y, 2000)).log_z, smc.model.exact(Y))


def test_nested_smc_takes_labels_beside_numbers():
    class Labelled(Hidden):
        def initial(self):
            return {"noise": Normal(0.0, 0.48), "label": super().initial()}

        def transition(self, x, step):
            return {"label": Categorical(logits=self.logits[x["label"]]), "noise": Normal(0, 0.48)}

        def emission(self, x, step):
            return Normal(self.means[x["label"]] + x["noise"], 0.64)

    out = FILTERS["nested_smc"](SMC(Labelled(), num_particles=4), y=repeat(Y, 2000))
    assert_unbiased(out.log_z, Hidden().exact(Y))


def test_islands_keep_named_parts():
    smc = SMC(Rolling(), num_particles=64)
    out = inference.island_filter(
        smc, **ragged(32), num_islands=8, island_threshold=1, history=True
    )
    mean = smc.model.exact()[1]
    assert_mean(out.mean()["position"][:32], mean[3])
    speeds = (out.log_weights.exp()[..., None] * out.trajectories["speed"]).sum(1)
    assert_mean(speeds[:32], mean[4:])


def test_iterated_auxiliary_smc_is_exact_through_encode_and_static():
    class Offset(EncodedInputs):
        def emission(self, x, step):
            return super().emission(x + step.static, step)

    y, inputs = Y.double()[None], torch.linspace(-1, 1, 10).double().reshape(1, 5, 2)
    data = {"inputs": inputs, "static": torch.full((1,), 0.5), "num_particles": 16}
    fit = inference.iterated_auxiliary_smc(Offset().double(), y, **data)
    assert abs(fit.log_z - Offset().exact(Y - 0.3, inputs[0].sum(1))) < 1e-4
    fit = inference.iterated_auxiliary_smc(Encoded().double(), y, num_particles=16)
    assert abs(fit.log_z - Encoded().exact(Y)) < 1e-4
    with pytest.raises(TypeError, match=r"Simulated\.transition returns none"):
        inference.iterated_auxiliary_smc(Simulated(), y, num_particles=4)


@pytest.mark.parametrize("noise", [0.0, 0.4])
def test_iterated_auxiliary_smc_is_exact_on_named_parts(noise):
    model = Rolling(noise=noise)
    data = tree_map(lambda x: x.double() if x.is_floating_point() else x, ragged(1))
    fit = inference.iterated_auxiliary_smc(model, **data, num_particles=32)
    exact = torch.stack([log_z for log_z, _, _ in exact_halves(model)])
    torch.testing.assert_close(fit.log_z, exact, atol=1e-4, rtol=0)
    if noise:  # Otherwise only one part is random.
        with pytest.raises(TypeError, match="TiedProposal joins several"):
            inference.nested_smc(fit.smc, **data, num_inner_particles=2)


def test_one_sequence_has_no_batch_axis():
    smc = SMC(Rolling(), num_particles=8)
    assert inference.choose_num_particles(smc, **ONE, target_sd=0.2) > 8
    with pytest.raises(TypeError, match="static must be a tensor"):
        inference.choose_num_particles(smc, **ONE | {"static": 1.5})


def test_an_encode_that_draws_is_refused_where_it_runs_again():
    class Dropped(Rolling):
        def encode(self, batch):
            return torch.rand_like(batch.inputs["push"])

    chains = {"num_chains": 2, "num_samples": 1}
    for method, sizes in (inference.smc_squared, {}), (inference.particle_gibbs, chains):
        with pytest.raises(ValueError, match=r"Dropped\.encode draws"):
            method(Dropped, Uniform(torch.zeros(1), 1.0), **ONE, num_particles=4, **sizes)


class Outbreak(torchsmc.StateSpaceModel):
    def __init__(self, theta):
        super().__init__()
        self.beta = theta

    def initial(self, step):
        return {"S": step.static - 2, "I": 1 + step.sample(Bernoulli(0.5))}

    def transition(self, x, step):
        new = step.sample(Binomial(x["S"], -torch.expm1(-self.beta * x["I"] / step.static)))
        return {"S": x["S"] - new, "I": new + step.sample(Binomial(x["I"], 0.6))}

    def emission(self, x, step):
        return {"cases": Poisson(0.4 * x["I"]), "sewage": Normal(x["I"].log1p(), 0.5)}


TOWN = {
    "y": {"cases": torch.tensor([1.0, 2, 1]), "sewage": torch.tensor([0.7, torch.nan, 1.9])},
    "static": torch.tensor(7),
}


def enumerated():
    """log Z, E[β] and the mean of the last I under β ~ U(0, 3), by summing over all states."""
    beta = (np.arange(60) + 0.5) / 20
    mass = {(5, 1): 0.5, (5, 2): 0.5}
    for t, (cases, sewage) in enumerate(
        zip(*(v.tolist() for v in TOWN["y"].values()), strict=True)
    ):
        if t:
            before, mass = mass, Counter()
            for (s, i), chance in before.items():
                for new, stay in itertools.product(range(s + 1), range(i + 1)):
                    move = stats.binom.pmf(new, s, -np.expm1(-beta * i / 7))
                    mass[s - new, new + stay] += chance * move * stats.binom.pmf(stay, i, 0.6)
        for s, i in mass:
            fit = 1 if np.isnan(sewage) else stats.norm.pdf(sewage, np.log1p(i), 0.5)
            mass[s, i] = mass[s, i] * fit * stats.poisson.pmf(cases, 0.4 * i)
    z = sum(mass.values())
    last = sum(i * chance for (_, i), chance in mass.items())
    return np.log(z.mean()), [(beta * z).sum() / z.sum(), last.sum() / z.sum()]


def test_an_outbreak_against_enumeration():
    (log_z, means), prior = enumerated(), Uniform(torch.zeros(1), 3.0)
    sizes = {"num_particles": 8, "num_chains": 400, "num_warmup": 40, "num_samples": 30}
    chains = inference.pmmh(Outbreak, prior, **TOWN, **sizes, trajectories=True)
    draws = torch.cat([chains.samples, chains.trajectories["I"][..., -1:]], 2)
    assert_mean(draws.mean(1), means, precision=0.04)

    sizes = {"num_particles": 400, "num_inner_particles": 8, "num_runs": 24, "num_moves": 2}
    out = inference.smc_squared(Outbreak, prior, **TOWN, **sizes)
    assert_unbiased(out.log_z_runs, log_z)
    last = (out.state_log_weights.exp() * out.states["I"]).sum(1, keepdim=True)
    values = torch.cat([out.particles, last], 1).reshape(24, -1, 2)
    weights = out.log_weights.reshape(24, -1, 1).softmax(1)
    assert_mean((weights * values).sum(1), means, precision=0.04)
