"""Gathers the steps' outputs, and refuses a request that cannot fit in memory."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, leaves, tree_map

_SMALL_STEP = 4096  # B × N
_BLANK = torch.empty(0)


@dataclass
class _Column:
    """One output along time.

    Small tensors kept from every step fragment the heap, so values go into one buffer. Those that
    carry a gradient, and whole stretches, are kept apart, by the position of their first row.
    """

    num_rows: int
    apart: dict[int, Tensor]
    buffer: Tensor | None = None
    shared: bool = False  # whether a piece may be part of the carry too

    def write(self, position: int, rows: Tensor, keep: bool) -> None:
        if keep or rows.requires_grad:
            self.apart[position], self.shared = rows, not keep
            return
        if self.buffer is None:
            self.buffer = rows.new_zeros(self.num_rows, *rows.shape[1:])
        if rows.dtype != self.buffer.dtype:  # A first state may be whole, and later ones not.
            self.buffer = self.buffer.to(torch.promote_types(rows.dtype, self.buffer.dtype))
        self.buffer[position : position + rows.shape[0]] = rows

    def read(self) -> Tensor:
        if self.buffer is not None and not any(x.requires_grad for x in self.apart.values()):
            for position, rows in self.apart.items():  # Joining would copy the buffer.
                self.write(position, rows, False)
            return self.buffer
        pieces, position = [], 0
        for start, rows in self.apart.items():
            pieces += [self._between(position, start, rows), rows] if start > position else [rows]
            position = start + rows.shape[0]
        if position < self.num_rows:
            pieces.append(self._between(position, self.num_rows, pieces[-1]))
        return pieces[0] if len(pieces) == 1 and not self.shared else torch.cat(pieces)

    def _between(self, start: int, stop: int, like: Tensor) -> Tensor:
        if self.buffer is None:
            return like.new_zeros(stop - start, *like.shape[1:])
        return self.buffer[start:stop]


class Collector:
    """Named outputs `[rows, B, *]`. An output is zero at the steps that do not give it."""

    def __init__(self, num_rows: int, step_size: int) -> None:
        self._num_rows = num_rows
        self._layouts: dict[str, Tree] = {}
        self._columns: dict[str, list[_Column]] = {}
        self._position = 0
        # Copying costs a small step much of its time, so small steps are stored many at once.
        self._waiting: list[dict[str, Tree]] = []
        self._most_waiting = 64 if step_size <= _SMALL_STEP else 1

    def add_step(self, outputs: dict[str, Tree]) -> None:
        """Store the next step's outputs."""
        outputs = {name: tree for name, tree in outputs.items() if tree is not None}
        if self._waiting and outputs.keys() != self._waiting[0].keys():
            self._flush()
        self._waiting.append(outputs)
        if len(self._waiting) == self._most_waiting:
            self._flush()

    def add_steps(self, outputs: dict[str, Tree], count: int, *, keep: bool = False) -> None:
        """Store the outputs `[count, B, *]` of the next steps. With `keep`, without a copy."""
        self._flush()
        for name, tree in outputs.items():
            if tree is None:
                continue
            values = leaves(tree, like=self._layouts.get(name))
            if name not in self._columns:
                self._layouts[name] = tree_map(lambda _: _BLANK, tree)
                self._columns[name] = [_Column(self._num_rows, {}) for _ in values]
            for column, rows in zip(self._columns[name], values, strict=True):
                column.write(self._position, rows, keep)
        self._position += count

    def read(self) -> dict[str, Tree]:
        """Everything stored."""
        self._flush()
        return {name: self._read(name) for name in self._columns}

    def _flush(self) -> None:
        steps, self._waiting = self._waiting, []
        if steps:
            self.add_steps(tree_map(_stack, *steps), len(steps))

    def _read(self, name: str) -> Tree:
        columns = iter(self._columns[name])
        return tree_map(lambda _: next(columns).read(), self._layouts[name])


def _stack(*rows: Tensor) -> Tensor:
    return rows[0][None] if len(rows) == 1 else torch.stack(rows)


def size_in_bytes(tree: Tree) -> int:
    """The memory that the leaves of `tree` take when each is stored in full."""
    return sum(leaf.numel() * leaf.element_size() for leaf in leaves(tree))


def check_fits(needed: int, request: str, cure: str, device: torch.device) -> None:
    """Raise `MemoryError` if `needed` bytes exceed all the memory of `device`."""
    capacity = _capacity(device)
    if capacity is not None and needed > capacity:
        raise MemoryError(
            f"{request} needs at least {needed / 1e9:,.1f} GB of memory, "
            f"but there are {capacity / 1e9:,.1f} GB. {cure}"
        )


@cache
def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return None
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # Not in a container, or in one without a limit.
        return physical
