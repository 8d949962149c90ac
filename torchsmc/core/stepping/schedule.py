"""Lays a batch out along time: which sequence takes which step, and with what data.

Sequences that continue from different times go side by side, each at its own `t`. For methods that
cannot take that, they are lined up by time instead, and each waits until the sweep reaches its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, align, leaves, rebuild, tree_map, unbind

_ROWS_AT_ONCE = 256


class Row(NamedTuple):
    """One step's share of a schedule; with a leading time axis, the whole schedule's."""

    t: Tensor  # (), or [B] if the sequences are at different times
    active: Tensor | None  # [B]; None if every sequence takes every step
    active_next: Tensor | None
    data: Tree  # leaves [B, 1, *]


@dataclass(frozen=True)
class Schedule:
    """The rows of a sweep, and how to put its outputs back into the caller's layout."""

    rows: Row
    lengths: Tensor  # [B]
    delays: Tensor | None  # [B], the position of each sequence's first step; None if all are 0
    num_steps: int  # the caller's T, padding included
    ends: bool = True  # whether the last row is the final step
    starts: bool = False  # whether the first row is the first step of the sequences that take it
    by_time: Callable[[], "Schedule"] | None = None  # the same with one `t` a row, if this has more

    def __len__(self) -> int:
        return len(self.rows.t)

    def row(self, position: int) -> Row:
        """One row."""
        return tree_map(lambda leaf: leaf[position], self.rows)

    def iterate(self, start: int, stop: int) -> Iterator[Row]:
        """The rows from `start` to `stop`."""
        # Indexing row by row would give each step a gradient the size of all the data.
        blocks = [leaf[start:stop].split(_ROWS_AT_ONCE) for leaf in leaves(self.rows)]
        for block in zip(*blocks, strict=True):
            yield from unbind(rebuild(self.rows, block), len(block[0]))

    def window(self, start: int, stop: int) -> "Schedule":
        """A part of the schedule, for a caller that pauses the sweep without ending it."""
        assert self.delays is None
        stop = min(stop, len(self))
        return replace(
            self,
            rows=tree_map(lambda leaf: leaf[start:stop], self.rows),
            lengths=(self.lengths - start).clamp(0, stop - start),
            num_steps=stop - start,
            ends=self.ends and stop == len(self),
            starts=self.starts and start == 0,
        )

    def restore(self, outputs: Tensor, padding: Tensor | None = None) -> Tensor:
        """Turn per-row outputs `[rows, B, *]` into `[B, T, *]`, padded with `padding` or zero."""
        outputs = outputs.transpose(0, 1)
        if self.rows.active is None and len(self) == self.num_steps:
            return outputs
        steps = torch.arange(self.num_steps, device=outputs.device)
        positions = steps if self.delays is None else steps + self.delays[:, None]
        sequences = torch.arange(len(outputs), device=outputs.device)[:, None]
        outputs = outputs[sequences, positions.clamp(max=len(self) - 1)]
        valid = align(steps < self.lengths[:, None], outputs)
        return outputs.where(valid, outputs.new_zeros(()) if padding is None else padding)


def make_schedule(data: Tree, lengths: Tensor, num_steps: int, t: Tensor | None = None) -> Schedule:
    """Schedule `data`, with leaves `[B, T, *]`, for sequences at `t [B]`, as in a `State`."""
    own_lengths = lengths.tolist()
    ages = [-1] * len(own_lengths) if t is None else t.tolist()
    moving = {(age, length) for age, length in zip(ages, own_lengths, strict=True) if length}
    youngest, count = min(moving)[0], max(own_lengths)
    starts, first = youngest < 0, max(youngest, 0)
    if youngest == max(moving)[0]:
        times = torch.arange(first, first + count, device=lengths.device)
        if min(own_lengths) < count:
            return _ragged(data, lengths, num_steps, times, None, starts)
        data = tree_map(lambda leaf: leaf[:, :count].transpose(0, 1).unsqueeze(2), data)
        return Schedule(Row(times, None, None, data), lengths, None, num_steps, starts=starts)

    assert t is not None
    now = t.clamp(min=0)

    def by_time() -> Schedule:
        if starts and 0 in dict(moving):
            raise ValueError("A state with t = 0 cannot go on beside one that was reset.")
        needed = {max(age, 0) + step for age, length in moving for step in range(length)}
        times = lengths.new_tensor(sorted(needed))
        return _ragged(data, lengths, num_steps, times, torch.searchsorted(times, now), starts)

    # Sequences that were reset have the first row to themselves.
    delays = (t >= 0).long() * starts
    count = max(length + (starts and age >= 0) for age, length in moving)
    steps = (torch.arange(count, device=t.device)[:, None] - delays).minimum(lengths - 1)
    times = (now + steps.clamp(min=0)).maximum((t < 0).long())
    return replace(_ragged(data, lengths, num_steps, times, delays, starts), by_time=by_time)


def _ragged(
    data: Tree, lengths: Tensor, num_steps: int, times: Tensor, delays: Tensor | None, starts: bool
) -> Schedule:
    device = lengths.device
    steps = torch.arange(len(times) + 1, device=device)[:, None] - (0 if delays is None else delays)
    active = (steps >= 0) & (steps < lengths)
    # An idle sequence sees real data of a nearby step, on which its model is known to be finite.
    sequences = torch.arange(len(lengths), device=device).where(lengths > 0, lengths.argmax())
    nearest = torch.minimum(steps[:-1].clamp(min=0), lengths[sequences] - 1)
    data = tree_map(lambda leaf: leaf[sequences, nearest].unsqueeze(2), data)
    rows = Row(times, active[:-1], active[1:], data)
    return Schedule(rows, lengths, delays, num_steps, starts=starts)


def check_lengths(
    lengths: Any, batch_size: int, num_steps: int, device: torch.device, *, continuing: bool
) -> Tensor:
    """`lengths` as an integer tensor `[B]`. A sequence that continues may add no steps."""
    if lengths is None:
        return torch.full((batch_size,), num_steps, device=device)
    lengths = torch.as_tensor(lengths, device=device)
    if lengths.shape != (batch_size,) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(
            f"lengths must be integers of shape [B] = ({batch_size},), "
            f"not {lengths.dtype} of shape {tuple(lengths.shape)}."
        )
    shortest, longest = int(lengths.min()), int(lengths.max())
    if shortest < (0 if continuing else 1) or not 1 <= longest <= num_steps:
        raise ValueError(
            f"lengths must lie between 1 and T = {num_steps}, not from {shortest} to {longest}."
        )
    return lengths.long()
