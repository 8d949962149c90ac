"""What models and networks need to know of the data that they are given."""

import math

import torch
from torch import Tensor

from torchsmc.core.filtering.batch import Batch


def input_features(
    inputs: Tensor | None, size: int, owner: object, dtype: torch.dtype
) -> Tensor | None:
    """Inputs `[B, T, *]` as `[B, T, size]`, or None if `size` is zero."""
    found = 0 if inputs is None else math.prod(inputs.shape[2:])
    if found != size:
        raise ValueError(
            f"{type(owner).__name__} was built with input_dim={size}, but got {found} inputs a "
            f"step. Pass inputs [B, T, input_dim], or build it with input_dim={found}."
        )
    return None if inputs is None else inputs.reshape(*inputs.shape[:2], size).to(dtype)


def check_observations(batch: Batch, size: int) -> None:
    """Raise unless the observations are `[B, T, size]`."""
    if batch.y.shape[2:] != (size,):
        raise ValueError(
            f"{type(batch.model).__name__} needs y of shape [B, T, {size}], "
            f"not {list(batch.y.shape)}."
        )


def column_moments(y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation `[size]` of `y [B, T, *]`, which is NaN where missing.

    A column that is empty has mean zero, and one that does not vary has deviation one.
    """
    if math.prod(y.shape[2:]) != size:
        raise ValueError(f"Expected observations of {size} values, not y of shape {list(y.shape)}.")
    rows = y.reshape(-1, size)
    rows = rows if rows.is_floating_point() else rows.float()
    mean = rows.nanmean(0).nan_to_num(0)
    deviation = (rows - mean).square().nanmean(0).sqrt()
    varies = deviation > 8 * torch.finfo(rows.dtype).eps * mean.abs()
    return mean, deviation.where(varies, 1)
