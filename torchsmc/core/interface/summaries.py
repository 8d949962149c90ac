"""Summaries of weighted particles: `values [*lead, N, *rest]` with `weights [*lead, N]`."""

from collections.abc import Sequence

from torch import Tensor

from torchsmc.core.base.precision import widen
from torchsmc.core.base.refusals import refusal, with_refusal
from torchsmc.core.base.tree import align
from torchsmc.core.interface.resampling import invert_cdf

_NO_WEIGHT_TERM = (
    "The gradient of a quantile follows one particle, and leaves out how the weights move it. "
    "Train on filtering_mean(function) instead."
)


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """`[*lead, *rest]`. A value without weight adds nothing, even if it is NaN or infinite."""
    spread = align(weights, values)
    return (spread * values.masked_fill(spread == 0, 0)).sum(weights.dim() - 1)


def only_weighted(values: Tensor, weights: Tensor) -> Tensor:
    """`values`, with the heaviest in place of each without weight, which may well be NaN."""
    axis, spread = weights.dim() - 1, align(weights, values)
    heaviest = values.detach().take_along_dim(spread.argmax(axis, keepdim=True), axis)
    return values.where(spread != 0, heaviest)


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Sequence[float]) -> Tensor:
    """`[len(levels), *lead, *rest]`."""
    if not len(levels) or not all(0 <= level <= 1 for level in levels):
        raise ValueError(f"Quantile levels must lie between 0 and 1, not {list(levels)}.")
    axis = weights.dim() - 1
    ordered, order = values.movedim(axis, -1).sort(-1)
    weights = align(weights, values).expand(values.shape).movedim(axis, -1).gather(-1, order)
    rows = widen(weights).reshape(-1, weights.shape[-1])
    found = invert_cdf(rows, rows.new_tensor(levels).expand(len(rows), -1))
    chosen = ordered.gather(-1, found.reshape(*ordered.shape[:-1], -1)).movedim(-1, 0)
    if not chosen.requires_grad:
        return chosen
    return with_refusal(chosen, refusal([weights], _NO_WEIGHT_TERM, only_warn=True))
