"""Where a run stands between calls."""

import sys
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.precision import at_least_single
from torchsmc.core.base.tree import Tree, choose, tree_map

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class State:
    """Where a run stands. Pass it as `state=` to continue from there.

    It is a batch of streams: `state[rows]` picks some, and each method returns a new state.

    Attributes:
        particles: All that the particles carry, in a layout that belongs to the targets.
        log_weights: `[B, N]`, normalized.
        t: `[B]`, the number of steps that each sequence has taken, or −1 after a `reset`.

    Example:
        >>> import torch, torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.NonlinearBenchmark(), num_particles=8)
        >>> _, y = smc.model.simulate(2, 10)
        >>> first = smc(y[:, :6])
        >>> smc(y[:, 6:], state=first.state.detach()).state.t
        tensor([10, 10])
    """

    particles: Tree
    log_weights: Tensor
    t: Tensor

    def detach(self) -> "State":
        """The same state, cut off from the graph that made it."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "State":
        """On another device or in another floating type, as for `Tensor.to`. Labels stay whole."""

        def moved(leaf: Tensor) -> Tensor:
            like = leaf.new_empty(0, dtype=torch.float32).to(*args, **kwargs)
            return leaf.to(*args, **kwargs) if leaf.is_floating_point() else leaf.to(like.device)

        like = self.log_weights[:0].to(*args, **kwargs)
        log_weights = self.log_weights.to(like.device, at_least_single(like.dtype))
        return State(tree_map(moved, self.particles), log_weights, moved(self.t))

    def reset(self, rows: Any) -> "State":
        """With the streams at `rows`, a boolean mask or an index, back before their first step."""
        ended = torch.zeros_like(self.t, dtype=torch.bool)
        index = self._index(rows)
        if len(index) == len(self) and len(index.unique()) < len(self):
            raise ValueError(
                "reset got an index that names a stream twice. Give flags as booleans."
            )
        ended[index] = True
        # Their particles stay as placeholders, without a gradient, until their next step.
        state = self._map(lambda leaf: choose(ended, leaf.detach(), leaf))
        return State(state.particles, state.log_weights, self.t.masked_fill(ended, -1))

    @classmethod
    def cat(cls, states: Sequence["State"]) -> "State":
        """The streams of all `states` in one batch."""
        fields = [(state.particles, state.log_weights, state.t) for state in states]
        try:
            return cls(*tree_map(lambda *leaves: torch.cat(leaves), *fields))
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"State.cat joins one or more states of the same model, twist and N: {error}"
            ) from None

    def state_dict(self) -> dict[str, Any]:
        """As tensors and plain containers, which `torch.load` reads without running any code."""
        state = self._map(lambda leaf: leaf.detach().clone())
        stored = {"particles": _stored(state.particles), "log_weights": state.log_weights}
        return {"format_version": _FORMAT_VERSION, **stored, "t": state.t}

    @classmethod
    def from_state_dict(cls, stored: Mapping[str, Any]) -> "State":
        """The state that gave this `state_dict`."""
        if stored.get("format_version") != _FORMAT_VERSION:
            raise ValueError(
                f"This is no State.state_dict() of format version {_FORMAT_VERSION}; its "
                f"format_version is {stored.get('format_version')}."
            )
        return cls(_restored(stored["particles"]), stored["log_weights"], stored["t"])

    def __getitem__(self, rows: Any) -> "State":
        index = self._index(rows)
        return self._map(lambda leaf: leaf[index])

    def __len__(self) -> int:
        return len(self.t)

    def _index(self, rows: Any) -> Tensor:
        if isinstance(rows, Sequence):
            rows = torch.as_tensor(rows) if rows else slice(0)
        if isinstance(rows, Tensor) and (rows.is_floating_point() or rows.dim() > 1):
            raise IndexError(
                f"A state is indexed along its streams alone, by booleans [B] or whole numbers, "
                f"not by {rows.dtype} of shape {tuple(rows.shape)}."
            )
        index = torch.arange(len(self), device=self.t.device)[rows]
        if index.dim() > 1:
            raise IndexError("A state is indexed along its streams alone.")
        return index.reshape(-1)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(*tree_map(function, (self.particles, self.log_weights, self.t)))


def check_state(state: State | None, batch_size: int, num_particles: int | None = None) -> None:
    """Raise unless `state` is None or belongs to a run of this size."""
    if state is None:
        return
    if not isinstance(state, State):
        raise TypeError(f"state must be the .state of a result, not a {type(state).__name__}.")
    found = tuple(state.log_weights.shape)
    if found != (wanted := (batch_size, num_particles or found[1])):
        raise ValueError(f"state has [B, N] = {found}, but this call has {wanted}.")


def _stored(tree: Tree) -> Any:
    """Each container as a pair of its kind and its content."""
    if isinstance(tree, dict):
        return "dict", {key: _stored(value) for key, value in tree.items()}
    if hasattr(tree, "_fields"):
        kind = f"{type(tree).__module__}:{type(tree).__name__}"
        return kind, {key: _stored(value) for key, value in tree._asdict().items()}
    if isinstance(tree, tuple | list):
        return "tuple" if isinstance(tree, tuple) else "list", [_stored(value) for value in tree]
    return tree


def _restored(stored: Any) -> Tree:
    if stored is None or isinstance(stored, Tensor):
        return stored
    kind, content = stored
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(_restored, content))
    fields = {key: _restored(value) for key, value in content.items()}
    if kind == "dict":
        return fields
    # Only a named tuple that is loaded already: stored text imports nothing.
    module, _, name = kind.partition(":")
    known = vars(sys.modules[module]).get(name) if module in sys.modules else None
    fits = isinstance(known, type) and getattr(known, "_fields", None) == tuple(fields)
    return tuple.__new__(known if fits else namedtuple(name, fields), fields.values())  # type: ignore[arg-type]
