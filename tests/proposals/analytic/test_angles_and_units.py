"""Guides take angles the short way round, and do the same in any unit."""

import math

import pytest
import torch
from torch import distributions as td

import torchsmc
from torchsmc import SMC, inference, proposals, twists

ANALYTIC = [
    proposals.ExtendedKalmanProposal,
    proposals.UnscentedKalmanProposal,
    proposals.LaplaceProposal,
]


class Parts(torchsmc.StateSpaceModel):
    def __init__(self, first, move, see):
        super().__init__()
        self.first, self.move, self.see = first, move, see

    def initial(self):
        return self.first()

    def transition(self, x, step):
        return self.move(x)

    def emission(self, x, step):
        return self.see(x)


def compass(x):
    return td.VonMises(torch.atan2(x.sin(), x.cos()), 300.0)


@pytest.mark.parametrize("make", ANALYTIC)
@pytest.mark.parametrize("prior", [td.Normal(3.1, 0.1), td.VonMises(3.1, 100.0)], ids=str)
def test_an_angle_across_pi_gets_nearly_its_optimal_proposal(make, prior):
    y, grid = torch.tensor(-3.05), torch.linspace(2.0, 4.2, 2201)
    exact = (prior.log_prob(grid) + compass(grid).log_prob(y)).logsumexp(0) + math.log(1e-3)
    with torch.no_grad():
        smc = SMC(Parts(lambda: prior, None, compass), proposal=make(), num_particles=200)
        out = smc(y.expand(4, 1))
    assert (out.log_z - exact).abs().max() < 0.02 and out.ess.min() > 195


def test_a_learned_proposal_sees_the_same_innovation_a_turn_later():
    proposal = proposals.AmortizedProposal(1, 1)
    torch.nn.init.ones_(proposal.network.gain.weight)
    smc = SMC(Parts(lambda: td.Normal(3.1, 0.1), None, compass), proposal=proposal, num_particles=9)
    found = []
    for y in 3.2, 3.2 - 2 * math.pi, 3.1:
        torch.manual_seed(1)
        found.append(smc(torch.tensor([[y]])).particles)
    assert torch.allclose(found[0], found[1], atol=1e-3) and not torch.allclose(*found[1:])


def boxed(u):
    return Parts(
        lambda: td.Normal(u, 0.5 * u),
        lambda x: td.Normal(x, 0.3 * u),
        lambda x: td.Uniform(x - 0.4 * u, x + 0.4 * u),
    )


def heavy(u):
    return Parts(
        lambda: td.HalfCauchy(u), lambda x: td.HalfCauchy(x), lambda x: td.Laplace(x, 0.3 * u)
    )


GUIDES = {
    "auxiliary": lambda: {"twist": twists.AuxiliaryTwist()},
    "nested": lambda: {"proposal": proposals.NestedProposal()},
    **{make.__name__: lambda make=make: {"proposal": make()} for make in ANALYTIC},
}


@pytest.mark.parametrize("guide", [*GUIDES, "nested_smc"])
@pytest.mark.parametrize("model", [boxed, heavy])
def test_no_result_depends_on_the_unit(model, guide):
    y, found = torch.tensor([[1.1, 0.8, 1.3, 1.0]]).double(), []
    for unit in 1.0, 1e-12, 1e6:
        torch.manual_seed(1)
        with torch.no_grad():
            if guide in GUIDES:
                out = SMC(model(unit), num_particles=50, **GUIDES[guide]())(unit * y)
            else:
                smc = SMC(model(unit), num_particles=50)
                out = inference.nested_smc(smc, unit * y, num_inner_particles=4)
        found.append(out.log_z.item() + 4 * math.log(unit))
    assert math.isfinite(found[0]) and found == pytest.approx(found[:1] * 3, abs=1e-4)
