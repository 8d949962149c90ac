import pytest
import torch
from torch import distributions as td
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import CASES, Case, amortized, hidden, running
from tests.oracles import assert_unbiased, repeat
from torchsmc.blocks.encoders import BackwardRNN
from torchsmc.proposals import AmortizedProposal


@pytest.mark.parametrize(
    "case", [case for case in CASES if case.name.startswith("amortized")], ids=lambda c: c.name
)
def test_before_training_it_is_the_bootstrap_filter(case):
    smc = torchsmc.SMC(case.model(), proposal=case.proposal(), num_particles=4)
    y, inputs = case.data(smc, 2, 3)

    def log_z():
        torch.manual_seed(0)
        return smc(y, inputs=inputs).log_z

    guided, smc.proposal = log_z(), None
    assert_close(guided, log_z(), atol=1e-4, rtol=0)


def test_the_backward_rnn_reads_exactly_the_later_steps():
    features = torch.randn(2, 5, 3, requires_grad=True)
    summaries = BackwardRNN(3, 4)(features, torch.tensor([5, 3]))
    for t in range(5):
        (gradient,) = torch.autograd.grad(summaries[:, t].sum(), features, retain_graph=True)
        read = [[t < s < length for s in range(5)] for length in (5, 3)]
        assert gradient.any(-1).tolist() == read


@pytest.mark.parametrize("future_size", [0, 3])
def test_only_a_future_size_makes_it_look_ahead(future_size):
    smc = Case("", running, amortized(2, 2, past_dim=4, future_size=future_size)).build()
    y = torch.randn(1, 3, 2, requires_grad=True)
    smc(y).log_z_steps[0, 0].backward()
    assert bool(y.grad[0, 1:].any()) == bool(future_size)


def test_gradients_match_finite_differences():
    case = Case("", running, amortized(2, 2, past_dim=4, future_size=3))
    smc = case.build(torch.float64, ess_threshold=0)
    names, values = zip(*smc.named_parameters(), strict=True)
    y, _ = case.data(smc, 2, 3, torch.float64)

    def log_z(*values):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return torch.func.functional_call(smc, dict(zip(names, values, strict=True)), y).log_z

    assert torch.autograd.gradcheck(log_z, values, fast_mode=True)


class Shares(torchsmc.StateSpaceModel):
    """One state on a simplex, with a conjugate observation."""

    def initial(self):
        return td.Dirichlet(torch.tensor([3.0, 4.0, 5.0]))

    def emission(self, x, step):
        return td.Categorical(x)


@torch.no_grad()
def test_a_state_on_a_simplex_stays_there():
    smc = Case("", Shares, amortized(3, 1)).build()
    out = smc(repeat(torch.tensor([1]), 2000))
    assert_close(out.particles.sum(-1), torch.ones(2000, 4))
    assert_unbiased(out.log_z, torch.tensor(4 / 12).log())


@pytest.mark.parametrize(
    ("model", "sizes", "options", "message"),
    [
        (running, (3, 2), {"past_dim": 4}, "state_dim=3, but a state holds 2"),
        (running, (2, 2), {}, "past_dim=2, but a particle's past holds 4"),
        (running, (2, 1), {"past_dim": 4}, "observation_dim=1"),
        (running, (2, 2), {"past_dim": 4, "input_dim": 1}, "input_dim=1, but got 0"),
        (running, (2, 2), {"memory_key": "summary"}, "no entry 'summary'"),
        (hidden, (1, 2), {}, "discrete states"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model, sizes, options, message):
    smc = torchsmc.SMC(model(), proposal=AmortizedProposal(*sizes, **options), num_particles=2)
    with pytest.raises((TypeError, ValueError), match=message):
        smc(torch.zeros(1, 2, 2))
