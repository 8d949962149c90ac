"""A checked batch of sequences, as `encode` sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.base.placement import placement
from torchsmc.core.base.tree import align, within
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.result import State, check_state
from torchsmc.core.stepping.schedule import check_lengths


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The whole of each sequence, cleaned of whatever lay in padding or was missing.

    Attributes:
        y: `[B, T, *observation]`, zero where missing and in padding.
        mask: In the shape of `y`; False where missing and in padding.
        inputs: `[B, T, *]`, zero in padding; or None.
        lengths: `[B]`.
        t: `[B, T]`, the value of `step.t` at each place. It starts past zero when a run continues.
        model: The model being filtered.
        dtype: The floating type of the particles.

    Example:
        >>> import torchsmc
        >>> class NextObservation(torchsmc.Twist):
        ...     def encode(self, batch):
        ...         return batch.y.roll(-1, 1)
        ...     def forward(self, past, step):
        ...         return -((past - step.context) ** 2) / 8
    """

    y: Tensor
    mask: Tensor
    inputs: Tensor | None
    lengths: Tensor
    t: Tensor
    model: Model
    dtype: torch.dtype

    @property
    def valid(self) -> Tensor:
        """`[B, T]`, False in padding."""
        return within(self.lengths, self.y.shape[1])

    def has_missing(self) -> bool:
        """Whether any value before a sequence's end is missing."""
        return bool((~self.mask & align(self.valid, self.mask)).any())


def make_batch(
    model: Model,
    y: Tensor,
    *,
    lengths: Tensor | None = None,
    inputs: Tensor | None = None,
    mask: Tensor | None = None,
    state: State | None = None,
) -> Batch:
    """Check the layer's arguments."""
    if not isinstance(y, Tensor):
        raise TypeError(f"y must be a tensor [B, T, *observation], not a {type(y).__name__}.")
    if y.dim() < 2 or 0 in y.shape:
        raise ValueError(
            f"y must have the shape [B, T, *observation] with no empty axis, not {tuple(y.shape)}. "
            f"For one sequence pass y[None]."
        )
    batch_size, num_steps = y.shape[:2]
    check_state(state, batch_size)
    t = None if state is None else state.t
    ragged = lengths is not None
    lengths = check_lengths(lengths, batch_size, num_steps, y.device, continuing=t is not None)
    steps = torch.arange(num_steps, device=y.device)
    valid = steps < lengths[:, None]

    observed = ~y.isnan()
    if ragged:
        observed = observed & align(valid, y)
    if mask is not None:
        observed = observed & _checked_mask(mask, y)
    dtype, _ = placement([y, inputs] if isinstance(inputs, Tensor) else [y], model)
    return Batch(
        y=y.masked_fill(~observed, 0),
        mask=observed,
        inputs=None if inputs is None else checked_inputs(inputs, valid, dtype),
        lengths=lengths,
        t=steps.expand(batch_size, -1) if t is None else steps + t[:, None],
        model=model,
        dtype=dtype,
    )


def checked_inputs(inputs: Tensor, valid: Tensor, dtype: torch.dtype) -> Tensor:
    """Inputs `[B, T, *]`, zero where not `valid [B, T]`. Floats are never made narrower."""
    if not isinstance(inputs, Tensor) or inputs.shape[:2] != valid.shape:
        found = tuple(inputs.shape) if isinstance(inputs, Tensor) else type(inputs).__name__
        raise ValueError(
            f"inputs must be a tensor [B, T, ...] with [B, T] = {tuple(valid.shape)}, not {found}."
        )
    inputs = inputs.masked_fill(~align(valid, inputs), 0)
    if inputs.isnan().any():
        sequence, step = inputs.isnan().nonzero()[0, :2].tolist()
        raise ValueError(
            f"inputs hold NaN at step {step} of sequence {sequence}. Only y may be missing."
        )
    return (
        inputs.to(torch.promote_types(inputs.dtype, dtype))
        if inputs.is_floating_point()
        else inputs
    )


def _checked_mask(mask: Tensor, y: Tensor) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a boolean tensor, True where observed, not {found}.")
    full = align(mask, y) if mask.dim() <= y.dim() else mask
    fits = full.dim() == y.dim() and mask.shape[:2] == y.shape[:2]
    if not fits or any(
        size not in (1, wanted) for size, wanted in zip(full.shape, y.shape, strict=True)
    ):
        raise ValueError(
            f"mask must have the shape [B, T] = {tuple(y.shape[:2])} or that of y, "
            f"{tuple(y.shape)}, not {tuple(mask.shape)}."
        )
    return full
