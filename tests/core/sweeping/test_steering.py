"""Twists and particles that finish, held against sums over a small Markov chain."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal

import torchsmc
from tests.oracles import assert_mean, assert_unbiased

MOVES = torch.tensor([[0.5, 0.3, 0.2], [0.25, 0.35, 0.4], [0.6, 0.3, 0.1]]).double()
FIRST = torch.tensor([0.5, 0.4, 0.1]).double()
REWARDS = torch.tensor([1.2, 0.5, 0.8]).double()
END = 2


class Chain(torchsmc.FeynmanKac):
    """It would move on from `END`, and go on gaining weight, if the sweep let it."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(MOVES.log())
        self.calls = 0

    def start(self, step):
        x = step.sample(Categorical(FIRST))
        return x, REWARDS[x].log()

    def extend(self, x, step):
        x.copy_(step.sample(Categorical(logits=self.logits[x.clone()])))
        return x, REWARDS[x].log()


class Counted(Chain):
    def extend(self, x, step):
        self.calls += 1
        return super().extend(x, step)


def at_end(x):
    return x == END


def transfer(ends, moves=MOVES):
    matrix = moves * REWARDS
    return torch.cat([matrix[:END], torch.eye(3).double()[END:]]) if ends else matrix


def masses(num_steps, ends=False, moves=MOVES):
    return (FIRST * REWARDS) @ transfer(ends, moves).matrix_power(num_steps - 1)


def rough(x, step):
    return torch.tensor([1.1, 0.2, 1.6])[x] + 0.3 * (step.t % 3) - 1


@torch.no_grad()
def run(num_steps, batch_size=4000, targets=None, **options):
    options = {"num_particles": 4, "ess_threshold": 0.9} | options
    return torchsmc.sweep(targets or Chain(), num_steps=num_steps, batch_size=batch_size, **options)


@pytest.mark.parametrize("finished", [None, at_end])
@pytest.mark.parametrize("twist", [None, rough])
@pytest.mark.parametrize("gradient", ["pathwise", "soft"])
def test_z_is_unbiased_at_each_length(twist, finished, gradient):
    lengths = torch.tensor([1, 3, 6]).repeat(3000)
    out = run(7, len(lengths), lengths=lengths, twist=twist, finished=finished, gradient=gradient)
    for length in 1, 3, 6:
        assert_unbiased(out.log_z[lengths == length], masses(length, finished).sum().log())


def test_the_twist_guides_and_summaries_are_free_of_it():
    out = run(4, 400, num_particles=200, twist=rough, history=True, ess_threshold=1)
    exact = masses(2) / masses(2).sum()
    twisted = exact * rough(torch.arange(3), type("Step", (), {"t": 1})).exp()
    chances = out.filtering_mean(lambda x: nn.functional.one_hot(x, 3).double())
    assert_mean(chances[:, 1], exact)
    seen = out.history.log_weights[:, 1].exp() * (out.history.particles[:, 1] == 1)
    assert_mean(seen.sum(1), twisted[1] / twisted.sum())


def test_a_twist_of_zero_drops_particles_for_good():
    out = run(3, twist=lambda x, step: (x != 1).double().log())
    spared = torch.tensor([1.0, 0.0, 1.0])
    exact = ((FIRST * REWARDS * spared) @ transfer(False) * spared) @ transfer(False)
    assert out.log_z.isinf().any()
    assert_unbiased(out.log_z, exact.sum().log())


def test_a_twist_module_reads_the_data_ahead():
    class Ahead(torchsmc.Twist):
        def encode(self, batch):
            assert batch.t[:, 0].tolist() == [0, 0] and batch.y[0, 2] == 0
            return batch.y.roll(-1, 1)

        def forward(self, x, step):
            return (step.context - 2 * step.data).expand_as(x)

    class Still(torchsmc.FeynmanKac):
        def start(self, step):
            return torch.zeros(step.shape), step.data

        def extend(self, x, step):
            return x, step.data

    data = torch.tensor([[1.0, 5.0, math.nan], [2.0, 3.0, 7.0]])
    out = run(3, 2, Still(), data=data, lengths=torch.tensor([2, 3]), twist=Ahead())
    torch.testing.assert_close(out.log_z_steps, torch.tensor([[4.0, 2, 0], [1, 5, 6]]))


@pytest.mark.parametrize("finished", [None, at_end])
def test_a_run_continues_from_different_ages_and_resets(finished):
    lengths, options = torch.tensor([1, 3, 2]).repeat(3000), {"twist": rough, "finished": finished}
    first = run(3, len(lengths), lengths=lengths, **options)
    assert first.state.particles.shape == (len(lengths), 4)
    second = run(2, len(lengths), state=first.state.reset(lengths == 2), **options)
    total = second.log_z + first.log_z.where(lengths != 2, 0)
    for length, steps in (1, 3), (3, 5), (2, 2):
        assert_unbiased(total[lengths == length], masses(steps, finished).sum().log())
    assert second.state.t.equal(second.lengths + first.lengths * (lengths != 2))


@pytest.mark.parametrize("twist", [None, rough])
def test_the_stop_changes_no_estimate(twist):
    class Absorbed(Chain):
        def extend(self, x, step):
            moved, gain = super().extend(x.clone(), step)
            return moved.where(x != END, x), gain.where(x != END, 0)

    targets, seeded = Counted(), lambda: {"generator": torch.Generator().manual_seed(3)}
    out = run(200, 5, targets, finished=at_end, twist=twist, history=True, **seeded())
    by_hand = twist and (lambda x, step: twist(x, step).where(x != END, 0))
    whole = run(200, 5, Absorbed(), twist=by_hand, **seeded())
    torch.testing.assert_close(out.log_z_steps, whole.log_z_steps)
    assert targets.calls + 1 == out.lengths.max() < 100 and len(out.lengths.unique()) > 1
    assert out.state.t.equal(out.lengths) and set(out.records) <= {"log_twist"}

    padding = torch.arange(200) >= out.lengths[:, None]
    assert (out.ess == 0).equal(padding) and not out.resampled[padding].any()
    assert not out.history.particles[padding].any()
    last = out.trajectories()[torch.arange(5), :, out.lengths - 1]
    assert last.equal(out.particles) and (last == END).all()

    again = run(3, 5, finished=at_end, twist=twist, state=out.state, ess_threshold=1)
    assert not again.lengths.any() and not again.log_z.any() and again.state.t.equal(out.lengths)
    torch.testing.assert_close(again.log_weights, out.log_weights)


def test_particles_without_weight_do_not_hold_up_the_stop():
    class Stuck(torchsmc.FeynmanKac):
        def start(self, step):
            return torch.tensor([[END, 0]]), torch.tensor([[0.0, -math.inf]])

    assert run(9, 1, Stuck(), num_particles=2, finished=at_end).lengths.tolist() == [1]


def test_the_gradient_of_z_is_unbiased():
    targets, found = Chain(), []
    options = {"num_particles": 4, "twist": rough, "finished": at_end, "gradient": "stop_gradient"}
    for _ in range(20):
        out = torchsmc.sweep(targets, num_steps=4, batch_size=2000, **options)
        found += torch.autograd.grad(out.log_z.exp().mean(), targets.logits)
    exact = masses(4, True, targets.logits.softmax(1)).sum()
    assert_mean(torch.stack(found), torch.autograd.grad(exact, targets.logits)[0])


class Falling(torchsmc.FeynmanKac):
    """Below zero its next step is NaN."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.7))

    def start(self, step):
        return step.sample(Normal(1.0, 1.0)), torch.zeros(step.shape)

    def extend(self, x, step):
        return step.sample(Normal(x - 0.5, (self.rate * x).sqrt())), -self.rate * x.sqrt()


def test_what_becomes_of_finished_particles_is_no_fault():
    targets, options = Falling(), {"num_steps": 6, "num_particles": 50, "finished": lambda x: x < 0}
    out = torchsmc.sweep(targets, twist=lambda x, step: -targets.rate * x.sqrt(), **options)
    out.log_z.backward()
    assert out.log_z.isfinite() and targets.rate.grad.isfinite()

    def late(x, step):
        return (2.5 - step.t).log() + x.sqrt()

    with pytest.raises(torchsmc.NumericalError, match="late gave NaN at step 3"):
        torchsmc.sweep(targets, twist=late, **options)
    with pytest.raises(torchsmc.NumericalError, match=r"Falling\.extend gave NaN at step 1"):
        torchsmc.sweep(targets, **options | {"finished": lambda x: x < -9})


def test_a_compiled_sweep_gives_the_same():
    def once(compiled):
        generator = torch.Generator().manual_seed(1)
        return run(30, 3, Falling(), compiled=compiled, generator=generator, **options)

    options = {"finished": lambda x: x < 0, "twist": lambda x, step: -0.3 * x}
    eager, compiled = once(False), once(True)
    for name in "log_z_steps", "lengths", "particles", "log_weights", "ess", "resampled":
        torch.testing.assert_close(getattr(compiled, name), getattr(eager, name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twist": torchsmc.Twist}, "twist must be a function or a module"),
        ({"twist": lambda x, step: x[0].double()}, "twist returned shape"),
        ({"finished": lambda x: x}, "finished must give booleans"),
        ({"finished": lambda x: at_end(x).all(1)}, "finished must give booleans"),
        ({"finished": at_end, "gradient": "transport"}, "blends particles"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(3, 4, **options)
