"""Derivatives, by autodiff, of functions that treat each trial `[K, B, N, D]` on its own.

They go through `torch.func`, so they work under `no_grad` and `inference_mode`, and can be
differentiated in turn.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def jacobian(function: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """The value `[K, B, N, *]` and the Jacobian `[K, B, N, *, D]`, in one forward-mode pass."""
    size = z.shape[-1]
    points = z.expand(size, *z.shape)
    directions = torch.eye(size, dtype=z.dtype, device=z.device)[:, None, None, None]
    primal, tangent = (
        part.flatten(0, 1).contiguous() for part in (points, directions.expand_as(points))
    )
    values, slopes = torch.func.jvp(function, (primal,), (tangent,))[:2]
    return values[: len(z)], slopes.unflatten(0, (size, len(z))).movedim(0, -1)


def gradient(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The gradient `[K, B, N, D]` of a function with values `[K, B, N]`."""
    try:
        return torch.func.grad(lambda point: function(point).sum())(z)
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):
            raise
    # Reverse mode is refused inside activation checkpointing, which `recompute=True` uses.
    return jacobian(function, z)[1]
