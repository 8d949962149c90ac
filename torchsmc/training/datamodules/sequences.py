"""Padded sequences, as the layer takes them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sequences:
    """Observations ``y [B, T, *]`` with ``lengths [B]`` and ``inputs [B, T, *]`` or None.

    Floating-point observations are NaN where they are missing, and in the padding.
    """

    y: Tensor
    lengths: Tensor
    inputs: Tensor | None = None

    @classmethod
    def of(
        cls, y: Tensor, lengths: Tensor | None = None, inputs: Tensor | None = None
    ) -> "Sequences":
        """From tensors with any padding; without ``lengths`` there is none."""
        if lengths is None:
            return cls(y, torch.full((len(y),), y.shape[1], device=y.device), inputs)
        if y.is_floating_point():
            padding = torch.arange(y.shape[1], device=y.device) >= lengths[:, None]
            y = y.masked_fill(padding.reshape(padding.shape + (1,) * (y.dim() - 2)), torch.nan)
        return cls(y, lengths, inputs)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def ragged(self) -> bool:
        """Whether any sequence is padded."""
        return bool((self.lengths != self.y.shape[1]).any())

    def cut(self, rows: Tensor, starts: Tensor, lengths: Tensor) -> "Sequences":
        """For each of ``rows``, ``lengths`` steps from ``starts`` on."""
        steps = starts[:, None] + torch.arange(int(lengths.max()), device=starts.device)
        index = rows[:, None], steps.clamp(max=self.y.shape[1] - 1)
        inputs = None if self.inputs is None else self.inputs[index]
        return Sequences.of(self.y[index], lengths, inputs)

    def select(self, rows: Tensor) -> "Sequences":
        """Whole sequences, with no more padding than they need."""
        return self.cut(rows, torch.zeros_like(rows), self.lengths[rows])

    def pieces(self, length: int) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of ``cut`` that cover each step once, in pieces of at most ``length``."""
        counts = (self.lengths + length - 1) // length
        rows = torch.repeat_interleave(counts)
        numbers = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[rows]
        starts = numbers * length
        return rows, starts, (self.lengths[rows] - starts).clamp(max=length)

    def cast(self, dtype: torch.dtype, shape: tuple[int, ...]) -> "Sequences":
        """With floating-point values in ``dtype``, and each observation in ``shape``."""
        y = self.y.to(dtype) if self.y.is_floating_point() else self.y
        inputs = self.inputs
        if inputs is not None and inputs.is_floating_point():
            inputs = inputs.to(dtype)
        return dataclasses.replace(self, y=y.reshape(*y.shape[:2], *shape), inputs=inputs)

    def to(self, device: torch.device) -> "Sequences":
        """On another device."""
        inputs = None if self.inputs is None else self.inputs.to(device)
        return Sequences(self.y.to(device), self.lengths.to(device), inputs)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that go with ``y`` in a call of a layer or an objective."""
        return {"lengths": self.lengths if self.ragged else None, "inputs": self.inputs}
