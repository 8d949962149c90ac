"""Smoothing of sums over time while the filter runs, in memory that does not grow with T."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchsmc.blocks.needs import overrides, require
from torchsmc.core.base.precision import at_least_single
from torchsmc.core.base.tree import Tree, leaves, take, tree_map
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.summaries import weighted_sum
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.paths import (
    PathFilter,
    batch_for,
    choose_index,
    draw_path,
    forward_sweep,
)
from torchsmc.inference.smoothers.offline import refuse_dead, transition_density

Term: TypeAlias = Callable[[Tree, Tree, Step], Tensor]

_STEPS_EXAMINED = 8


@torch.no_grad()
def paris(
    smc: SMC,
    y: Tree,
    term: Term,
    *,
    num_candidates: int = 8,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> Tensor:
    """Estimate E[Σₛ≤ₜ h(xₛ₋₁, xₛ) | y₁:ₜ] at every t, as `[B, T, *]`, for a Markov model (PaRIS).

    Each particle carries its sum, τₜⁱ = Σₖ ωₖ (τₜ₋₁ᵏ + h(xₜ₋₁ᵏ, xₜⁱ)) with ωₖ ∝ f(xₜⁱ | xₜ₋₁ᵏ). The
    candidates k are its own ancestor and draws by the filter's weights, so a step costs N·K. The
    variance grows like T, where summing along the genealogy gives T². The transition must
    have a density and no point masses, and the model's memory must be its last state.

    Args:
        term: h, as `term(previous, x, step)` from states `[B, M, *state]` to `[B, M, *]`, for any
            M. `previous` is None at the first step. `step` is the one that the model gets.
        num_candidates: K.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=32)
        >>> def lagged_product(previous, x, step):
        ...     return 0 * x if previous is None else previous * x
        >>> torchsmc.inference.paris(smc, smc.model.simulate(2, 10)[1], lagged_product).shape
        torch.Size([2, 10, 1])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    _require_transition(smc, batch)
    kind = partial(_Summing, term, positive_int(num_candidates, "num_candidates"))
    out = forward_sweep(smc, batch, kind).run()
    refuse_dead(out)
    estimates = out.records["estimate"]
    if estimates.isnan().any():
        sequence, step = estimates.isnan().nonzero()[0, :2].tolist()
        method = smc.model.written_as("prior", False)
        raise NumericalError(
            f"term or the density of {method} gave NaN at step {step} of sequence {sequence}."
        )
    return estimates


def _require_transition(smc: SMC, batch: Batch) -> None:
    """Examine the model on the first steps, since no whole path is ever kept."""
    opening = replace(batch, lengths=batch.lengths.clamp(max=_STEPS_EXAMINED))
    with torch.random.fork_rng(devices=[]):
        out = forward_sweep(smc, opening, PathFilter, compiled=False).run(history=True)
        if not isinstance(smc.model, StateSpaceModel) or out.state.particles.memory is not None:
            raise ValueError(
                f"paris needs a StateSpaceModel whose memory is its last state, which "
                f"{type(smc.model).__name__} is not. Use backward_sample or fixed_lag."
            )
        refuse_dead(out)
        parts = (
            {"transition", "likelihood"} if overrides(smc.model, "likelihood") else {"transition"}
        )
        require(parts, opening, draw_path(out), "paris")


class _Sums(NamedTuple):
    particles: Particles
    sums: Tensor  # [B, N, *]


class _Summing(Filter):
    def __init__(self, term: Term, num_candidates: int, *parts: Any) -> None:
        super().__init__(*parts)
        self.term, self.num_candidates = term, num_candidates
        self.looks_back = overrides(self.model, "likelihood")

    def start(self, step: Step) -> tuple[_Sums, Tensor]:  # type: ignore[override]
        particles, gain = super().start(step)
        sums = self._term(None, particles.x, self.bind(step))
        return self._recorded(_Sums(particles, sums), gain, step), gain

    def extend(self, cloud: _Sums, step: Step) -> tuple[_Sums, Tensor]:  # type: ignore[override]
        particles, gain = super().extend(cloud.particles, step)
        (batch_size, size), count = step.shape, self.num_candidates
        before, log_weights, resampled = step.previous
        uniform = step.noise.uniform((batch_size, size * (count - 1)))
        drawn = choose_index(_untwisted(log_weights, before.particles), uniform)

        def candidates(own: Tree, everyone: Tree) -> Tree:
            return tree_map(lambda *both: torch.cat(both, 1), own, take(everyone, drawn))

        x = tree_map(lambda leaf: torch.cat([leaf] * count, 1), particles.x)
        previous, bound = candidates(cloud.particles.x, before.particles.x), self.bind(step)
        terms = self._term(previous, x, bound)
        if terms.shape[2:] != cloud.sums.shape[2:]:
            raise ValueError(
                f"term gave values of shape {tuple(cloud.sums.shape[2:])} at the first step and "
                f"{tuple(terms.shape[2:])} later. Return zeros where there is nothing to add."
            )
        sums = (candidates(cloud.sums, before.sums) + terms).unflatten(1, (count, size))
        links = transition_density(previous, x, bound, "paris")
        if self.looks_back:
            wide = bound.changed(shape=(batch_size, count * size))
            likelihood = model_calls.likelihood_of(x, previous, wide)
            links = links + model_calls.log_likelihood(likelihood, wide)
        links = links.unflatten(1, (count, size))
        log_weights = log_weights.masked_fill(resampled[:, None], 0) + gain
        return self._recorded(_Sums(particles, _average(sums, links)), log_weights, step), gain

    def view(self, cloud: _Sums) -> Tree:  # type: ignore[override]
        return cloud.particles.x

    def _term(self, previous: Tree, x: Tree, step: Step) -> Tensor:
        shape = tuple(leaves(x)[0].shape[:2])
        value = self.term(previous, x, step.changed(shape=shape, context=step.model_context))
        if not isinstance(value, Tensor) or value.shape[:2] != shape:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"term must return a tensor that begins with {shape}, not {found}.")
        return value.to(at_least_single(step.dtype))

    def _recorded(self, cloud: _Sums, log_weights: Tensor, step: Step) -> _Sums:
        log_weights = _untwisted(log_weights.expand(step.shape), cloud.particles)
        step.record("estimate", _average(cloud.sums, log_weights))
        return cloud


def _untwisted(log_weights: Tensor, particles: Particles) -> Tensor:
    return log_weights if particles.log_twist is None else log_weights - particles.log_twist


def _average(values: Tensor, log_weights: Tensor) -> Tensor:
    """The weighted mean along axis 1."""
    weights = log_weights.softmax(1).masked_fill(log_weights == -torch.inf, 0)
    return weighted_sum(values.movedim(1, weights.dim() - 1), weights.movedim(1, -1)).to(values)
