"""The floating types in which weights and sums are kept."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache, lru_cache

import torch
from torch import Tensor

HALF = torch.float16, torch.bfloat16


def widest(device: torch.device) -> torch.dtype:
    """float64, where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    """`values` in the widest type: a float32 CDF is too coarse for large N."""
    return values.to(widest(values.device))


@cache
def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """The type of weights that go with particles of `dtype`."""
    return torch.promote_types(dtype, torch.float32)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Turns autocast off. It is for networks; states, densities and factors keep their dtype."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


@lru_cache(256)
def constant(value: float, dtype: torch.dtype) -> Tensor:
    """A number as a CPU tensor. Torch makes one anew for each operation on a Python number."""
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=dtype, device="cpu")
