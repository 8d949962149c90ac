import math

import pytest
import torch

import torchsmc
from tests.oracles import SEED
from tests.training.parts import Differentiating, Level
from torchsmc.training.datamodules.sequences import Sequences
from torchsmc.training.module.scoring import evaluate, exact_log_z

Y = torch.tensor([[0.5, -1.0, 0.2, 1.4, 0.9], [2.0, 1.1, 0.0, 0.0, 0.0]])
RAGGED = Sequences.of(Y, torch.tensor([5, 2]))


class Blind(Level):
    """The observations ignore the state, so every sweep is exact."""

    def emission(self, x, step):
        return torch.distributions.Normal(0 * x, 2.0)


@pytest.mark.parametrize("max_length", [None, 2])
def test_figures_are_ratios_of_totals_whatever_the_batches(max_length):
    smc = torchsmc.SMC(Blind(), num_particles=5000)  # three sequences to a batch
    score = evaluate(smc, RAGGED, min_sweeps=7, max_length=max_length)
    total = float(torch.distributions.Normal(0.0, 2.0).log_prob(Y.flatten()[:7]).sum())
    assert score.log_z == pytest.approx(total / 2, rel=1e-5)
    assert score.log_z_per_step == pytest.approx(total / 7, rel=1e-5)
    assert score.ess == pytest.approx(5000, rel=1e-4)
    assert (score.resampling_rate, score.standard_error) == (0, pytest.approx(0, abs=1e-6))


def test_the_standard_error_is_the_spread_over_seeds():
    smc = torchsmc.SMC(Level(), num_particles=16)
    seeds = range(100 * SEED, 100 * (SEED + 1))
    scores = [evaluate(smc, RAGGED, min_sweeps=32, seed=seed) for seed in seeds]
    spread = torch.tensor([score.log_z for score in scores]).std()
    claimed = torch.tensor([score.standard_error for score in scores]).square().mean().sqrt()
    assert float(claimed / spread) == pytest.approx(1, abs=5 / math.sqrt(2 * 100))
    assert math.isnan(evaluate(smc, RAGGED, min_sweeps=1).standard_error)


def test_a_proposal_may_differentiate_and_nothing_is_left_changed():
    smc = torchsmc.SMC(Level(), proposal=Differentiating(), num_particles=512)
    state = torch.get_rng_state()
    with torch.inference_mode():
        score = evaluate(smc, RAGGED, seed=SEED)
    assert score.standard_error < 0.03
    assert score.log_z == pytest.approx(
        exact_log_z(smc.model, RAGGED), abs=5 * score.standard_error
    )
    assert smc.training and torch.equal(state, torch.get_rng_state())
