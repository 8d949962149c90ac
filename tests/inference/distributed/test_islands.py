import math

import pytest
import torch

import torchsmc
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from torchsmc.inference import independent_samplers, island_filter
from torchsmc.inference.distributed.islands import _Islands


def check_paths(out, y):
    exact = Scalar().exact(y).detach()
    assert_unbiased(out.log_z, exact)
    ratio = (out.log_z - exact).exp()
    mean = Scalar().posterior(y)[0]
    paths = (out.log_weights.exp()[..., None] * out.trajectories).sum(1)
    assert_mean(ratio[:, None] * paths[:, : len(y)], mean)
    assert_mean(ratio * out.mean(), mean[-1])


@pytest.mark.parametrize(("threshold", "steps"), [(0, 1), (0.8, 1), (1, 1), (1, 2)])
@pytest.mark.parametrize("guided", [False, True])
def test_islands_are_properly_weighted(threshold, steps, guided):
    parts = {"proposal": Shifted(), "twist": Ahead()} if guided else {}
    smc = torchsmc.SMC(Scalar(), num_particles=2, **parts)
    options = {"island_threshold": threshold, "steps_a_round": steps, "history": True}
    out = island_filter(smc, repeat(Y, 4000), num_islands=3, **options)
    check_paths(out, Y)
    assert out.resampled.any() == (threshold > 0)
    assert out.island_ess.shape == (4000, math.ceil(5 / steps))


def test_a_ragged_batch_with_a_missing_value():
    y = torch.cat([Y.where(Y[1] != Y, math.nan), torch.tensor([1e30])])
    lengths = torch.tensor([5, 2]).repeat(3000)
    smc = torchsmc.SMC(Scalar(), twist=Ahead(), num_particles=3)
    options = {"lengths": lengths, "island_threshold": 1, "history": True}
    out = island_filter(smc, repeat(y, 6000), num_islands=3, **options)
    assert out.trajectories.shape == (6000, 9, 6) and not out.resampled[1::2, 2:].any()
    for first, length in enumerate([5, 2]):
        fields = {k: v[first::2] if torch.is_tensor(v) else v for k, v in vars(out).items()}
        check_paths(type(out)(**fields), y[:length])


def test_weighting_independent_samplers_removes_the_bias_of_their_average():
    smc = torchsmc.SMC(Scalar(), num_particles=2)
    out = independent_samplers(smc, repeat(Y, 20), num_samplers=2000)
    exact = Scalar().posterior(Y)[0][-1]
    assert_mean(out.mean(), exact)
    within = out.log_weights.unflatten(1, (2000, 2)).softmax(2)
    plain = (within * out.particles.unflatten(1, (2000, 2))).sum(2).mean(1)
    assert (plain.mean() - exact).abs() > 10 * plain.std() / math.sqrt(20)


def test_islands_repeat_under_a_seed_and_differ_from_each_other():
    def particles():
        torch.manual_seed(3)
        return island_filter(
            torchsmc.SMC(Scalar(), num_particles=2), Y[None], num_islands=4
        ).particles

    assert torch.equal(particles(), particles()) and len(particles().unique()) == 8


def test_surviving_islands_keep_their_places():
    step = torchsmc.Step(t=None, shape=(1, 6), dtype=None, noise=None)
    chosen = _Islands.choose_ancestors(
        None, lambda *_: torch.tensor([[1, 1, 1, 2, 5, 5]]), None, step
    )
    assert chosen.tolist() == [[1, 1, 2, 1, 5, 5]]


def test_ctrl_c_returns_the_rounds_done():
    class Impatient(Scalar):
        def transition(self, x, step):
            if step.t == 3:
                raise KeyboardInterrupt
            return super().transition(x, step)

    with pytest.warns(UserWarning, match="after 3 rounds"):
        out = island_filter(
            torchsmc.SMC(Impatient(), num_particles=3), repeat(Y, 2000), num_islands=2
        )
    assert out.interrupted
    assert_unbiased(out.log_z, Scalar().exact(Y[:3]).detach())
