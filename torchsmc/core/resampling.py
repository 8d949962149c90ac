"""Ways to choose ancestors. Under each, particle i has N·wᵢ offspring on average."""

import torch
from torch import Tensor

from torchsmc.core.noise import Noise
from torchsmc.core.sampling import below_total

# From here on, counting offspring in O(N) beats a binary search for each of them.
_COUNTING_FROM = 512


class Resampler:
    """Chooses ancestors. Subclass it and define `__call__` to pass your own to `SMC`.

    Example:
        >>> import torch, torchsmc
        >>> class Gumbel(torchsmc.Resampler):
        ...     def __call__(self, log_weights, noise):
        ...         uniform = noise.uniform((*log_weights.shape, log_weights.shape[1]))
        ...         return (log_weights[:, None] - (-uniform.log()).log()).argmax(-1)
    """

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        """Ancestors `[B, N]` from normalized `log_weights [B, N]`.

        `noise.uniform(shape)` and `noise.normal(shape)` give random numbers.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Multinomial(Resampler):
    """N independent draws from the weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        return invert_cdf(weights, noise.uniform(weights.shape, weights.dtype))


class Stratified(Resampler):
    """One draw from each of N equal slices of the cumulative weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        return invert_strata(weights, noise.uniform(weights.shape, weights.dtype))


class Systematic(Resampler):
    """As `Stratified`, with the same offset in every slice."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        return invert_strata(weights, noise.uniform((len(weights), 1), weights.dtype))


class Residual(Resampler):
    """⌊N·wᵢ⌋ copies of each particle; the rest are multinomial in what remains of the weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        size = weights.shape[1]
        expected = weights / weights.sum(-1, keepdim=True) * size
        copies = expected.floor()
        ends = copies.cumsum(-1)
        places = torch.arange(size, dtype=weights.dtype, device=weights.device).expand_as(ends)
        certain = torch.searchsorted(ends, places.contiguous(), right=True)
        random = invert_cdf(expected - copies, noise.uniform(weights.shape, weights.dtype))
        return certain.where(places < ends[:, -1:], random)


def widen(weights: Tensor) -> Tensor:
    """Weights in float64 where the device has it: a float32 CDF is too coarse for large N."""
    return weights.to(torch.float32 if weights.device.type == "mps" else torch.float64)


def invert_cdf(weights: Tensor, fractions: Tensor) -> Tensor:
    """For `fractions [B, M]` in [0, 1], the index at that fraction of `weights [B, N]`.

    Every index is in range and has positive weight, also at fractions of exactly 0 or 1.
    """
    cdf = weights.cumsum(-1)
    return torch.searchsorted(cdf, below_total(fractions, cdf[:, -1:]), right=True)


def invert_strata(weights: Tensor, offsets: Tensor) -> Tensor:
    """`invert_cdf` at the fractions (i + offsetᵢ) / N, for `offsets [B, N]` or `[B, 1]`."""
    size = weights.shape[1]
    if size < _COUNTING_FROM:
        strata = torch.arange(size, dtype=weights.dtype, device=weights.device)
        return invert_cdf(weights, (strata + offsets) / size)
    cdf = weights.cumsum(-1)
    # Dividing first makes the last particle with weight end at exactly N.
    reach = cdf / cdf[:, -1:] * size
    whole = reach.floor()
    if offsets.shape[1] > 1:
        offsets = offsets.gather(1, whole.long().clamp(max=size - 1))
    ends = whole.long() + (offsets < reach - whole)
    boundaries = ends.new_zeros(len(ends), size + 1).scatter_add(1, ends, torch.ones_like(ends))
    return boundaries[:, :size].cumsum(-1)
