"""Checked calls to a model's methods. `step.model` is the model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.distributions.densities import has_marginals, log_density
from torchsmc.core.distributions.fused import normal_log_density
from torchsmc.core.distributions.imputation import impute
from torchsmc.core.distributions.laws import Law, event_shapes, map_parts, random_parts
from torchsmc.core.distributions.parameters import any_last
from torchsmc.core.distributions.sampling import hidden_faults
from torchsmc.core.filtering.optional_methods import potential_of
from torchsmc.core.filtering.potential import LogPotential, score_of
from torchsmc.core.interface.step import Step, note_edges
from torchsmc.core.stepping.calls import call
from torchsmc.core.stepping.checks import (
    audit,
    audit_parameters,
    check_law,
    check_particles,
)


class Undefined(NotImplementedError):
    """The model does not define its likelihood."""


class Particles(NamedTuple):
    """What each particle of a model carries."""

    x: Tree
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
        place,
        check_particles(call(method, step.model.initial_memory, _for_model(step)), method, step),
    )


def prior_of(past: Tree, step: Step, state_shape: Any = None) -> Law:
    """The model's law for this step's state. `state_shape` is as `event_shapes` gives it."""
    method = step.model.written_as("prior", past is None)
    prior = call(method, step.model.prior, _for_model(step), past)
    prior = check_law(prior, method, step, state_shape, of_state=True)
    return audit_parameters(prior, method, step)


def whole_prior_of(past: Tree, step: Step, state_shape: Any = None, *, needed_by: str) -> Law:
    """`prior_of`, for a method that needs the density of the whole step."""
    uses = step.noise.uses
    prior = prior_of(past, step, state_shape)
    if step.noise.uses != uses:
        raise ValueError(
            f"{step.model.written_as('prior', past is None)} draws for itself, so it has no "
            f"density, which {needed_by} needs. Filters, pmmh, pimh and smc_squared need none."
        )
    return prior


def likelihood_of(x: Tree, past: Tree, step: Step) -> Law:
    """The model's law for this step's observation, in a `LogPotential` if it has one."""
    method, potential = step.model.written_as("likelihood", False), potential_of(step.model)
    step, shapes = _for_model(step), None if step.y is None else event_shapes(step.y)
    try:
        law = call(method, step.model.likelihood, step, x, past)
    except Undefined:
        if potential is None:
            raise
        return LogPotential(None, score_of(potential, x, past, None, step))
    if potential is None:
        return check_law(law, method, step, shapes, of_state=False)
    if isinstance(law, dict) and isinstance(shapes, dict) and law.keys() <= shapes.keys():
        shapes = {name: shapes[name] for name in law}  # The potential may explain the others.
    law = check_law(law, method, step, shapes, of_state=False)
    return LogPotential(law, score_of(potential, x, past, law, step))


def log_likelihood(likelihood: Law, step: Step) -> Tensor:
    """The log density of what is observed of `step.y`, and any potential. It fits `[B, N]`."""
    if step.ledger.smooth is not None:
        note_edges(likelihood, step.ledger)
        step.ledger.smooth += [mask.all() for mask in leaves(step.mask)]
    if type(likelihood) is LogPotential:
        law, score = likelihood.emission, likelihood.score
        return score if law is None else score + log_likelihood(law, step)
    terms = (
        normal_log_density(likelihood, step.y) if step.ledger.direct and step.mask is None else None
    )
    if terms is None:
        terms = log_density(likelihood, step.y, step.mask, drawn=False)
    if step.audited is None:
        return terms
    method = step.model.written_as("likelihood", False)
    for part, y, mask in random_parts(likelihood, step.y, step.mask):
        if mask is not None and not has_marginals(part):
            _refuse_partial_rows(part, y, mask, method, step)
        audit(log_density(part, y, mask, drawn=False), method, step, part)
    return terms


def absorb(x: Tree, likelihood: Law, past: Tree, step: Step) -> Particles:
    """The particles once their memory has taken in `x` and this step's observation."""
    y = step.y
    if step.mask is not None and step.model.reads_observations:
        y = complete(likelihood, step)
        for part, whole, given, mask in random_parts(_emission(likelihood), y, step.y, step.mask):
            if not part.has_rsample and torch.is_grad_enabled():
                score = log_density(part, whole) - log_density(part, given, mask)
                if score.requires_grad:
                    step.ledger.imputations.append(score.where(score.isfinite(), 0))
    return remember(x, y, past, step)


def complete(likelihood: Law, step: Step) -> Tree:
    """The observation `[B, N, *]`, with draws in place of what is missing."""
    law, method = _emission(likelihood), step.model.written_as("likelihood", False)
    if law is None or (isinstance(law, dict) and law.keys() != step.y.keys()):
        raise ValueError(
            f"{type(step.model).__name__} remembers its observations, but its log_potential gives "
            f"no draws of missing ones. Set reads_observations = False if update ignores y."
        )

    def completed(part: Distribution, y: Tensor, mask: Tensor) -> Tensor:
        if (flags := hidden_faults(part)) is not None:
            step.ledger.faults.append(flags)
        whole = impute(audit_parameters(part, method, step), y, mask, step.shape, step.noise)
        return whole.to(step.dtype) if whole.dtype != y.dtype else whole

    return map_parts(completed, law, step.y, step.mask)


def remember(x: Tree, y: Tree, past: Tree, step: Step) -> Particles:
    """`absorb`, for an observation `y` with nothing missing."""
    update = step.model.update
    if getattr(update, "keeps_state", False):
        return Particles(x, None)
    method = step.model.written_as("update", False)
    y = tree_map(lambda part: part.expand(*step.shape, *part.shape[2:]), y)
    memory = call(method, update, _for_model(step), x, y, past)
    if _is_same(memory, x):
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


def _for_model(step: Step) -> Step:
    context = step.model_context
    return step if context is None else step.changed(context=context)


def _emission(likelihood: Law) -> Law:
    return likelihood.emission if type(likelihood) is LogPotential else likelihood


def _is_same(memory: Tree, x: Tree) -> bool:
    if isinstance(memory, dict) and isinstance(x, dict):
        return memory.keys() == x.keys() and all(_is_same(memory[name], x[name]) for name in x)
    return memory is x


def _as_before(before: Tensor, after: Tensor) -> Tensor:
    if before.shape != after.shape:
        raise ValueError
    # Autocast may hand back a narrower float than the one that is carried.
    return after.to(before.dtype) if before.is_floating_point() else after


def _shape(leaf: Tensor) -> list[int]:
    return list(leaf.shape)


def _refuse_partial_rows(
    likelihood: Distribution, y: Tensor, mask: Tensor, method: str, step: Step
) -> None:
    partial = any_last(mask, y.dim() - 1) & any_last(~mask, y.dim() - 1) & step.audited
    partial = partial & log_density(likelihood, y, mask).isnan().any(-1)
    if partial.any():
        raise ValueError(
            f"Step {int(step.t)} of sequence {int(partial.nonzero()[0])} is partly missing, but "
            f"{method} returned a {type(likelihood).__name__}, which has no marginals. Use "
            f"Independent, MultivariateNormal or a mixture of them, or mask the whole row."
        )
