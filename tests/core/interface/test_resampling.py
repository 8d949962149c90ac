import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.oracles import assert_mean
from torchsmc.core.base.noise import Noise, Phase, fresh_noise
from torchsmc.core.stepping.settings import RESAMPLERS


def constant_noise(value):
    def fetch(slot):
        just_under_one = 1 - torch.finfo(slot.dtype).eps / 2
        return torch.full(slot.shape, min(value, just_under_one), dtype=slot.dtype)

    return Noise(fetch, Phase.SELECT, torch.float32)


def offspring(name, weights, replicates):
    log_weights = torch.tensor(weights).log().log_softmax(0).expand(replicates, -1)
    ancestors = RESAMPLERS[name]()(log_weights, fresh_noise(torch.float32, torch.device("cpu")))
    return torch.nn.functional.one_hot(ancestors, len(weights)).sum(1)


@pytest.mark.parametrize("name", RESAMPLERS)
def test_mean_offspring_counts(name):
    assert_mean(offspring(name, [0.1, 0.2, 0.7], 20_000), torch.tensor([0.3, 0.6, 2.1]))


@pytest.mark.parametrize(
    ("name", "variance"),
    # The middle particle covers (0.6, 2.4) of three strata.
    [("multinomial", 0.72), ("stratified", 0.48), ("systematic", 0.16), ("residual", 0.48)],
)
def test_offspring_variance_tells_the_schemes_apart(name, variance):
    counts = offspring(name, [0.2, 0.6, 0.2], 20_000)[:, 1]
    assert_mean((counts - 1.8) ** 2, variance)


@pytest.mark.parametrize("uniform", [0.0, 1.0])
@pytest.mark.parametrize("name", RESAMPLERS)
def test_extreme_draws_pick_only_particles_with_weight(name, uniform):
    weights = torch.rand(50, 1024)
    weights[:, :3] = weights[:, -3:] = weights[:, 500] = 0
    ancestors = RESAMPLERS[name]()(weights.log().log_softmax(1), constant_noise(uniform))
    assert ancestors.min() >= 0 and (weights.gather(1, ancestors) > 0).all()


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.sampled_from([0.0, 1e-30, 1e-3, 0.4, 1.0, 7.0]), min_size=1).filter(any))
def test_systematic_counts_are_within_one_of_their_means(weights):
    expected = torch.tensor(weights) / sum(weights) * len(weights)
    counts = offspring("systematic", weights, 8)
    assert ((counts - expected).abs() < 1 + 1e-4).all()
    assert (counts[:, expected == 0] == 0).all()


def test_the_cdf_resolves_each_of_millions_of_weights():
    size = 3_000_017
    log_weights = torch.zeros(1, size).log_softmax(1)
    ancestors = RESAMPLERS["systematic"]()(log_weights, constant_noise(0.01))
    assert torch.equal(ancestors[0], torch.arange(size))
