import math

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsmc
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat
from torchsmc.proposals import NestedProposal


@pytest.mark.parametrize(
    ("model", "inner", "twist"),
    [
        (Scalar(), Shifted(), Ahead()),
        (Scalar(), NestedProposal(Shifted(), num_candidates=2), None),
        (Hidden(), None, None),
    ],
)
@torch.no_grad()
def test_unbiased(model, inner, twist):
    proposal = NestedProposal(inner, num_candidates=3)
    smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=4)
    assert_unbiased(smc(repeat(Y, 5000)).log_z, model.exact(Y))


def test_one_candidate_is_the_inner_proposal():
    values = []
    for proposal in Shifted(), NestedProposal(Shifted(), num_candidates=1):
        torch.manual_seed(0)
        values.append(
            torchsmc.SMC(Scalar(), proposal=proposal, num_particles=4)(repeat(Y, 3)).log_z
        )
    torch.testing.assert_close(*values)


@torch.no_grad()
def test_many_candidates_approach_the_optimal_proposal_of_the_twisted_target():
    proposal, model = NestedProposal(num_candidates=500), Scalar()
    smc = torchsmc.SMC(model, proposal=proposal, twist=Ahead(), num_particles=1000)
    out = smc(repeat(Y[:2], 4), history=True)
    precision = 1 / 1.44 + 0.36 / 0.81 + 0.6 * 0.25
    mean = (0.3 / 1.44 + 0.6 * 0.9 / 0.81 + 0.6 * 0.5 * -0.4) / precision
    assert_mean(out.history.particles[:, 0].flatten(), mean)
    assert out.ess[0, 0] > 995


@pytest.mark.parametrize("model", [Scalar(), Hidden()])
def test_stop_gradient_counts_the_choice_of_candidate(model):
    proposal, exact = NestedProposal(num_candidates=3), model.exact(Y)
    smc = torchsmc.SMC(model, proposal=proposal, num_particles=3, gradient="stop_gradient")
    parameter = next(model.parameters())
    ratios = ((smc(repeat(Y, 1500)).log_z - exact.detach()).exp().mean() for _ in range(20))
    estimates = torch.stack([torch.autograd.grad(ratio, parameter)[0] for ratio in ratios])
    assert estimates.std(0).max() < 0.1
    assert_mean(estimates, torch.autograd.grad(exact, parameter)[0])


def test_discrete_candidates_are_not_left_out_of_a_pathwise_gradient_silently():
    out = torchsmc.SMC(Hidden(), proposal=NestedProposal(), num_particles=3)(Y[None])
    with pytest.raises(RuntimeError, match="cannot be reparameterized"):
        out.log_z.sum().backward()


def test_particles_whose_candidates_all_fail_have_no_weight():
    class Window(Scalar):
        def emission(self, x, step):
            return Uniform(x - self.c, x + self.c)

    model = Window()
    smc = torchsmc.SMC(model, proposal=NestedProposal(num_candidates=2), num_particles=2)
    log_z = smc(torch.ones(5000, 1)).log_z
    inside = Normal(0.3, 1.2).cdf(torch.tensor([0.4, 1.6])).diff()
    assert_unbiased(log_z, (inside / 1.2).log())
    assert (log_z == -math.inf).any()
    assert torch.autograd.grad(log_z[log_z.isfinite()].sum(), model.c)[0].isfinite()


def test_bad_uses_are_refused():
    with pytest.raises(TypeError, match=r"must be a torchsmc\.Proposal"):
        NestedProposal(8)
    with pytest.raises(TypeError, match="has none"):
        torchsmc.SMC(Scalar(), proposal=NestedProposal(), num_particles=2, gradient="marginal")(
            Y[None]
        )
