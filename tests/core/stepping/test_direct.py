"""The short cuts of an eager step on the CPU give what the general step gives."""

import pytest
import torch

import torchsmc
from tests.contract_cases import CASES
from tests.oracles import Scalar, Shifted, Y, repeat
from torchsmc.core.sweeping import loop


def outcome(smc, y, **arguments):
    torch.manual_seed(1)
    out = smc(y, **arguments, history=True)
    own = list(smc.parameters())
    slopes = torch.autograd.grad(out.log_z.sum(), own, create_graph=True, materialize_grads=True)
    curvature = torch.autograd.grad(
        sum(s.square().sum() for s in slopes), own, materialize_grads=True
    )
    return out.log_z_steps, out.ess, out.history.ancestors, slopes, curvature


def assert_short_cuts_change_nothing(monkeypatch, smc, y, **arguments):
    direct = outcome(smc, y, **arguments)
    monkeypatch.setattr(loop, "active_transform", lambda: "one")
    torch.testing.assert_close(direct, outcome(smc, y, **arguments))


@pytest.mark.parametrize("gradient", ["pathwise", "stop_gradient", "soft"])
@pytest.mark.parametrize("threshold", [0.7, 1])
def test_a_scalar_model(monkeypatch, gradient, threshold):
    smc = torchsmc.SMC(
        Scalar(), proposal=Shifted(), num_particles=7, gradient=gradient, ess_threshold=threshold
    )
    assert_short_cuts_change_nothing(
        monkeypatch, smc.double(), repeat(Y, 3).double(), lengths=[5, 3, 5]
    )


def test_a_vector_state_and_a_learned_proposal(monkeypatch):
    case = next(case for case in CASES if case.name == "deep_markov_gaussian")
    smc = case.build(torch.float64)
    y, inputs = case.data(smc, 2, 4, torch.float64)
    assert_short_cuts_change_nothing(monkeypatch, smc, y, inputs=inputs)
