"""Quadratic log potentials, and what they do to a Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks import gaussians
from torchsmc.blocks.gaussians import shrinkage
from torchsmc.core.distributions.gaussian import times


class Quadratic(NamedTuple):
    """The function  constant + slope · δ − ½ δᵀ precision δ  of δ = x − centre.

    `centre` and `slope` are `[*, D]` and `constant` is `[*]`. `precision` is `[*, D, D]`, or its
    diagonal `[*, D]`. A centre near the particles spares float32 a cancellation.
    """

    centre: Tensor
    constant: Tensor
    slope: Tensor
    precision: Tensor

    @property
    def is_diagonal(self) -> bool:
        return self.precision.dim() <= self.slope.dim()

    def at(self, x: Tensor) -> "Quadratic":
        """The same function around the centre `x`, so that `constant` is its value there."""
        delta = x - self.centre
        pull = self.precision * delta if self.is_diagonal else times(self.precision, delta)
        constant = self.constant + (delta * (self.slope - pull / 2)).sum(-1)
        return Quadratic(x, constant, self.slope - pull, self.precision)

    def given(self, tail: Tensor) -> "Quadratic":
        """The function of the leading coordinates, with the others fixed at `tail [B, N, M]`."""
        size = self.centre.shape[-1] - tail.shape[-1]
        centre = self.centre[..., :size]
        moved = self.at(torch.cat([centre.expand(*tail.shape[:-1], -1), tail], -1))
        precision = self.precision[..., :size]
        precision = precision if self.is_diagonal else precision[..., :size, :]
        return Quadratic(centre, moved.constant, moved.slope[..., :size], precision)

    def tilt(self, prior: Distribution) -> Distribution:
        """The Gaussian proportional to `prior` times the exponential of this function."""
        local = self._around(prior)
        if self.is_diagonal and gaussians.is_diagonal(prior):
            scale, _ = self._tilted_scale(prior)
            mean = local.centre + scale.square() * local.slope
            return gaussians.diagonal_gaussian(mean, scale, prior.event_shape)
        root, _ = self._tilted_root(prior)
        mean = local.centre + times(root @ root.mT, local.slope)
        return gaussians.joint_gaussian(mean, root, prior.event_shape)

    def log_mean(self, prior: Distribution) -> Tensor:
        """log E[exp(this function)] under the Gaussian `prior`."""
        local = self._around(prior)
        if self.is_diagonal and gaussians.is_diagonal(prior):
            scale, shrink = self._tilted_scale(prior)
            white = scale * local.slope
        else:
            root, shrink = self._tilted_root(prior)
            white = times(root.mT, local.slope)
        return local.constant + white.square().sum(-1) / 2 + shrink.log().sum(-1)

    def _around(self, prior: Distribution) -> "Quadratic":
        return self.at(gaussians.flat(prior.mean, prior).to(self.slope))

    def _tilted_scale(self, prior: Distribution) -> tuple[Tensor, Tensor]:
        """The tilted standard deviations, and their ratios to the prior's."""
        scale = gaussians.gaussian_scale(prior).to(self.slope)
        shrink = (1 + self.precision * scale.square()).rsqrt()
        return scale * shrink, shrink

    def _tilted_root(self, prior: Distribution) -> tuple[Tensor, Tensor]:
        """The tilted Cholesky factor, and the ratios of its diagonal to the prior's."""
        root = gaussians.gaussian_root(prior).to(self.slope)
        scaled = self.precision.unsqueeze(-1) * root if self.is_diagonal else self.precision @ root
        shrink = shrinkage(root.mT @ scaled)
        return root @ shrink, shrink.diagonal(dim1=-2, dim2=-1)
