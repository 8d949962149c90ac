"""Tempering as a sequence of targets for the sweep."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import tree_map
from torchsmc.core.interface.resampling import Resampler, invert_strata
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.inference.static.geometry import halves
from torchsmc.inference.static.model import Cloud, StaticModel
from torchsmc.inference.static.movers import Mover
from torchsmc.inference.static.moves import Context

# The cloud, and the half of it in which each particle lay before it was resampled.
Particles: TypeAlias = tuple[Cloud, Tensor]

_SMALLEST_RISE = 1e-300
_BISECTIONS = 16


class Tempering(FeynmanKac):
    """γ(θ) = p(θ) · L₁ ⋯ Lₖ₋₁ · Lₖ^τ, for rising τ and k.

    The backward kernel is the moves' own reversal, so a stage's weight is Lₖ^(τ′ − τ). Each stage
    depends on the one before, so the sweep is run a step at a time until `is_finished`.

    Args:
        ess_target: The share of the ESS that a rise of τ keeps.
        schedule: Fixed values of τ, in place of `ess_target`.
        chain_length: If given, a stage resamples N / chain_length particles and keeps every state
            of their chains.
        resamples: False for annealed importance sampling.
    """

    last_temperature = 1.0

    def __init__(
        self,
        model: StaticModel,
        mover: Mover,
        *,
        ess_target: float = 0.8,
        schedule: Sequence[float] | None = None,
        chain_length: int | None = None,
        resamples: bool = True,
    ) -> None:
        super().__init__()
        if not 0 < ess_target < 1:
            raise ValueError(f"ess_target must lie strictly between 0 and 1, not {ess_target}.")
        self.model, self.mover = model, mover
        self.ess_target, self.chain_length, self.resamples = ess_target, chain_length, resamples
        self.schedule = None if schedule is None else iter(schedule)
        self.temperature = 1 - self.last_temperature
        self.is_finished = False

    @property
    def at_last_target(self) -> bool:
        """Whether all that remains is to move the particles once more."""
        last_factor = self.model.factor == self.model.num_factors - 1
        return last_factor and self.temperature == self.last_temperature

    @property
    def ess_threshold(self) -> float:
        """For the next step. Between observations it waits until the weights call for a move."""
        if not self.resamples:
            return 0
        return self.ess_target if self.temperature == 1 and not self.at_last_target else 1

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        cloud, log_weights = self.model.start(step.shape)
        particles, gain = self.reweigh(cloud, log_weights)
        return particles, log_weights + gain

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        (cloud, half), (before, log_weights, resampled) = particles, step.previous
        self.mover.acceptances = []
        if resampled.any() or not self.resamples:
            geometry = self.mover.prepare(self.temperature, before[0].position, log_weights)
            cloud = self._move(cloud, Context(self.model, self.temperature, geometry, half))
            self.model.review(cloud, self.temperature)
        if self.at_last_target:
            self.is_finished = True
            return (cloud, half), torch.zeros_like(log_weights)
        if self.temperature == self.last_temperature:
            cloud, self.temperature = self.model.advance(cloud), 0.0
        return self.reweigh(cloud, log_weights.masked_fill(resampled[:, None], 0))

    def view(self, particles: Particles) -> Tensor:
        return particles[0].theta

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        if self.chain_length is None:
            return resampler(log_weights, step.noise)
        # Every L-th stratum, from a random one on, is systematic resampling of N / L particles.
        weights, length = widen(log_weights.exp()), self.chain_length
        ancestors = invert_strata(weights, step.noise.uniform((len(weights), 1), weights.dtype))
        first = torch.randint(length, (len(weights), 1, 1), device=weights.device)
        chains = ancestors.unflatten(1, (-1, length)).take_along_dim(first, 2)
        return chains.expand(-1, -1, length).flatten(1)

    def reweigh(self, cloud: Cloud, log_weights: Tensor) -> tuple[Particles, Tensor]:
        """Go to the next temperature: the particles, and their log incremental weights."""
        before = self.temperature
        if self.schedule is None:
            self.temperature = _next_temperature(before, cloud.fresh, log_weights, self.ess_target)
        else:
            self.temperature = next(self.schedule)
        return (cloud, halves(cloud.fresh)), (self.temperature - before) * cloud.fresh

    def _move(self, cloud: Cloud, context: Context) -> Cloud:
        length = self.chain_length
        if length is None:
            return self.mover.mix(cloud, context)
        heads, half = tree_map(lambda leaf: leaf[:, ::length], (cloud, context.half))
        chain = self.mover.chain(heads, replace(context, half=half))
        states = itertools.islice(chain, length - 1)
        return tree_map(lambda *leaves: torch.stack(leaves, 2).flatten(1, 2), heads, *states)


def _next_temperature(current: float, fresh: Tensor, log_weights: Tensor, target: float) -> float:
    """The temperature at which the particles keep the share `target` of their conditional ESS.

    Particles of zero likelihood are lost at any rise, and so do not count.
    """
    alive = (fresh > -math.inf) & (log_weights > -math.inf)
    weights = widen(log_weights).where(alive, -math.inf).softmax(1)
    fresh = fresh.where(alive, -math.inf)
    fresh = fresh - fresh.amax(1, keepdim=True)

    def is_too_far(rise: float) -> bool:
        gains = (rise * fresh).exp()
        kept = (weights * gains).sum(1).square() / (weights * gains.square()).sum(1)
        return bool(kept.nanmean() < target)

    if not is_too_far(1 - current):
        return 1.0
    # In the logarithm, since a sharp likelihood needs rises many orders of magnitude under one.
    low, high = math.log(max(current * 1e-9, _SMALLEST_RISE)), math.log(1 - current)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_too_far(math.exp(middle)) else (middle, high)
    return min(current + math.exp(low), 1.0)
