"""Ways to choose ancestors. Under each, particle i has N·wᵢ offspring on average."""

from functools import lru_cache

import torch
from torch import Tensor

from torchsmc.core.base.noise import Noise
from torchsmc.core.base.precision import widen
from torchsmc.core.distributions.sampling import below_total

_WORTH_SEARCHING = 512  # particles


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

    def log_prob(self, log_weights: Tensor, ancestors: Tensor) -> Tensor:
        """The log probability `[B]` of `ancestors`. Only `gradient="score"` needs it.

        It and its gradient must stay finite for ancestors that could not have been drawn.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Multinomial(Resampler):
    """N independent draws from the weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        return invert_cdf(weights, noise.uniform(weights.shape, weights.dtype))

    def log_prob(self, log_weights: Tensor, ancestors: Tensor) -> Tensor:
        return _finite_log(widen(log_weights).exp().gather(1, ancestors)).sum(-1)


class Stratified(Resampler):
    """One draw from each of N equal slices of the cumulative weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        return invert_strata(weights, noise.uniform(weights.shape, weights.dtype))

    def log_prob(self, log_weights: Tensor, ancestors: Tensor) -> Tensor:
        lowest, highest = _offset_ranges(log_weights, ancestors)
        return _finite_log(highest - lowest).sum(-1)


class Systematic(Resampler):
    """As `Stratified`, with the same offset in every slice."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        batch_size, size = log_weights.shape
        if not (getattr(noise, "direct", False) and size <= _WORTH_SEARCHING):
            weights = widen(log_weights.exp())
            return invert_strata(weights, noise.uniform((batch_size, 1), weights.dtype))
        # The same ancestors, in half the operations.
        cdf = log_weights.exp().cumsum(1, dtype=torch.float64)
        points = torch.addcmul(*_comb(size), noise.uniform((batch_size, 1), torch.float64))
        return torch.searchsorted(cdf, points * cdf[:, -1:], right=True)

    def log_prob(self, log_weights: Tensor, ancestors: Tensor) -> Tensor:
        lowest, highest = _offset_ranges(log_weights, ancestors)
        return _finite_log(highest.amin(-1) - lowest.amax(-1))


class Residual(Resampler):
    """⌊N·wᵢ⌋ copies of each particle; the rest are multinomial in what remains of the weights."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        size = weights.shape[1]
        expected = weights / weights.sum(-1, keepdim=True) * size
        copies = expected.floor()
        certain = _list_copies(copies)
        random = invert_cdf(expected - copies, noise.uniform(weights.shape, weights.dtype))
        return certain.where(certain < size, random)


class SSP(Resampler):
    """Srinivasan's sampling process: N·wᵢ rounded up or down, with negatively associated counts.

    Particles meet in pairs, as in a knockout tournament. One of each pair has its fraction of an
    offspring rounded to 0 or 1, and the other takes what is left into the next round.
    """

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        batch_size, size = weights.shape
        expected = weights / weights.sum(-1, keepdim=True) * size
        copies = expected.floor()
        entrants = 1 << (size - 1).bit_length()
        uniforms = noise.uniform((batch_size, entrants), weights.dtype)
        fractions = torch.nn.functional.pad(expected - copies, (0, entrants - size))
        owners = torch.arange(entrants, device=weights.device).clamp(max=size - 1)
        owners = owners.expand(batch_size, -1)
        while entrants := entrants // 2:
            left, right = fractions[:, 0::2], fractions[:, 1::2]
            total = left + right
            whole = total >= 1
            # The winner gets the larger share. Its chance is continuous at a total of one, which
            # the last round always has, so that rounding cannot change the outcome.
            chance = torch.where(whole, (1 - right) / (2 - total), left / total)
            left_wins = uniforms[:, entrants : 2 * entrants] < chance
            left_stays = left_wins != whole
            settled = torch.where(left_stays, owners[:, 1::2], owners[:, 0::2])
            owners = torch.where(left_stays, owners[:, 0::2], owners[:, 1::2])
            copies = copies.scatter_add(1, settled, whole.to(copies.dtype))
            fractions = total - whole.to(total.dtype)
        # The fractions sum to a whole number, so the last one is 0 or 1 but for rounding.
        return _list_copies(copies.scatter_add(1, owners, size - copies.sum(-1, keepdim=True)))


class Killing(Resampler):
    """Particle i stays in place with chance wᵢ / max w; a multinomial draw replaces it if not."""

    def __call__(self, log_weights: Tensor, noise: Noise) -> Tensor:
        weights = widen(log_weights.exp())
        uniform = noise.uniform(weights.shape, weights.dtype)
        stays = uniform < weights / weights.amax(-1, keepdim=True)
        places = torch.arange(weights.shape[1], device=weights.device)
        return places.where(stays, Multinomial()(log_weights, noise))

    def log_prob(self, log_weights: Tensor, ancestors: Tensor) -> Tensor:
        weights = widen(log_weights).exp()
        survival = weights / weights.amax(-1, keepdim=True)
        in_place = ancestors == torch.arange(weights.shape[1], device=weights.device)
        chances = survival * in_place + (1 - survival) * weights.gather(1, ancestors)
        return _finite_log(chances).sum(-1)


@lru_cache(64)
def _comb(size: int) -> tuple[Tensor, Tensor]:
    """Where each of `size` strata begins, and its width. The last ends just under one."""
    with torch.inference_mode(False):
        width = torch.tensor((1 - 2**-50) / size, dtype=torch.float64, device="cpu")
        return torch.arange(size, device="cpu") * width, width


def _list_copies(copies: Tensor) -> Tensor:
    """Each index as often as `copies [B, N]` says, in order; then N in the places left over."""
    ends = copies.cumsum(-1)
    places = torch.arange(ends.shape[1], dtype=ends.dtype, device=ends.device).expand_as(ends)
    return torch.searchsorted(ends, places.contiguous(), right=True)


def _offset_ranges(log_weights: Tensor, ancestors: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and highest offset `[B, N]` in each stratum that gives its ancestor."""
    size = log_weights.shape[1]
    cdf = torch.nn.functional.pad(widen(log_weights).exp().cumsum(-1), (1, 0))
    edges = cdf / cdf[:, -1:] * size
    strata = torch.arange(size, device=edges.device)
    lowest, highest = edges.gather(1, ancestors) - strata, edges.gather(1, ancestors + 1) - strata
    return lowest.clamp(min=0), highest.clamp(max=1)


def _finite_log(chances: Tensor) -> Tensor:
    return chances.clamp(min=torch.finfo(chances.dtype).tiny).log()


def invert_cdf(weights: Tensor, fractions: Tensor) -> Tensor:
    """For `fractions [B, M]` in [0, 1], the index at that fraction of `weights [B, N]`.

    Every index is in range and has positive weight, also at fractions of exactly 0 or 1.
    """
    cdf = weights.cumsum(-1)
    return torch.searchsorted(cdf, below_total(fractions, cdf[:, -1:]), right=True)


def invert_strata(weights: Tensor, offsets: Tensor) -> Tensor:
    """`invert_cdf` at the fractions (i + offsetᵢ) / N, for `offsets [B, N]` or `[B, 1]`.

    It takes O(N): count the fractions under each particle's end, then the ends under each place.
    """
    size = weights.shape[1]
    cdf = weights.cumsum(-1)
    # Dividing first makes the last particle with weight end at exactly N.
    reach = cdf / cdf[:, -1:] * size
    whole = reach.floor()
    if offsets.shape[1] > 1:
        offsets = offsets.gather(1, whole.long().clamp(max=size - 1))
    ends = whole.long() + (offsets < reach - whole)
    ones = torch.ones_like(ends, dtype=torch.int32)
    boundaries = ones.new_zeros(len(ends), size + 1).scatter_add(1, ends, ones)
    return boundaries.long().cumsum(-1)[:, :size]
