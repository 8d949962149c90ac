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

    Small tensors kept from every step fragment the heap, so values go into one buffer. Only those
    that carry a gradient are kept apart, by the position of their first row.
    """

    buffer: Tensor
    tracked: dict[int, Tensor]

    def write(self, position: int, rows: Tensor) -> None:
        if rows.dtype != self.buffer.dtype:  # A first state may be whole, and later ones not.
            self.buffer = self.buffer.to(torch.promote_types(rows.dtype, self.buffer.dtype))
        if rows.requires_grad:
            self.tracked[position] = rows
        else:
            self.buffer[position : position + len(rows)] = rows

    def read(self) -> Tensor:
        pieces, position = [], 0
        for start, rows in self.tracked.items():
            pieces += [self.buffer[position:start], rows] if start > position else [rows]
            position = start + len(rows)
        return torch.cat([*pieces, self.buffer[position:]]) if pieces else self.buffer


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

    def add_steps(self, outputs: dict[str, Tree], count: int) -> None:
        """Store the outputs `[count, B, *]` of the next steps."""
        self._flush()
        for name, tree in outputs.items():
            if tree is None:
                continue
            values = leaves(tree, like=self._layouts.get(name))
            if name not in self._columns:
                self._layouts[name] = tree_map(lambda _: _BLANK, tree)
                self._columns[name] = [self._column(rows) for rows in values]
            for column, rows in zip(self._columns[name], values, strict=True):
                column.write(self._position, rows)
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

    def _column(self, rows: Tensor) -> _Column:
        return _Column(rows.new_zeros(self._num_rows, *rows.shape[1:]), {})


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
