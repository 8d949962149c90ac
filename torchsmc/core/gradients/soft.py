"""Soft resampling (Karkus, Hsu and Lee 2018)."""

import math
import numbers

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, take
from torchsmc.core.gradients.rule import GradientRule
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.step import Step


class Soft(GradientRule):
    """Draws ancestors from flattened weights, and corrects for it with differentiable ones.

        sᵢ = α·wᵢ + (1 − α) / N,    an offspring of particle i weighs wᵢ / (N·sᵢ)

    The new weights are not normalized, which keeps Ẑ unbiased. The gradient is biased: it recovers
    more of the resampling term as α falls, at the price of a noisier Ẑ.

    Args:
        alpha: α, from 0 to 1. At 1 this is the pathwise rule.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> torchsmc.SMC(model, num_particles=8, gradient=Soft(alpha=0.7)).gradient
        Soft(alpha=0.7)
    """

    def __init__(self, *, alpha: float = 0.5) -> None:
        if not isinstance(alpha, numbers.Real) or not 0 <= alpha <= 1:
            raise ValueError(f"alpha must be a number from 0 to 1, not {alpha!r}.")
        self.alpha: float = float(alpha)

    def selection_weights(self, log_weights: Tensor) -> Tensor:
        return self._flatten(log_weights, log_weights.shape[1]).log()

    def resample(self, ancestors: Tensor, resampler: Resampler, step: Step) -> tuple[Tree, Tensor]:
        particles, log_weights, resampled = step.previous
        size = step.shape[1]
        inherited = log_weights.gather(1, ancestors)
        chances = self._flatten(inherited, size).clamp(min=torch.finfo(inherited.dtype).tiny)
        corrected = inherited - chances.log() - math.log(size)
        return take(particles, ancestors), corrected.where(resampled[:, None], log_weights)

    def _flatten(self, log_weights: Tensor, size: int) -> Tensor:
        return self.alpha * log_weights.exp() + (1 - self.alpha) / size
