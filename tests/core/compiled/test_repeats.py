"""A repeated call skips the laying out, and must give the bits of the first."""

import copy
import dataclasses
import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson
from torch.utils.checkpoint import checkpoint

import torchsmc
from tests.core.compiled.parity import assert_compiled_equals_eager
from torchsmc.core.base.tree import leaves
from torchsmc.core.filtering import layer as layers
from torchsmc.core.filtering import shortcut

pytestmark = pytest.mark.filterwarnings("error:The compiled sweep")

Y = torch.tensor([[0.3, -1.2, 2.0, 0.1, 0.9], [1.1, 0.4, -0.3, -2.2, 0.5]], dtype=torch.float64)


class Driven(torchsmc.StateSpaceModel):
    spread, rate = 1.3, 0.0

    def __init__(self):
        super().__init__()
        self.a, self.b = (nn.Parameter(torch.tensor(x, dtype=torch.float64)) for x in (0.8, 0.4))

    def initial(self, step):
        return Normal(self.b if step.static is None else self.b * step.static, self.spread)

    def transition(self, x, step):
        x = nn.functional.dropout(x, self.rate) if self.rate else x
        return Normal(self.a * x + (0 if step.inputs is None else step.inputs) + 0.1 * step.t, 0.7)

    def emission(self, x, step):
        return Normal(x, self.b.exp() / 3)


@pytest.fixture
def laid_out(builds, monkeypatch):
    """One entry for each call that took the general way."""
    calls, lay_out = [], layers.lay_out
    monkeypatch.setattr(layers, "lay_out", lambda *a, **k: calls.append(1) or lay_out(*a, **k))
    return calls


def compiled(model, **settings):
    smc = torchsmc.SMC(model, num_particles=6, **settings)
    smc.compile()
    return smc


def everything(smc, call, sources=()):
    torch.manual_seed(1)
    out = call()
    values = [
        getattr(out, field.name) for field in dataclasses.fields(out) if field.name != "state"
    ]
    values += [out.state.particles, out.state.log_weights, out.state.t]
    found = [*leaves(values), torch.tensor([x.requires_grad for x in leaves(values)])]
    if out.log_z.requires_grad:
        mean = (out.log_weights.exp() * leaves(out.particles)[0]).sum()
        for loss in out.log_z[0], mean, out.log_z.sum() + out.log_z_steps[:, -1].sum():
            wrt = [*smc.parameters(), *sources]
            found += torch.autograd.grad(loss, wrt, retain_graph=True, materialize_grads=True)
    return [*found, torch.rand(())]


def assert_repeats(smc, call, laid_out, sources=()):
    shortcut._calls.clear()
    first, before = everything(smc, call, sources), len(laid_out)
    torch.testing.assert_close(everything(smc, call, sources), first, rtol=0, atol=0)
    assert len(laid_out) == before


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("extras", [False, True])
def test_a_sweep_and_its_steps_repeat_to_the_bit(mode, extras, laid_out):
    smc = compiled(Driven())
    smc.model.rate = 0.3 * extras
    inputs, static = (x.clone().requires_grad_() for x in (Y.flip(1), Y[:, 0]))

    def options(index):
        generator = torch.Generator().manual_seed(3)
        return (
            {"inputs": inputs[:, index], "static": static, "generator": generator} if extras else {}
        )

    with mode():
        assert_repeats(smc, lambda: smc(Y, **options(slice(5))), laid_out, (inputs, static))
        state = smc(Y, **options(slice(5))).state
        for t in range(4):

            def step(t=t, state=state):
                return smc.step(Y[:, t], state=state, **options(t))

            assert_repeats(smc, step, laid_out, (inputs, static))
            state = step().state
    assert state.t.tolist() == [9, 9]


def test_named_parts_repeat(laid_out):
    class Parts(Driven):
        def initial(self):
            return {"x": Normal(self.b, 1.0), "before": 0.0}

        def transition(self, x, step):
            return {"x": Normal(self.a * x["before"], 1.0), "before": x["x"]}

        def emission(self, x, step):
            return {"level": Normal(x["x"], 1.0), "count": Poisson(x["before"].exp())}

    smc, y = compiled(Parts()), {"level": Y, "count": Y.abs().long()}
    assert_repeats(smc, lambda: smc(y), laid_out)


def test_no_change_between_calls_goes_unseen(laid_out):
    smc, gap = compiled(Driven()), Y.clone()
    gap[1, 2] = math.nan
    changes = [
        lambda: smc.model.a.data.add_(0.1),
        lambda: setattr(smc.model, "spread", 0.5),  # Only the first step reads it.
        lambda: setattr(smc, "model", Driven()),
        lambda: setattr(smc, "ess_threshold", 1.0),
        lambda: setattr(smc, "truncate", 2),
    ]
    for change in (lambda: None, *changes):
        change()
        for y in Y, Y, -Y:
            assert_compiled_equals_eager(smc_as_eager(smc), y)
    smc.truncate = None
    for y in gap, Y, Y[:, :3], Y[:, :3], Y[:1], Y[:1], Y.long(), Y.long():
        assert_compiled_equals_eager(smc_as_eager(smc), y)
    smc.num_particles = 6.0
    with pytest.raises(ValueError, match="whole number"):
        smc(Y)


def smc_as_eager(smc):
    eager = copy.copy(smc)
    eager._compiled = False
    return eager


def test_streams_that_are_reset_or_apart_take_the_general_way(laid_out):
    smc = compiled(Driven())
    with torch.no_grad():
        state = smc.step(Y[:, 0], state=smc(Y).state).state
        apart = dataclasses.replace(state, t=torch.tensor([3, 8]))
        for other in state, state.reset([0]), state.reset([0, 1]), apart:
            assert_compiled_equals_eager(smc_as_eager(smc), Y[:, :1], state=other)


def test_faults_in_a_repeated_call_give_the_same_errors(laid_out):
    class Rooted(Driven):
        def transition(self, x, step):
            return Normal(x + (self.a * step.inputs).sqrt(), 0.7)

    smc, fine = compiled(Rooted()), torch.ones_like(Y)
    smc(Y, inputs=fine)
    with pytest.raises(torchsmc.NumericalError, match=r"Rooted.transition gave NaN at step 1"):
        smc(Y, inputs=-fine)
    with pytest.raises(ValueError, match="inputs hold NaN"):
        smc(Y, inputs=fine * math.nan)
    assert_compiled_equals_eager(smc_as_eager(smc), Y * math.inf, inputs=fine)
    for general in False, True:
        if general:
            shortcut._calls.clear()
        before = len(laid_out)
        with pytest.warns(RuntimeWarning, match=r"Rooted.transition at step 4, .* of sqrt"):
            smc(Y, inputs=0 * fine).log_z.sum().backward()
        assert len(laid_out) == before + general


def test_the_data_may_be_refilled_and_gradients_batched(laid_out):
    smc, found = compiled(Driven()), []
    for _ in range(2):
        torch.manual_seed(1)
        log_z = smc(y := Y.clone()).log_z
        y.zero_()
        rows = torch.eye(2, dtype=Y.dtype)
        found.append(torch.autograd.grad(log_z, [*smc.parameters()], rows, is_grads_batched=True))
    torch.testing.assert_close(*found)
    assert len(laid_out) == 1


def test_a_checkpoint_takes_one_way_twice(laid_out):
    smc = compiled(Driven())
    smc(Y[:, :3])
    checkpoint(lambda y: smc(y).log_z.sum(), Y, use_reentrant=False).backward()


def test_a_first_step_that_sets_things_up_stays_eager(builds):
    class Preparing(Driven):
        def initial(self):
            self.scale = self.b.exp()
            return Normal(0.0, 1.0)

        def emission(self, x, step):
            return Normal(x, self.scale)

    smc = torchsmc.SMC(Preparing(), num_particles=6)
    for _ in range(2):
        smc.model.b.data += 0.3
        assert_compiled_equals_eager(smc, Y)
    assert builds and not builds.first
