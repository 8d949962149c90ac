import weakref

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal

import torchsmc
from tests.oracles import Ahead, Hidden, Scalar, Shifted, Y, assert_mean, assert_unbiased, repeat


def batch_gradients(smc, parameters, y, batches=30):
    rows = []
    for _ in range(batches):
        gradients = torch.autograd.grad(smc(y).log_z.mean(), parameters)
        rows.append(torch.cat([gradient.flatten() for gradient in gradients]))
    return torch.stack(rows)


def exact_gradient(model):
    gradients = torch.autograd.grad(model.exact(Y), list(model.parameters()))
    return torch.cat([gradient.flatten() for gradient in gradients])


def test_the_pathwise_gradient_matches_finite_differences_under_fixed_noise():
    smc = torchsmc.SMC(Scalar(), proposal=Shifted(), twist=Ahead(), num_particles=5).double()
    smc.ess_threshold = 0.8
    names = [name for name, _ in smc.named_parameters()]

    def log_z(inputs, y, *values):
        torch.manual_seed(2)
        options = {"inputs": inputs, "lengths": torch.tensor([5, 3])}
        out = torch.func.functional_call(smc, dict(zip(names, values, strict=True)), y, options)
        assert out.resampled.any()
        return out.log_z

    data = [torch.randn(2, 5, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(log_z, (*data, *smc.parameters()))


@pytest.mark.parametrize("model", [Scalar(), Hidden()], ids=["continuous", "discrete"])
def test_the_stop_gradient_is_the_exact_score_and_the_same_value(model):
    smc = torchsmc.SMC(model, num_particles=2000, ess_threshold=1, gradient="stop_gradient")
    found = batch_gradients(smc, list(model.parameters()), repeat(Y, 4))
    assert_mean(found, exact_gradient(model))
    assert found.std(0).max() < 0.1


def test_the_pathwise_gradient_lacks_the_resampling_term():
    model = Scalar()
    smc = torchsmc.SMC(model, num_particles=2000, ess_threshold=1)
    with pytest.raises(AssertionError, match="off by"):
        assert_mean(batch_gradients(smc, [model.a, model.c], repeat(Y, 4)), exact_gradient(model))


class Leaning(torchsmc.Proposal):
    def __init__(self):
        super().__init__()
        self.bias = nn.Parameter(torch.tensor([0.4, 0.0, -0.3]))

    def forward(self, prior, past, step):
        return Categorical(logits=prior.logits + self.bias)


@pytest.mark.parametrize("proposal", [None, Leaning()])
def test_discrete_states_are_unbiased_and_refuse_a_pathwise_gradient(proposal):
    model = Hidden()
    out = torchsmc.SMC(model, proposal=proposal, num_particles=4)(repeat(Y, 20_000))
    assert out.particles.dtype == torch.long
    assert_unbiased(out.log_z, model.exact(Y))
    with pytest.raises(RuntimeError, match="cannot be reparameterized"):
        out.log_z.sum().backward()


def test_a_discrete_proposal_is_told_that_the_stop_gradient_skips_it():
    smc = torchsmc.SMC(Hidden(), proposal=Leaning(), num_particles=4, gradient="stop_gradient")
    with pytest.warns(UserWarning, match="gives it no gradient"):
        smc(Y[None])


@pytest.mark.parametrize("derived", [False, True])
def test_recomputing_gives_the_same_gradient_and_saves_less(derived):
    class Dropped(Scalar):
        def transition(self, x, step):
            hidden = nn.functional.dropout((self.a * x[..., None] + torch.arange(64)).sin(), 0.5)
            return Normal(hidden.mean(-1) + self.shift, 0.7)

    model = Dropped()

    def run(recompute):
        torch.manual_seed(1)
        model.shift = model.a.sin() if derived else 0.0
        kept = weakref.WeakSet()

        def pack(tensor):
            box = nn.Identity()
            box.tensor = tensor.detach()
            kept.add(box)
            return box

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda box: box.tensor):
            out = torchsmc.SMC(model, num_particles=8, recompute=recompute)(Y.repeat(4)[None])
        size = sum(box.tensor.numel() for box in kept)
        return torch.autograd.grad(out.log_z, [model.a, model.c]), size

    (plain, plain_size), (recomputed, recomputed_size) = run(False), run(True)
    torch.testing.assert_close(recomputed, plain)
    assert recomputed_size < plain_size / 4


def test_truncation_cuts_the_gradient_between_stretches_only():
    inputs = torch.zeros(1, 5, requires_grad=True)
    out = torchsmc.SMC(Scalar(), num_particles=4, truncate=3)(Y[None], inputs=inputs)
    reached = [
        torch.autograd.grad(out.log_z_steps[0, t], inputs, retain_graph=True)[0][0].ne(0).tolist()
        for t in (2, 4)
    ]
    assert reached == [[False, True, True, False, False], [False, False, False, True, True]]
