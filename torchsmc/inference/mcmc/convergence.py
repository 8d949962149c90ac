"""Rank-normalized R̂ and effective sample size (Vehtari et al. 2021), without needing ArviZ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_FEWEST_DRAWS = 4


def r_hat(samples: Tensor) -> Tensor:
    """For `samples [C, S, *]`, the larger `[*]` of the bulk's and the tails' split R̂."""

    def of_halves(halves: Tensor) -> Tensor:
        ordered, middle = halves.flatten(1).sort().values, halves[0].numel() // 2
        median = ordered[:, middle - 1 : middle + 1].mean(1)[:, None, None]
        return torch.fmax(_scale_reduction(halves), _scale_reduction((halves - median).abs()))

    return _for_each_entry(of_halves, samples)


def effective_sample_size(samples: Tensor) -> Tensor:
    """For `samples [C, S, *]`, the bulk effective sample size `[*]` of all chains together."""
    return _for_each_entry(lambda halves: _size(_normal_scores(halves)), samples)


def tail_sample_size(samples: Tensor) -> Tensor:
    """The smaller effective sample size `[*]` of the 5% and the 95% quantile."""

    def of_halves(halves: Tensor) -> Tensor:
        ordered = halves.flatten(1).sort().values[:, :, None, None]
        cut = ordered.shape[1] // 20
        low, high = halves <= ordered[:, cut], halves >= ordered[:, -1 - cut]
        return torch.minimum(_size(low.double()), _size(high.double()))

    return _for_each_entry(of_halves, samples)


def _for_each_entry(statistic: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    """Apply `statistic` to the halves of the chains, laid out as `[entries, 2C, S / 2]`."""
    samples = samples.detach().cpu().double()
    num_chains, length, *shape = samples.shape
    if length < _FEWEST_DRAWS:
        return samples.new_full(shape, math.nan)
    samples = samples.reshape(num_chains, length, -1).permute(2, 0, 1)
    half = length // 2
    return statistic(torch.cat([samples[..., :half], samples[..., -half:]], 1)).reshape(shape)


def _normal_scores(halves: Tensor) -> Tensor:
    pooled = halves.flatten(1).contiguous()
    ordered = pooled.sort().values
    # Rejections repeat values, and ties share their mean rank.
    ends = torch.searchsorted(ordered, pooled) + torch.searchsorted(ordered, pooled, right=True)
    ranks = (ends + 1).double() / 2
    return torch.special.ndtri((ranks - 3 / 8) / (pooled.shape[1] + 1 / 4)).reshape(halves.shape)


def _variances(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within the chains, and the estimate of the target's that counts their spread."""
    within = scores.var(2).mean(1)
    return within, within * (1 - 1 / scores.shape[2]) + scores.mean(2).var(1)


def _scale_reduction(halves: Tensor) -> Tensor:
    within, total = _variances(_normal_scores(halves))
    return (total / within).sqrt()


def _size(scores: Tensor) -> Tensor:
    length, count = scores.shape[2], scores[0].numel()
    within, total = _variances(scores)
    power = torch.fft.rfft(scores - scores.mean(2, keepdim=True), 2 * length).abs().square()
    covariances = torch.fft.irfft(power.mean(1))[:, : length - length % 2] / length
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    # Geyer's rule: sums of neighbouring lags count while they are positive, and may only fall.
    pairs = correlations.unflatten(1, (-1, 2)).sum(2).cummin(1).values.clamp(min=0)
    return count / (2 * pairs.sum(1) - 1).clamp(min=1 / math.log10(count))
