"""A batch of sequences of unequal length, with the names and dates that go with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsmc.core.base.tree import within
from torchsmc.data.errors import DataError


@dataclass(frozen=True, eq=False)
class Series:
    """B sequences padded to T steps, ready for `smc(values, lengths=..., inputs=...)`.

    Attributes:
        values: `[B, T, D]`, oldest step first. NaN is a missing value; padding is zero.
        lengths: `[B]`, the number of steps of each sequence.
        columns: The D names of the values.
        ids: One name for each sequence.
        inputs: `[B, T, U]` control inputs, or None.
        input_columns: The U names of the inputs.
        times: One array of dates or numbers for each sequence, or None.
        time_column: The name of the column that gave the times.
        splits: "train", "valid" or "test" for each sequence, where the file says so.
        piano_roll: Whether the columns are the 88 keys of a piano.
        report: What was read, what was left out and why.

    >>> series = Series.from_sequences([torch.arange(5.0), torch.arange(2.0)])
    >>> series.values.shape, series.lengths.tolist()
    (torch.Size([2, 5, 1]), [5, 2])
    >>> series.windows(3).lengths.tolist()
    [3, 2, 2]
    """

    values: Tensor = field(repr=False)
    lengths: Tensor
    columns: list[str]
    ids: list[str] = field(repr=False)
    inputs: Tensor | None = field(default=None, repr=False)
    input_columns: list[str] = field(default_factory=list)
    times: list[np.ndarray] | None = field(default=None, repr=False)
    time_column: str | None = None
    splits: list[str] | None = field(default=None, repr=False)
    piano_roll: bool = False
    report: str = field(default="", repr=False)

    @classmethod
    def from_sequences(
        cls,
        sequences: Iterable[Tensor],
        *,
        columns: Sequence[str] | None = None,
        ids: Sequence[str] | None = None,
    ) -> Series:
        """Pad sequences of shape `[T_i]` or `[T_i, D]` into one batch."""
        rows = [sequence.reshape(len(sequence), -1) for sequence in sequences]
        values = pad_sequence(rows, batch_first=True)
        names = list(columns or default_names(values.shape[-1]))
        if len(names) != values.shape[-1]:
            raise DataError(f"{len(names)} column names for {values.shape[-1]} columns")
        lengths = torch.tensor([len(row) for row in rows])
        return cls(values, lengths, names, list(ids or map(str, range(len(rows)))))

    def __len__(self) -> int:
        return len(self.lengths)

    def select(self, indices: Sequence[int] | Tensor) -> Series:
        """The sequences at these positions, padded only to the longest of them."""
        rows = [int(index) for index in indices]
        return self._cut([(row, 0, int(self.lengths[row])) for row in rows])

    def split(self, name: str) -> Series:
        """The sequences that the file marks as "train", "valid" or "test"."""
        rows = [row for row, split in enumerate(self.splits or []) if split == name]
        if not rows:
            known = ", ".join(dict.fromkeys(self.splits or ["none"]))
            raise DataError(f"the data has no {name!r} split; it has {known}")
        return self.select(rows)

    def steps(self, start: int | None = None, stop: int | None = None) -> Series:
        """The slice `[start:stop]` of each sequence. Those that it leaves empty are dropped."""
        spans = [slice(start, stop).indices(length)[:2] for length in self.lengths.tolist()]
        return self._cut([(row, *span) for row, span in enumerate(spans) if span[0] < span[1]])

    def windows(self, length: int, stride: int | None = None) -> Series:
        """Cut each sequence into windows of at most `length` steps that cover all of it."""
        stride = length if stride is None else stride
        if not 1 <= stride <= length:
            raise DataError(f"windows need 1 <= stride <= length, not {stride} and {length}")
        return self._cut(
            [
                (row, start, min(start + length, total))
                for row, total in enumerate(self.lengths.tolist())
                for start in range(0, max(total - length, 0) + stride, stride)
            ]
        )

    def to(self, target: torch.dtype | torch.device | str) -> Series:
        """The same data in another floating dtype, or on another device."""
        values = self.values.to(target)
        inputs = None if self.inputs is None else self.inputs.to(target)
        for tensor, names in ((values, self.columns), (inputs, self.input_columns)):
            if tensor is not None and tensor.isinf().any():
                name = names[int(tensor.isinf().nonzero()[0, -1])]
                raise DataError(f"column {name!r} holds a number too large for {tensor.dtype}")
        return replace(self, values=values, inputs=inputs, lengths=self.lengths.to(values.device))

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `torch.load(..., weights_only=True)` accepts."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        if self.times is not None:
            times = np.concatenate(self.times)
            numbers = times.view(np.int64) if times.dtype.kind == "M" else times
            state["times"] = {"dtype": str(times.dtype), "numbers": torch.from_numpy(numbers)}
        return state

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Series:
        """The inverse of `to_dict`."""
        if state["times"] is None:
            return cls(**state)
        times = state["times"]["numbers"].cpu().numpy().view(state["times"]["dtype"])
        return cls(**{**state, "times": np.split(times, state["lengths"].cumsum(0)[:-1].tolist())})

    def _cut(self, pieces: list[tuple[int, int, int]]) -> Series:
        """A new batch with one sequence for each (row, start, stop)."""
        if not pieces:
            raise DataError("the selection holds no steps")

        def cut(tensor: Tensor) -> Tensor:
            return pad_sequence([tensor[row, a:b] for row, a, b in pieces], batch_first=True)

        return replace(
            self,
            values=cut(self.values),
            lengths=self.lengths.new_tensor([b - a for _, a, b in pieces]),
            ids=[self.ids[row] for row, _, _ in pieces],
            inputs=None if self.inputs is None else cut(self.inputs),
            times=self.times and [self.times[row][a:b] for row, a, b in pieces],
            splits=self.splits and [self.splits[row] for row, _, _ in pieces],
        )


def default_names(count: int) -> list[str]:
    return [f"column_{number}" for number in range(1, count + 1)]


def within_lengths(lengths: Tensor, num_steps: int) -> Tensor:
    """`[B, T, 1]`: True at the steps that are not padding."""
    return within(lengths, num_steps)[..., None]
