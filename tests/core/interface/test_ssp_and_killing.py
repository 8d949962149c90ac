import pytest
import torch

import torchsmc
from tests.oracles import Scalar, Y, assert_mean, assert_unbiased, repeat
from torchsmc.core.base.noise import Noise, Phase, fresh_noise
from torchsmc.core.stepping.settings import RESAMPLERS

both = pytest.mark.parametrize("name", ["ssp", "killing"])
UNEVEN = [0.05, 0.0, 0.31, 0.22, 0.02, 0.27, 0.13]


def draw(name, weights, replicates=20_000):
    log_weights = repeat(torch.tensor(weights).log(), replicates)
    return RESAMPLERS[name]()(log_weights, fresh_noise(torch.float32, log_weights.device))


def offspring(ancestors):
    return torch.nn.functional.one_hot(ancestors, ancestors.shape[1]).sum(1)


@both
@pytest.mark.parametrize("weights", [[1.0], [0.1, 0.2, 0.7], UNEVEN])
def test_mean_offspring_is_n_times_the_weight(name, weights):
    expected = len(weights) * torch.tensor(weights, dtype=torch.float64)
    assert_mean(offspring(draw(name, weights)), expected)


def test_ssp_rounds_each_count_and_never_correlates_two_positively():
    counts = offspring(draw("ssp", UNEVEN)).double()
    assert ((counts - 7 * torch.tensor(UNEVEN)).abs() < 1).all()
    assert (counts.T.cov().fill_diagonal_(0) < 5 * 0.25 / len(counts) ** 0.5).all()


@both
def test_equal_weights_leave_every_particle_in_place(name):
    assert (draw(name, [1 / 6] * 6, 100) == torch.arange(6)).all()


@both
@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
@pytest.mark.parametrize("size", [1000, 1024])
def test_extreme_uniforms_never_pick_a_particle_without_weight(name, uniform, size):
    weights = torch.rand(20, size)
    weights[:, :3] = weights[:, -3:] = 0
    noise = Noise(
        lambda slot: torch.full(slot.shape, uniform, dtype=slot.dtype), Phase.SELECT, torch.float32
    )
    ancestors = RESAMPLERS[name]()(weights.log().log_softmax(-1), noise)
    assert (weights.gather(1, ancestors) > 0).all()


@both
@pytest.mark.parametrize("threshold", [0.5, 1])
def test_z_stays_unbiased(name, threshold):
    smc = torchsmc.SMC(Scalar(), num_particles=4, resampler=name, ess_threshold=threshold)
    with torch.no_grad():
        assert_unbiased(smc(repeat(Y, 20_000)).log_z, smc.model.exact(Y))


@both
def test_rounding_of_the_weights_does_not_change_the_ancestors(name):
    log_weights = torch.randn(200, 7, dtype=torch.float64).log_softmax(-1)
    outcomes = []
    for jitter in 0, 1e-12 * torch.randn_like(log_weights):
        torch.manual_seed(1)
        noise = fresh_noise(torch.float64, log_weights.device)
        outcomes.append(RESAMPLERS[name]()(log_weights + jitter, noise))
    assert torch.equal(*outcomes)
