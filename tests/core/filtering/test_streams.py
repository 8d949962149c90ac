"""`smc.step`, and states that are moved, joined, reset and stored."""

import io
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import distributions as td
from torch import tensor

import torchsmc
from tests.core.compiled.conftest import builds  # noqa: F401
from tests.interface_models import CART_Y, PUSH, START, Cart, cart_batch
from tests.oracles import Ahead, Scalar, Shifted, Y, assert_unbiased, repeat
from tests.written import model
from torchsmc import SMC, State

COUNT = 8000


class Seasonal(Scalar):
    calls = 0

    def transition(self, x, step):
        Seasonal.calls += 1
        return td.Normal(self.a * x + torch.cos(2.0 * step.t), 0.7)

    def exact(self, y):
        return super().exact(y, torch.cos(2.0 * torch.arange(len(y))))


class Branching(Seasonal):
    def transition(self, x, step):
        return td.Normal(self.a * x + torch.cos(tensor(2.0 * int(step.t))), 0.7)


def test_steps_have_the_law_of_one_pass():
    smc, (y, given) = SMC(Cart(), num_particles=4), cart_batch(COUNT)
    state, total = None, 0
    for t in range(4):
        now, inputs = {k: v[:, t] for k, v in y.items()}, {"push": given["inputs"]["push"][:, t]}
        out = smc.step(now, state=state, inputs=inputs, static=given["static"])
        state, total = out.state, total + out.log_z
    assert_unbiased(total, Cart().exact(CART_Y, PUSH, START))


@pytest.mark.parametrize("kind", [Seasonal, Branching])
@pytest.mark.parametrize("guided", [False, True])
def test_streams_of_different_ages_and_one_that_was_reset(kind, guided):
    guides = {"proposal": Shifted(), "twist": Ahead()} if guided else {}
    smc = SMC(kind(), num_particles=6, **guides)
    young, old, ended = (smc(repeat(Y[:age], COUNT)) for age in (1, 3, 2))
    state = State.cat([young.state, old.state, ended.state]).reset(slice(2 * COUNT, None))
    out = smc(torch.cat([repeat(Y[age : age + 2], COUNT) for age in (1, 3, 0)]), state=state)
    assert out.state.t[::COUNT].tolist() == [3, 5, 2]
    for before, log_z, age in zip(
        [young.log_z, old.log_z, 0], out.log_z.split(COUNT), (3, 5, 2), strict=True
    ):
        assert_unbiased(before + log_z, kind().exact(Y[:age]))


def aged(smc, ages):
    state = smc(torch.zeros(len(ages), 1, dtype=torch.float64)).state.detach()
    return State(state.particles, state.log_weights, tensor(ages))


def test_one_observation_costs_one_step():
    smc = SMC(Seasonal(), num_particles=4)
    state, Seasonal.calls = aged(smc, [1, 40, 10**9, 7]).reset([3]), 0
    assert smc.step(torch.zeros(4).double(), state=state).state.t.tolist() == [2, 41, 10**9 + 1, 1]
    assert Seasonal.calls == 1
    smc = SMC(Branching(), num_particles=4)
    assert smc.step(torch.zeros(2).double(), state=aged(smc, [1, 10**9])).log_z.isfinite().all()


def test_each_stream_sees_its_own_time_whatever_the_shapes():
    table = torch.arange(20.0).reshape(10, 2)
    clock = model(
        initial=lambda: torch.zeros(1, 1, 2),
        transition=lambda x, step: x + table[step.t] + 100 * step.t,
        emission=lambda x, step: td.Normal(0.0, 1.0),
    )
    smc = SMC(clock, num_particles=2)
    out = smc.step(torch.zeros(2).double(), state=aged(smc, [2, 5]))
    assert out.particles.tolist() == [[[204, 205]] * 2, [[510, 511]] * 2]


@pytest.mark.usefixtures("builds")
@pytest.mark.filterwarnings("error:The compiled sweep")
def test_streams_of_different_ages_compile():
    smc = SMC(
        type(
            "Plain",
            (Scalar,),
            {"transition": lambda self, x, step: td.Normal(self.a * x + step.t.cos(), 0.7)},
        )(),
        num_particles=4,
    ).double()
    state = aged(smc, [3, 11, 5]).reset(tensor([False, False, True]))

    def outcome():
        out = smc(repeat(Y, 3).double(), state=state, generator=torch.Generator().manual_seed(1))
        return out.log_z, out.particles, torch.autograd.grad(out.log_z.sum(), smc.model.a)

    eager = outcome()
    smc.compile()
    torch.testing.assert_close(outcome(), eager)


def test_a_fault_in_streams_of_different_ages_is_named():
    smc = SMC(model(emission=lambda x, step: td.Normal(x, 6.0 - step.t)), num_particles=2)
    with pytest.raises(torchsmc.NumericalError, match="emission gave NaN at step 9 of sequence 1"):
        smc.step(torch.zeros(2).double(), state=aged(smc, [2, 9]))


class Memory(NamedTuple):
    label: torch.Tensor
    levels: tuple


def example_state():
    particles = {"memory": Memory(torch.randint(3, (3, 2)), (torch.randn(3, 2, 4), None))}
    return State(particles, torch.randn(3, 2).log_softmax(1), tensor([4, 5, 6]))


def test_indexing_joining_and_moving():
    state = example_state()
    again = State.cat([state[0], state[[]], state[tensor([False, True, False])], state[2:]])
    torch.testing.assert_close(vars(again), vars(state))
    assert len(state[[2, 0]]) == 2 and state[-1].t.tolist() == [6]
    moved = state.to(torch.bfloat16)
    assert moved.particles["memory"].levels[0].dtype == torch.bfloat16
    assert (moved.particles["memory"].label.dtype, moved.t.dtype) == (torch.long, torch.long)
    assert moved.log_weights.dtype == torch.float32 and state.to("meta").t.is_meta


def test_a_state_is_stored_as_plain_data():
    smc = SMC(Scalar(), twist=Ahead(), num_particles=3)
    for state in example_state(), smc(Y[None]).state:
        torch.save(state.state_dict(), file := io.BytesIO())
        stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        found = State.from_state_dict(stored)
        torch.testing.assert_close(vars(found), vars(state))
    assert smc.step(Y[:1], state=found).state.t == 6
    with pytest.raises(ValueError, match="format_version is 2"):
        State.from_state_dict(stored | {"format_version": 2})


@pytest.mark.parametrize("cell", ["lstm", "gru"])
def test_a_recurrent_model_takes_streams_of_different_ages_in_one_step(cell):
    smc = SMC(
        torchsmc.models.VRNN(1, state_dim=2, hidden_size=3, cell=cell), num_particles=4
    ).eval()
    y = torch.randn(2, 3, 1)
    state = smc(y[:, :2]).state
    together, apart = (
        smc.step(
            y[:, 2],
            state=State(state.particles, state.log_weights, tensor(t)),
            generator=torch.Generator(),
        )
        for t in ([2, 2], [2, 90])
    )
    torch.testing.assert_close(apart.state.particles, together.state.particles)


def after_a_reset(written):
    """Three streams' particles after three steps, of which the first stream began again."""
    smc = SMC(written, num_particles=4)
    state = smc(torch.zeros(3, 2)).state.reset([0])
    return smc.step(torch.zeros(3), state=state).particles


@pytest.mark.parametrize(
    ("transition", "wanted"),
    [
        (lambda x, step: x.add_(1), [1.0, 3.0, 3.0]),
        (lambda x, step: x * tensor([2.0, 3.0, 4.0, 5.0])[: len(x), None], [1.0, 9.0, 16.0]),
        (lambda x, step: x + torch.arange(len(x))[:, None], [1.0, 3.0, 5.0]),
    ],
)
def test_a_reset_leaves_the_other_streams_their_own_steps(transition, wanted):
    assert after_a_reset(model(initial=lambda: 1.0, transition=transition))[:, 0].tolist() == wanted


def test_streams_of_different_ages_do_not_share_numpys_noise():
    def transition(x, step):
        return torch.from_numpy(np.random.randn(*x.shape))

    particles = after_a_reset(model(transition=transition))
    assert not particles[1].equal(particles[2])


def test_whole_numbers_are_not_taken_for_flags():
    state = SMC(model(), num_particles=4)(torch.zeros(3, 2)).state
    with pytest.raises(ValueError, match="booleans"):
        state.reset(tensor([0, 0, 1]))


def test_an_encoder_along_time_is_warned_of_in_a_stream():
    smc = SMC(model(encode=lambda batch: batch.y.cumsum(1)), num_particles=4)
    first = smc.step(torch.zeros(3), history=True)
    assert first.filtering_mean().shape == (3, 1)
    with pytest.warns(UserWarning, match="sees only the steps of this call"):
        smc.step(torch.zeros(3), state=first.state)
