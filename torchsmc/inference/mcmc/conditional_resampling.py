"""Resampling given that one particle survives.

Conditional SMC needs the ancestors A and the retained particle's new place k to be drawn in
proportion to P(A) · [Aₖ = kept]. Overwriting a fixed place does that for multinomial resampling
alone. Here k is drawn by P(Aₖ = kept), and the other ancestors given it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.core.base.noise import Noise
from torchsmc.core.base.precision import widen
from torchsmc.core.interface import resampling
from torchsmc.core.interface.resampling import Resampler, invert_cdf, invert_strata


def has_conditional_form(resampler: Resampler) -> bool:
    """Whether `resample_keeping` takes this resampler."""
    return type(resampler) is resampling.Systematic or type(resampler) in _PLACE_CHANCES


def resample_keeping(
    resampler: Resampler, log_weights: Tensor, kept: Tensor, noise: Noise
) -> Tensor:
    """Ancestors `[B, N]` among which the index `kept [B, 1]` occurs."""
    weights = widen(log_weights.exp())
    size = weights.shape[1]
    shares = weights / weights.sum(-1, keepdim=True) * size
    uniform = noise.uniform(kept.shape, weights.dtype)
    if type(resampler) is resampling.Systematic:
        # One point of the comb falls anywhere in the kept particle's share, and fixes the others.
        point = shares.cumsum(-1).gather(1, kept) - uniform * shares.gather(1, kept)
        place = point.floor().clamp(0, size - 1)
        ancestors = invert_strata(weights, (point - place).clamp(0, 1 - 1e-7))
    else:
        chances = _PLACE_CHANCES[type(resampler)](shares, kept)
        # The kept particle's weight may have underflowed.
        place = invert_cdf(chances + torch.finfo(chances.dtype).tiny, uniform)
        ancestors = resampler(log_weights, noise)
    return kept.where(_places(shares) == place, ancestors)


def _places(shares: Tensor) -> Tensor:
    return torch.arange(shares.shape[1], device=shares.device)


def _multinomial(shares: Tensor, kept: Tensor) -> Tensor:
    return torch.ones_like(shares)


def _stratified(shares: Tensor, kept: Tensor) -> Tensor:
    return _overlap(shares.cumsum(-1).gather(1, kept), shares.gather(1, kept), _places(shares))


def _residual(shares: Tensor, kept: Tensor) -> Tensor:
    copies, places = shares.floor(), _places(shares)
    ends, rest = copies.cumsum(-1), shares - copies
    certain = _overlap(ends.gather(1, kept), copies.gather(1, kept), places)
    drawn = rest.gather(1, kept) / rest.sum(-1, keepdim=True).clamp(min=1)
    return certain.where(places < ends[:, -1:], drawn)


def _killing(shares: Tensor, kept: Tensor) -> Tensor:
    survival = shares / shares.amax(-1, keepdim=True)
    replaced = (1 - survival) * shares.gather(1, kept) / shares.shape[1]
    return survival * (_places(shares) == kept) + replaced


def _overlap(end: Tensor, length: Tensor, places: Tensor) -> Tensor:
    """How much of [end − length, end] lies in each [place, place + 1]."""
    return (end - places).clamp(0, 1) - (end - length - places).clamp(0, 1)


# P(Aₖ = kept) up to a factor, for the resamplers that fill their places independently.
_PLACE_CHANCES: dict[type[Resampler], Callable[[Tensor, Tensor], Tensor]] = {
    resampling.Multinomial: _multinomial,
    resampling.Stratified: _stratified,
    resampling.Residual: _residual,
    resampling.Killing: _killing,
}
