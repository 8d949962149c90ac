import math

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.oracles import Scalar, assert_mean
from torchsmc.models import NonlinearBenchmark, RunningExample
from torchsmc.objectives import AmortizedInference
from torchsmc.proposals import AmortizedProposal, LocallyOptimalProposal


def entropy(variance):
    return math.log(2 * math.pi * math.e * variance) / 2


def test_the_locally_optimal_proposal_scores_its_entropy():
    model = RunningExample(q=0.7, r=1.6)
    smc = torchsmc.SMC(model, proposal=LocallyOptimalProposal(), num_particles=4)
    y = torch.tensor([0.0, math.nan, 0.0]).repeat(500, 1)[..., None]
    losses = torch.stack([AmortizedInference()(smc, y).loss for _ in range(10)])
    assert_mean(losses, (2 * entropy(0.7 * 1.6 / 2.3) + entropy(0.7)) / 2)


def test_a_model_that_needs_positive_inputs_is_simulated_through_padding():
    class Gaps(Scalar):
        def transition(self, x, step):
            return Normal(x + step.inputs.log().sin(), 1.0)

    smc = torchsmc.SMC(Gaps(), proposal=AmortizedProposal(1, 1), num_particles=4)
    data = {"lengths": torch.tensor([3, 1]), "inputs": torch.ones(2, 3)}
    AmortizedInference()(smc, torch.zeros(2, 3), **data).loss.backward()
    assert all(parameter.grad.isfinite().all() for parameter in smc.proposal.parameters())
    assert smc.model.c.grad is None


def test_an_amortized_run_beats_the_bootstrap_ess_on_the_nonlinear_benchmark():
    model, objective = NonlinearBenchmark(), AmortizedInference()
    smc = torchsmc.SMC(model, proposal=AmortizedProposal(1, 1), num_particles=100, ess_threshold=1)
    smc.proposal.initialize_from_data(model.simulate(64, 6)[1])
    optimizer = torch.optim.Adam(objective.trainable(smc), lr=0.02)
    for _ in range(80):
        optimizer.zero_grad()
        objective(smc, torch.zeros(128, 6)).loss.backward()
        optimizer.step()
    _, y = model.simulate(8, 50)
    with torch.no_grad():
        learned, smc.proposal = smc(y).ess.mean(), None
        assert learned > smc(y).ess.mean() + 15


def test_unsound_settings_are_refused():
    with pytest.raises(ValueError, match="cannot learn"):
        AmortizedInference(learn_model=True)
    with pytest.raises(ValueError, match="has none"):
        AmortizedInference()(torchsmc.SMC(Scalar(), num_particles=4), torch.zeros(1, 3))
