"""Resampling by entropy-regularized optimal transport (Corenflos et al. 2021)."""

import math
import numbers

import torch
from torch import Tensor

from torchsmc.core.base.precision import full_precision
from torchsmc.core.base.tree import Tree, choose, leaves, rebuild
from torchsmc.core.distributions.support import holds_angles, is_discrete
from torchsmc.core.gradients.limiter import transported
from torchsmc.core.gradients.rule import GradientRule
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.step import Step

_FIRST_EPSILON = 4.0  # twice the mean cost
_LARGEST_LABEL = 64  # Beyond it, half precision makes whole numbers of most values.
_DISCRETE = (
    "gradient='transport' averages particles, so their states and memories must be continuous, "
    "but these are discrete. Use gradient='stop_gradient', 'marginal' or 'score'."
)
_ANGLES = (
    "gradient='transport' averages particles, and the average of two angles on either side of ±π "
    "points the opposite way. Use gradient='stop_gradient', or let the angle run over the reals."
)


class Transport(GradientRule):
    """Replaces resampling by a smooth map from the weighted particles to evenly weighted ones.

        P = argmin Σᵢⱼ Pᵢⱼ (Cᵢⱼ + ε log Pᵢⱼ)  with  Σⱼ Pᵢⱼ = 1/N, Σᵢ Pᵢⱼ = wⱼ;    x̃ᵢ = N Σⱼ Pᵢⱼ xⱼ

    C is the mean squared difference over all that two particles carry, each entry in units of its
    spread. Where Sinkhorn's iterations have not converged, the new particles keep the rows' uneven
    sums as weights, so the weighted mean is always preserved.

    With `ess_threshold=1`, log Ẑ is a smooth function of the parameters under fixed noise. Over
    many steps it is also chaotic, so where a gradient has grown large it holds the plan fixed.
    Ẑ is **biased**, so log Ẑ is no lower bound. States must be continuous and no angles, particles
    have no ancestors, the resampler has no effect, and a step costs O(N²) for each iteration.

    Args:
        epsilon: ε. A larger one draws the particles closer together; a smaller one needs more
            iterations.
        num_iterations: Of Sinkhorn's algorithm.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, num_particles=8, gradient=Transport(epsilon=0.2))
        >>> smc(model.simulate(2, 5)[1]).log_z.shape
        torch.Size([2])
    """

    copies_particles = False

    def __init__(self, *, epsilon: float = 0.1, num_iterations: int = 20) -> None:
        if not isinstance(epsilon, numbers.Real) or not 0 < epsilon < math.inf:
            raise ValueError(f"epsilon must be a positive number, not {epsilon!r}.")
        if not isinstance(num_iterations, numbers.Integral) or num_iterations < 1:
            raise ValueError(
                f"num_iterations must be a whole number of at least 1, not {num_iterations!r}."
            )
        self.epsilon: float = float(epsilon)
        self.num_iterations: int = int(num_iterations)

    def resample(self, ancestors: Tensor, resampler: Resampler, step: Step) -> tuple[Tree, Tensor]:
        particles, log_weights, resampled = step.previous
        if not all(leaf.is_floating_point() for leaf in leaves(particles)):
            raise ValueError(_DISCRETE)
        parts = leaves(particles)
        features = torch.cat(
            [leaf.reshape(*step.shape, -1).to(log_weights.dtype) for leaf in parts], 2
        )
        # A particle without weight may be anywhere, and must not set the scale of the costs.
        heaviest = features.take_along_dim(log_weights.argmax(1)[:, None, None], 1)
        features = features.where((log_weights > -math.inf)[..., None], heaviest)
        labelled = _holds_labels(features.detach()) & resampled
        if step.audited is not None and (labelled & step.audited).any():
            raise ValueError(_DISCRETE)
        with full_precision(features):
            features, masses = transported(self._log_plan, features, log_weights, step.t)
        pieces = features.split([math.prod(leaf.shape[2:]) for leaf in parts], 2)
        blended = rebuild(
            particles, (p.reshape(x.shape).to(x) for p, x in zip(pieces, parts, strict=True))
        )
        masses = masses.masked_fill(labelled[:, None], math.nan)
        return choose(resampled, (blended, masses), (particles, log_weights))

    def weigh_draws(self, log_weights: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        if any(is_discrete(law) for law, _ in step.ledger.sampled):
            raise ValueError(_DISCRETE)
        if any(holds_angles(law) for law, _ in step.ledger.sampled):
            raise ValueError(_ANGLES)
        return super().weigh_draws(log_weights, step)

    def _log_plan(self, features: Tensor, log_weights: Tensor) -> Tensor:
        """log P `[B, new, old]`, whose columns sum to the weights exactly."""
        costs, log_weights = _costs(features), log_weights[:, None]
        potential = torch.zeros_like(log_weights)
        for epsilon in self._annealing():
            log_kernel = costs / -epsilon
            columns = log_weights + potential / epsilon
            log_kernel = log_kernel - (log_kernel + columns).logsumexp(2, keepdim=True)
            potential = -epsilon * (log_kernel.logsumexp(1, keepdim=True) - math.log(len(costs[0])))
        return log_kernel.log_softmax(1) + log_weights

    def _annealing(self) -> list[float]:
        """ε for each iteration. Starting wide lets weight cross long distances in a few of them."""
        start, falling = max(_FIRST_EPSILON, self.epsilon), 2 * self.num_iterations // 3
        ratio = self.epsilon / start
        wide = [start * ratio ** (k / falling) for k in range(falling)]
        return wide + [self.epsilon] * (self.num_iterations - falling)


def _holds_labels(features: Tensor) -> Tensor:
    """`[B]`: whether some entry holds only small whole numbers, which vary and repeat."""
    whole = ((features == features.round()) & (features.abs() < _LARGEST_LABEL)).all(1)
    gaps = features.sort(1).values.diff(dim=1)
    return (whole & (gaps == 0).any(1) & (gaps > 0).any(1)).any(1)


def _costs(features: Tensor) -> Tensor:
    """Mean squared differences `[B, N, N]` between standardized particles."""
    dtype = features.dtype
    mean = features.mean(1, keepdim=True)
    centred = features - mean
    # The second term keeps rounding in an entry that all particles share from counting as spread.
    variance = centred.square().mean(1, keepdim=True) + torch.finfo(dtype).eps * mean.square()
    standard = centred / variance.where(variance > 0, 1).sqrt()
    norms = standard.square().sum(-1)
    return (norms[:, :, None] + norms[:, None] - 2 * standard @ standard.mT) / features.shape[-1]
