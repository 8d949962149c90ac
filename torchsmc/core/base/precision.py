"""The floating types in which weights and sums are kept."""

import torch
from torch import Tensor


def widest(device: torch.device) -> torch.dtype:
    """float64, where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    """`values` in the widest type: a float32 CDF is too coarse for large N."""
    return values.to(widest(values.device))


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """The type of weights that go with particles of `dtype`."""
    return torch.promote_types(dtype, torch.float32)
