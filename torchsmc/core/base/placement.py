"""Where a sweep's tensors are made."""

from typing import Any

import torch
from torch import Tensor


def placement(tensors: list[Tensor], module: Any) -> tuple[torch.dtype, torch.device]:
    """The floating dtype and the device of `tensors`, or else those of the module's own."""
    if not any(tensor.is_floating_point() for tensor in tensors):
        plain = (
            v for part in module.modules() for v in vars(part).values() if isinstance(v, Tensor)
        )
        tensors = [*tensors, *module.parameters(), *module.buffers(), *plain]
    floating = (tensor.dtype for tensor in tensors if tensor.is_floating_point())
    device = tensors[0].device if tensors else torch.get_default_device()
    return next(floating, torch.get_default_dtype()), device
