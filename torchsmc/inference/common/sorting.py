"""Resampling in the order of the particles' values, so that near noise gives near ancestors."""

import torch
from torch import Tensor

from torchsmc.core.base.tree import leaves
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.step import Step

# A curve through more coordinates keeps no neighbours together, and costs more.
_MOST_COORDINATES = 8


class SortedFilter(Filter):
    """Sorts the particles by their memory, along a Hilbert curve if that has several entries."""

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        particles = step.previous.particles
        parts = leaves(particles.past) or leaves(particles.x)
        points = torch.cat([p.reshape(*step.shape, -1).to(log_weights.dtype) for p in parts], 2)
        order = hilbert_order(points[..., :_MOST_COORDINATES])
        return order.gather(1, resampler(log_weights.gather(1, order), step.noise))


def hilbert_order(points: Tensor) -> Tensor:
    """The indices `[B, N]` that sort `points [B, N, D]` along a Hilbert curve."""
    _, size, dim = points.shape
    if dim == 1:
        return points[..., 0].argsort(1)
    bits = min(size.bit_length() // dim + 3, 62 // dim)
    centred = points - points.mean(1, keepdim=True)
    unit = (1.7 * centred * centred.square().mean(1, keepdim=True).rsqrt()).sigmoid()
    cells = (unit.nan_to_num(0.5) * 2**bits).long().clamp(max=2**bits - 1)
    return hilbert_index(cells, bits).argsort(1)


def hilbert_index(cells: Tensor, bits: int) -> Tensor:
    """The place `[*]` along the curve of `cells [*, D]`, whose entries lie under 2 ** `bits`.

    It undoes each level's turn and reflection, then reads the bits as a Gray code (Skilling 2004).
    """
    axes = list(cells.unbind(-1))
    for level in range(bits - 1, 0, -1):
        lower = (1 << level) - 1
        for axis in range(len(axes)):
            reflects = (axes[axis] & (1 << level)) != 0
            exchanged = ((axes[0] ^ axes[axis]) & lower).masked_fill(reflects, 0)
            axes[axis] = axes[axis] ^ exchanged
            axes[0] = axes[0] ^ exchanged.masked_fill(reflects, lower)
    index = parity = torch.zeros_like(axes[0])
    for level in range(bits - 1, -1, -1):
        for coordinate in axes:
            parity = parity ^ ((coordinate >> level) & 1)
            index = 2 * index + parity
    return index
