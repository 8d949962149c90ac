"""Entries of the particles that are too large to copy, such as a transformer's keys and values.

They stay out of the loop. In their place the particles carry their own row numbers, and whatever
resampling does to those is then done to the caches, in place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.interface.state import State

Lister = Callable[[Any], Tree]

_NOT_AS_RETURNED = "A sweep with a cache continues only the state that such a sweep returned."
_USED = (
    "This state has been continued already, which changed its cache in place. Continue the newer "
    "state, or take a copy.deepcopy of a state before you continue it."
)
_OVERRUN = (
    "This state cannot be continued: some sequences took fewer steps than others, and the later "
    "steps wrote into their rows of the cache too. Give all sequences the same length."
)


@dataclass(frozen=True)
class CachedState(State):
    """A state whose caches serve one continuation, for all its streams together."""

    names: frozenset[str]
    objections: list[str]  # shared with the detached states, as the caches are

    def detach(self) -> "CachedState":
        particles = {
            name: part if name in self.names else tree_map(Tensor.detach, part)
            for name, part in self.particles.items()
        }
        return replace(self, particles=particles, log_weights=self.log_weights.detach())

    def to(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A state with a cache cannot be moved, indexed, reset or stored as plain data, since "
            "that would copy the cache. It can be detached, and continued once."
        )

    _map = to


class Caches:
    """The caches of one sweep, by their names among the particles. There may be none."""

    def __init__(self, cache: str | Mapping[str, Lister] | None) -> None:
        named = isinstance(cache, Mapping) and all(map(callable, cache.values()))
        if not (named or cache is None or isinstance(cache, str)):
            raise TypeError(
                f"cache must be the name of an entry of the particles, or a dict from such names "
                f"to functions that list the entry's tensors, not {cache!r:.80}."
            )
        self._listers: Mapping[str, Lister | None] = (
            {cache: None} if isinstance(cache, str) else cache or {}
        )
        self._held: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._listers)

    def take_out(self, particles: Tree, method: str) -> Tree:
        """Keep the caches of what `method` returned, and give back the rest."""
        if not self:
            return particles
        if not isinstance(particles, dict) or not self._listers.keys() <= particles.keys():
            raise ValueError(
                f"With cache=, {method} must return the particles as a dict with the entries "
                f"{sorted(self._listers)}."
            )
        self._held = {name: particles[name] for name in self._listers}
        return self.without(particles)

    def without(self, particles: dict[str, Any]) -> Tree:
        """The entries that are no caches."""
        return {name: part for name, part in particles.items() if name not in self._listers}

    def put_in(self, particles: Tree) -> Tree:
        """The particles as the user's methods know them."""
        return particles | self._held if self else particles

    def claim(self, state: State) -> Tree:
        """`take_out` for a state, which no other sweep may then continue."""
        names = state.names if isinstance(state, CachedState) else frozenset()
        if names != self._listers.keys():
            wanted = f"This state holds the caches {sorted(names)}. Give the same cache= again."
            raise ValueError(wanted if names else _NOT_AS_RETURNED)
        if isinstance(state, CachedState):
            if state.objections:
                raise ValueError(state.objections[0])
            state.objections.append(_USED)
        return self.take_out(state.particles, "the state")

    def hand_over(self, state: State, *, overrun: bool) -> State:
        """`put_in` for a state. `overrun` says that idle sequences' rows were written to."""
        if not self:
            return state
        fields = self.put_in(state.particles), state.log_weights, state.t
        self._held = {}
        return CachedState(*fields, frozenset(self._listers), [_OVERRUN] if overrun else [])

    def tensors(self, shape: tuple[int, int]) -> list[Tensor]:
        """Views `[B, N, *]` of all that has to be moved, or an error if it cannot be."""
        first, second = self._listed(shape), self._listed(shape)
        if [tensor.data_ptr() for tensor in first] != [tensor.data_ptr() for tensor in second]:
            raise ValueError("A function in cache= must list the cache's own tensors, not copies.")
        # An expanded tensor is the same for all particles.
        return [tensor for tensor in first if tensor.stride(1)]

    def reindex(self, ancestors: Tensor) -> None:
        """Give each particle the rows of its ancestor `[B, N]`, moving only those that differ."""
        batch_size, size = ancestors.shape
        moves = ancestors != torch.arange(size, device=ancestors.device)
        sequences, heirs = moves.nonzero(as_tuple=True)
        if not len(heirs):
            return
        parents = ancestors[sequences, heirs]
        tensors = self.tensors((batch_size, size))
        rows: Any = (t[sequences.to(t.device), parents.to(t.device)] for t in tensors)
        if moves[sequences, parents].any():  # Views may overlap, so read all before any is written.
            rows = list(rows)
        for tensor, inherited in zip(tensors, rows, strict=True):
            tensor[sequences.to(tensor.device), heirs.to(tensor.device)] = inherited
        offsets = size * torch.arange(batch_size, device=ancestors.device)[:, None]
        for name in filter(self._reorders_itself, self._held):
            cache = self._held[name]
            reordered = cache.reorder_cache((ancestors + offsets).flatten())
            self._held[name] = reordered if isinstance(reordered, type(cache)) else cache

    def _reorders_itself(self, name: str) -> bool:
        return self._listers[name] is None and hasattr(self._held[name], "reorder_cache")

    def _listed(self, shape: tuple[int, int]) -> list[Tensor]:
        found = []
        for name, content in self._held.items():
            if self._reorders_itself(name):
                continue
            lister = self._listers[name]
            listed = content if lister is None else lister(content)
            try:
                tensors = leaves(listed)
            except TypeError as error:
                advice = f"Give cache={{{name!r}: function}}, with a function that lists them."
                raise TypeError(f"The cache {name!r}: {error} {advice}") from None
            if not tensors and content is not None:
                raise ValueError(f"The cache {name!r} has no tensors. Until then, make it None.")
            found += [_by_particle(tensor, name, shape) for tensor in tensors]
        return found


def _by_particle(tensor: Tensor, name: str, shape: tuple[int, int]) -> Tensor:
    if tensor.shape[:2] == shape:
        return tensor
    if tensor.shape[:1] == (shape[0] * shape[1],):
        return tensor.unflatten(0, shape)
    raise ValueError(
        f"The cache {name!r} has a tensor of shape {tuple(tensor.shape)}, but each must begin with "
        f"[B, N] = {shape} or with B·N rows."
    )


def keeping_places(ancestors: Tensor) -> Tensor:
    """The same offspring `[B, N]`, in an order that leaves every survivor in its own row."""
    own = torch.arange(ancestors.shape[1], device=ancestors.device).expand_as(ancestors)
    counts = torch.zeros_like(ancestors).scatter_add(1, ancestors, torch.ones_like(ancestors))
    # The k-th free row gets the k-th spare copy.
    spare, free = (counts - 1).clamp(min=0).cumsum(1), (counts == 0).cumsum(1)
    return own.where(counts > 0, torch.searchsorted(spare, free))
