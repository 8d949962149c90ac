"""Fits a smaller batch into a program that was compiled for a larger one."""

from collections.abc import Sequence

import torch
from torch import Tensor


def pad(tensor: Tensor, shape: Sequence[int], *, zeros: bool = False) -> Tensor:
    """Grow the trailing axes of `tensor` to `shape`, with copies of its own rows or with zeros."""
    for axis, size in enumerate(shape, tensor.dim() - len(shape)):
        own = tensor.shape[axis]
        if own != size:
            tensor = tensor.index_select(axis, torch.arange(size, device=tensor.device) % own)
            if zeros:
                tensor.narrow(axis, own, size - own).zero_()
    return tensor


def crop(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Undo `pad`."""
    for axis, size in enumerate(shape, tensor.dim() - len(shape)):
        if tensor.shape[axis] != size:
            tensor = tensor.narrow(axis, 0, size)
    return tensor
