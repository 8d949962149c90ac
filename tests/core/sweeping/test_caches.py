"""Caches follow their particles, and are never copied whole."""

import copy
import math

import pytest
import torch
from torch.distributions import Categorical, Normal
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmc
from tests.oracles import assert_unbiased
from torchsmc.core.sweeping.caches import keeping_places

MARK = torch.complex128  # Nothing but the cache has this type.
B, N, T, WIDTH = 3, 8, 6, 5


class Traffic(TorchDispatchMode):
    """Counts the entries of the cache's type that operations put into new memory."""

    entries = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.dtype == MARK and result.dim() > 2:
            given = [a.untyped_storage().data_ptr() for a in args if isinstance(a, torch.Tensor)]
            self.entries += result.numel() * (result.untyped_storage().data_ptr() not in given)
        return result


class Box:
    def __init__(self, rows):
        self.rows = rows


class Reordering(Box):
    def reorder_cache(self, indices):
        self.rows = self.rows[indices]


class Returning(Box):
    def reorder_cache(self, indices):
        return Returning(self.rows[indices])


class Walk(torchsmc.FeynmanKac):
    """A random walk that knows its place only from the steps in its cache."""

    def __init__(self, box=None, fault=None):
        super().__init__()
        self.box, self.fault = box, fault

    def start(self, step):
        rows = torch.zeros(math.prod(step.shape), 2 * T, WIDTH, dtype=MARK)
        self.address = rows.data_ptr()
        memory = self.box(rows) if self.box else {"all": rows, "again": rows[:, :2]}
        return self.extend({"memory": memory}, step)

    def extend(self, particles, step):
        memory, move = particles["memory"], step.sample(Normal(0.0, 1.0))
        rows = memory.rows if self.box else memory["all"]
        rows[:, int(step.t)] = move.reshape(-1, 1)
        x = rows.real[..., -1].sum(1).view(step.shape).float()
        gain = (x > 0).log() + (math.nan if step.t == self.fault else 0)
        return {"x": x, "sum": particles.get("sum", 0) + move, "memory": memory}, gain


class Reversed(Walk):
    def choose_ancestors(self, resampler, log_weights, step):
        return super().choose_ancestors(resampler, log_weights, step).flip(1)


def run(targets=None, **options):
    sizes = {"num_steps": T, "num_particles": N, "batch_size": B, "cache": "memory"}
    return torchsmc.sweep(targets or Walk(), **sizes | options)


@pytest.mark.parametrize(
    ("targets", "cache"),
    [
        (Walk(), "memory"),
        (Reversed(), "memory"),
        (Walk(Reordering), "memory"),
        (Walk(Returning), "memory"),
        (Walk(Box), {"memory": lambda box: box.rows}),
    ],
)
def test_a_cache_follows_its_particle(targets, cache):
    options = {"cache": cache, "batch_size": 3000, "twist": lambda p, step: 0.3 * p["x"]}
    first = run(targets, num_steps=3, **options)
    second = run(targets, num_steps=2, state=first.state.detach(), **options)
    torch.testing.assert_close(second.particles["x"], second.particles["sum"])
    # Sparre Andersen: a symmetric walk stays positive for n steps with chance C(2n, n) / 4ⁿ.
    assert_unbiased(first.log_z + second.log_z, math.log(math.comb(10, 5) / 4**5))


@pytest.mark.parametrize("threshold", [0, 0.7, 1])
@pytest.mark.parametrize("lengths", [None, torch.tensor([T, 2, 4])])
def test_only_the_rows_of_particles_that_died_are_moved(threshold, lengths):
    targets = Walk(Box)
    options = {
        "cache": {"memory": lambda box: [box.rows]},
        "twist": lambda p, step: 0.1 * p["memory"].rows.real[:, 0, 0].view(B, N),
        "finished": lambda p: p["x"] > 2.5,
    }
    options |= {"history": True, "ess_threshold": threshold}
    with Traffic() as traffic:
        outs = [run(targets, **options)]
        outs.append(run(targets, state=outs[0].state, lengths=lengths, **options))
    steps = [row.tolist() for out in outs for row in out.history.ancestors.flatten(0, 1)]
    died = sum(N - len(set(ancestors)) for ancestors in steps)
    assert (died > 0) == (threshold > 0)
    assert traffic.entries == (B * N + died) * 2 * T * WIDTH
    assert outs[1].state.particles["memory"].rows.data_ptr() == targets.address
    assert set(outs[1].particles) == set(outs[1].history.particles) == {"x", "sum"}


@pytest.mark.parametrize("kind", ["DynamicCache", "StaticCache"])
@pytest.mark.parametrize("listed", [False, True])
@torch.no_grad()
def test_a_transformer_predicts_as_it_would_without_a_cache(kind, listed):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(
        vocab_size=7, n_embd=8, n_layer=2, n_head=2, initializer_range=0.5
    )
    network = transformers.GPT2LMHeadModel(config).eval()

    class Text(torchsmc.FeynmanKac):
        def start(self, step):
            size = {"max_cache_len": T} if kind == "StaticCache" else {}
            return self.extend({"past": getattr(transformers, kind)(config=config, **size)}, step)

        def extend(self, particles, step):
            token, past = step.sample(Categorical(torch.ones(7))), particles["past"]
            logits = network(token.view(-1, 1), cache=past).logits.view(B, N, 7)
            return {"token": token, "logits": logits, "past": past}, logits[..., 0]

    cache = {"past": lambda past: [(layer.keys, layer.values) for layer in past.layers]}
    paths = run(Text(), cache=cache if listed else "past", ess_threshold=1, history=True)
    paths = paths.trajectories()
    whole = network(paths["token"].flatten(0, 1), use_cache=False).logits
    torch.testing.assert_close(paths["logits"].flatten(0, 1), whole, atol=1e-4, rtol=1e-4)


def test_survivors_keep_their_places():
    ancestors = torch.randint(7, (200, 7))
    placed = keeping_places(ancestors)
    assert placed.sort().values.equal(ancestors.sort().values)
    assert placed.gather(1, ancestors).equal(ancestors)


def test_a_state_serves_once_and_only_as_it_is():
    state = run().state
    spare = copy.deepcopy(state)
    for change in (lambda: state[:1]), (lambda: state.reset([0])), state.state_dict, state.to:
        with pytest.raises(TypeError, match="state with a cache"):
            change()
    with pytest.raises(ValueError, match="Give the same cache="):
        run(state=state, cache=None)
    with pytest.raises(ValueError, match="only the state that such a sweep returned"):
        run(state=torchsmc.State.cat([state]))
    run(state=state.detach())
    with pytest.raises(ValueError, match="continued already"):
        run(state=state)
    out = run(state=spare, lengths=torch.tensor([T, 1, T]))
    torch.testing.assert_close(out.particles["x"], out.particles["sum"])
    with pytest.raises(ValueError, match="fewer steps than others"):
        run(state=out.state)


def test_a_fault_is_traced_or_the_error_says_why_not():
    with pytest.raises(torchsmc.NumericalError, match=r"Walk\.extend gave NaN at step 2"):
        run(Walk(fault=2))
    with pytest.raises(torchsmc.NumericalError, match="cache was changed in place"):
        run(Walk(fault=T + 1), state=run().state)


def test_it_declines_to_compile():
    with pytest.warns(UserWarning, match="with a cache runs eagerly"):
        run(compiled=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cache": "other"}, r"Walk\.start must return the particles as a dict"),
        ({"cache": ["memory"]}, "cache must be the name"),
        ({"cache": "memory"}, "with a function that lists them"),
        ({"cache": {"memory": lambda box: box.rows.clone()}}, "not copies"),
        ({"cache": {"memory": lambda box: box.rows[0]}}, "each must begin with"),
        ({"cache": {"memory": lambda box: None}}, "has no tensors"),
        ({"gradient": "score", "resampler": "multinomial"}, "second sweep"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(Walk(Box), **options)
