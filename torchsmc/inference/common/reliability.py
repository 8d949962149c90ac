"""Says when a few importance weights carry a whole estimate."""

import math
import warnings

import torch
from torch import Tensor

_WORST_SHAPE = 0.7
_SHORTEST_TAIL = 5


def pareto_shape(log_weights: Tensor) -> float:
    """k̂ of the largest of S weights (Vehtari et al. 2024); NaN if too few of them differ.

    The weights have about 1 / k̂ finite moments. The fit is Zhang and Stephens's (2009).
    """
    count = len(log_weights)
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    top = log_weights.detach().cpu().double().sort().values[-length - 1 :]
    excess = (top[1:] - top[-1]).exp() - (top[0] - top[-1]).exp()
    excess = excess[excess > 0]
    if (length := len(excess)) < _SHORTEST_TAIL:
        return math.nan
    size = 30 + math.isqrt(length)
    grid = 1 - (size / (torch.arange(size, dtype=excess.dtype) + 0.5)).sqrt()
    rates = 1 / excess[-1] + grid / (3 * excess[int(length / 4 + 0.5) - 1])
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    profile = length * ((-rates / shapes).log() - shapes - 1)
    shape = (-(profile.softmax(0) @ rates) * excess).log1p().mean()
    return float(length * shape + 5) / (length + 10)  # A weak prior at 1/2 steadies short tails.


def warn_if_few_carry(log_weights: Tensor, what: str, cure: str) -> None:
    """Warn if the mean of any row of independent weights `[B, S]` cannot be trusted."""
    count = log_weights.shape[1]
    sizes = 1 / log_weights.detach().softmax(1).square().sum(1)
    # k̂ is noisy and blind to scale, so it counts only where the weights are uneven as well.
    for row in (sizes < max(count / 5, 1.2)).nonzero()[:, 0].tolist():
        size, shape = float(sizes[row]), pareto_shape(log_weights[row])
        if count > 1 and (shape > _WORST_SHAPE or size < min(1 + count / 10, 10)):
            place = f" in sequence {row}" if len(log_weights) > 1 else ""
            tail = "" if math.isnan(shape) else f", and Pareto k̂ is {shape:.2f}"
            warnings.warn(
                f"A few of the {count:,} {what} carry the whole estimate{place}: their ESS is "
                f"{size:.1f}{tail}. It is unreliable, and so is any error bar. {cure}",
                stacklevel=1,
            )
            return
