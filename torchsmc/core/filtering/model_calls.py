"""Checked calls to a model's methods. `step.model` is the model."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.distributions.densities import has_marginals, log_density
from torchsmc.core.distributions.imputation import impute
from torchsmc.core.distributions.parameters import any_last
from torchsmc.core.distributions.sampling import hidden_faults
from torchsmc.core.interface.step import Step, note_edges
from torchsmc.core.stepping.calls import call
from torchsmc.core.stepping.checks import (
    audit,
    audit_parameters,
    check_distribution,
    check_particles,
)


class Particles(NamedTuple):
    """What each particle of a model carries."""

    x: Tensor
    memory: Tree  # None when the memory is `x` itself, which then is not stored twice
    log_twist: Tensor | None = None

    @property
    def past(self) -> Tree:
        """The memory, as the model, proposals and twists get it."""
        return self.x if self.memory is None else self.memory


def first_memory(step: Step) -> Tree:
    """The memory before the first step, `[B, N, *]`, on the data's device and in its dtype."""

    def place(leaf: Tensor) -> Tensor:
        return leaf.to(step.t.device, step.dtype if leaf.is_floating_point() else None)

    method = step.model.written_as("initial_memory", True)
    return tree_map(
        place, check_particles(call(method, step.model.initial_memory, step), method, step)
    )


def prior_of(past: Tree, step: Step, state_shape: torch.Size | None = None) -> Distribution:
    """The model's distribution for this step's state."""
    method = step.model.written_as("prior", past is None)
    prior = check_distribution(
        call(method, step.model.prior, step, past), method, step, state_shape
    )
    return audit_parameters(prior, method, step)


def whole_prior_of(
    past: Tree, step: Step, state_shape: torch.Size | None = None, *, needed_by: str
) -> Distribution:
    """`prior_of`, for a method that needs the density of the whole step."""
    uses = step.noise.uses
    prior = prior_of(past, step, state_shape)
    if step.noise.uses != uses:
        raise ValueError(
            f"{step.model.written_as('prior', past is None)} draws for itself, so it has no "
            f"density, which {needed_by} needs. Filters, pmmh, pimh and smc_squared need none."
        )
    return prior


def likelihood_of(x: Tensor, past: Tree, step: Step) -> Distribution:
    """The model's distribution for this step's observation."""
    method = step.model.written_as("likelihood", past is None)
    shape = None if step.y is None else step.y.shape[2:]
    return check_distribution(
        call(method, step.model.likelihood, step, x, past), method, step, shape
    )


def log_likelihood(likelihood: Distribution, step: Step) -> Tensor:
    """The log density of what is observed of `step.y`. It broadcasts to `[B, N]`."""
    method = step.model.written_as("likelihood", False)
    if step.audited is not None and step.mask is not None and not has_marginals(likelihood):
        _refuse_partial_rows(likelihood, method, step)
    if step.ledger.smooth is not None:
        note_edges(likelihood, step.ledger)
        step.ledger.smooth += [] if step.mask is None else [step.mask.all()]
    terms = log_density(likelihood, step.y, step.mask, drawn=False)
    return audit(terms, method, step, likelihood)


def absorb(x: Tensor, likelihood: Distribution, past: Tree, step: Step) -> Particles:
    """The particles once their memory has taken in `x` and this step's observation."""
    y = step.y
    if step.mask is not None and step.model.reads_observations:
        y = complete(likelihood, step)
        if not likelihood.has_rsample and torch.is_grad_enabled():
            score = log_density(likelihood, y) - log_likelihood(likelihood, step)
            if score.requires_grad:
                step.ledger.imputations.append(score.where(score.isfinite(), 0))
    return remember(x, y, past, step)


def complete(likelihood: Distribution, step: Step) -> Tensor:
    """The observation `[B, N, *]`, with draws in place of what is missing."""
    assert step.mask is not None
    if (flags := hidden_faults(likelihood)) is not None:
        step.ledger.faults.append(flags)
    audit_parameters(likelihood, step.model.written_as("likelihood", False), step)
    y = impute(likelihood, step.y, step.mask, step.shape, step.noise)
    return y.to(step.dtype) if y.is_floating_point() and not step.y.is_floating_point() else y


def remember(x: Tensor, y: Tensor, past: Tree, step: Step) -> Particles:
    """`absorb`, for an observation `y` with nothing missing."""
    method = step.model.written_as("update", False)
    memory = call(method, step.model.update, step, x, y.expand(*step.shape, *y.shape[2:]), past)
    if memory is x:
        return Particles(x, None)
    memory = check_particles(memory, method, step)
    try:
        if past is not None:
            memory = tree_map(_as_before, past, memory)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{method} must keep the memory's structure and shapes, but turned "
            f"{tree_map(_shape, past)} into {tree_map(_shape, memory)}."
        ) from error
    return Particles(x, memory)


def _as_before(before: Tensor, after: Tensor) -> Tensor:
    if before.shape != after.shape:
        raise ValueError
    # Autocast may hand back a narrower float than the one that is carried.
    return after.to(before.dtype) if before.is_floating_point() else after


def _shape(leaf: Tensor) -> list[int]:
    return list(leaf.shape)


def _refuse_partial_rows(likelihood: Distribution, method: str, step: Step) -> None:
    assert step.mask is not None and step.audited is not None
    y = step.y
    partial = any_last(step.mask, y.dim() - 1) & any_last(~step.mask, y.dim() - 1) & step.audited
    partial = partial & log_density(likelihood, y, step.mask).isnan().any(-1)
    if partial.any():
        raise ValueError(
            f"Step {int(step.t)} of sequence {int(partial.nonzero()[0])} is partly missing, but "
            f"{method} returned a {type(likelihood).__name__}, which has no marginals. Use "
            f"Independent, MultivariateNormal or a mixture of them, or mask the whole row."
        )
