"""What a method needs of a model, asked for in one place.

A filter calls each of a model's methods once for each particle, so they may draw for themselves
and need no density. A method that goes over a path again needs the same answers as before.

A path is its random parts. Its point masses follow from them, and change when its past does.
"""

from collections.abc import Callable, Collection
from inspect import unwrap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base.generators import foreign_random_states
from torchsmc.core.base.private import intercept_operations
from torchsmc.core.base.tree import Tree, align, leaves, tree_map
from torchsmc.core.distributions.densities import into_support, log_density
from torchsmc.core.distributions.laws import (
    Law,
    event_shapes,
    has_point_masses,
    map_parts,
    random_parts,
)
from torchsmc.core.distributions.noiseless import noiseless, pinned
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.optional_methods import model_context, potential_of
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import NumericalError, audit
from torchsmc.core.stepping.settings import make_settings

#: The parts of a model that must repeat for a given path to get its weights again.
WEIGHTS = frozenset({"initial_memory", "likelihood", "update"})
#: Those that must for it to have a density.
DENSITY = WEIGHTS | {"initial", "transition"}

_STEPS_CALLED_TWICE = 3
_ROUNDING = 1e-4  # of the largest value that a part takes along the path


class Examined(NamedTuple):
    """What following a path has shown."""

    log_joint: Tensor  # [B], without the terms that are neither needed nor known
    certain: frozenset[str]  # which of "initial" and "transition" give point masses, and never draw


def overrides(model: Model, method: str) -> bool:
    """Whether the model's `method` is any other than that of a plain `StateSpaceModel`."""
    own = getattr(unwrap(model), method)  # type: ignore[arg-type]
    return getattr(own, "__func__", None) is not getattr(StateSpaceModel, method)


def is_markov(model: Model, certain: Collection[str] = ()) -> bool:
    """Whether a particle's past matters only through the density of the next state."""
    return "transition" not in certain and not any(overrides(model, method) for method in WEIGHTS)


def check_state_shape(x: Tree, law: Law) -> None:
    """Raise unless a given step `[B, K, *]` of a path holds one state of the model each."""
    found, wanted = (map_parts(tuple, event_shapes(value)) for value in (x, law))
    if found != wanted:
        raise ValueError(
            f"The given path has states of shape {found}, but the model's have the shape {wanted}."
        )


def with_point_masses(prior: Law, x: Tree) -> Tree:
    """The random parts of `x`, and the point masses of `prior`."""
    return map_parts(lambda part, given: part if isinstance(part, Tensor) else given, prior, x)


def implied(prior: Law, x: Tree) -> Tree:
    """The same, also for the entries to which a Gaussian gives no noise."""
    return map_parts(lambda p, given: p if isinstance(p, Tensor) else pinned(p, given), prior, x)


def require_fixed_context(batch: Batch, needed_by: str) -> None:
    """Refuse a model whose `encode` draws, for a method that builds the model again and again."""
    if batch.model_context is not None and not _agree(
        batch.model_context, model_context(batch.model, batch)
    ):
        raise ValueError(
            f"{type(batch.model).__name__}.encode draws for itself, but {needed_by} calls it again "
            f"and needs the same answer. Call eval() on a model with dropout."
        )


def require(parts: Collection[str], batch: Batch, path: dict[str, Tree], needed_by: str) -> Tensor:
    """`examine`, for log p(x, y) `[B]` alone."""
    return examine(parts, batch, path, needed_by).log_joint


@torch.no_grad()
def examine(
    parts: Collection[str], batch: Batch, path: dict[str, Tree], needed_by: str
) -> Examined:
    """Follow `path`, and refuse the model if one of its `parts` draws or has no density.

    A path whose point masses are not the model's is refused too.
    """
    settings = make_settings(num_particles=1, ess_threshold=0)
    examiner = _Examiner(batch.model, parts, needed_by)
    try:
        out = examiner.run(batch, settings, extra=path)
    except NumericalError as error:
        raise NumericalError(
            f"{error} {needed_by} needs a finite density along a path. Give a part of the state "
            f"that has no noise as a tensor in a dict, and not by a scale of zero."
        ) from None
    first, later = (part not in examiner.drawing for part in ("initial", "transition"))
    counts = torch.where(batch.t == 0, first, later)
    _check_point_masses(out.records["gap"], path["x"], counts, batch.model, needed_by)
    return Examined(out.log_z, frozenset(examiner.lacking_noise - examiner.drawing))


def _check_point_masses(
    gap: Tree, x: Tree, counts: Tensor, model: Model, needed_by: str, name: str = ""
) -> None:
    if isinstance(x, dict):
        for key in x:
            _check_point_masses(gap[key], x[key], counts, model, needed_by, f"{name}[{key!r}]")
        return
    gap, slack = gap.reshape(*counts.shape, -1), gap.new_zeros(len(gap))
    if x.is_floating_point():
        slack = max(_ROUNDING, 4 * torch.finfo(x.dtype).eps) * x.abs().reshape(len(x), -1).amax(1)
    wrong = counts & ~(gap <= align(slack, gap)).all(2)
    if wrong.any():
        sequence, step = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"{model.written_as('prior', step == 0)}{name} has a point mass, but the path that "
            f"{needed_by} follows is {float(gap[sequence, step].max()):.3g} away from it at step "
            f"{step} of sequence {sequence}. It must follow from the steps before."
        )


class _Examiner(Filter):
    def __init__(self, model: Model, parts: Collection[str], needed_by: str) -> None:
        super().__init__(model)
        self.parts, self.needed_by = parts, needed_by
        self.lacking_noise: set[str] = set()
        self.drawing: set[str] = set()

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        step = self.bind(step)
        past, draws = _watch(lambda: model_calls.first_memory(step), step)
        self._refuse(draws, "initial_memory", step.model.written_as("initial_memory", True))
        return self.move(past, None, step)

    def move(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        given = step.data["extra"]
        whole = step.changed(y=given["y"], mask=None) if "y" in given else step
        x, log_prior = self._state(given["x"], past, shape, step)
        log_fit, draws = _watch(
            lambda: model_calls.log_likelihood(model_calls.likelihood_of(x, past, step), whole),
            step,
        )
        method = step.model.written_as("likelihood", False)
        method += "" if potential_of(step.model) is None else " or log_potential"
        self._refuse(draws, "likelihood", method)
        particles, draws = _watch(lambda: model_calls.remember(x, whole.y, past, step), step)
        self._refuse(draws, "update", step.model.written_as("update", False))
        gain = log_prior + (log_fit if "likelihood" in self.parts else 0)
        return particles, gain.expand(step.shape)

    def _state(self, x: Tree, past: Tree, shape: Any, step: Step) -> tuple[Tree, Tensor]:
        part = "initial" if shape is None else "transition"
        method, unknown = step.model.written_as("prior", past is None), torch.zeros(step.shape)
        unknown = unknown.to(step.t.device)

        def evaluate() -> tuple[Tree, Tree, Tensor | None]:
            prior = model_calls.prior_of(past, step, shape)
            check_state_shape(x, prior)
            if _lacks_noise(prior):
                self.lacking_noise.add(part)
            own = implied(prior, x)
            try:
                log_prior = log_density(prior, x)
            except (NotImplementedError, TypeError) as error:
                if part in self.parts and isinstance(error, TypeError):
                    raise
                return own, x, None
            return own, into_support(prior, x), log_prior

        (own, inside, log_prior), draws = _watch(evaluate, step)
        self._refuse(draws, part, method)
        wide = step.noise.wide
        step.record("gap", tree_map(lambda a, b: (a.to(wide) - b.to(wide)).abs(), own, x))
        if part not in self.parts:
            if draws or log_prior is None:
                return x, unknown
            return inside, log_prior.where(log_prior < torch.inf, 0)
        if log_prior is None:
            raise ValueError(
                f"{method} returns a distribution without log_prob, so it has no density, which "
                f"{self.needed_by} needs. Filters, pmmh, pimh and smc_squared need none."
            )
        return inside, audit(log_prior, method, step)

    def _refuse(self, draws: bool, part: str, method: str) -> None:
        if draws:
            self.drawing.add(part)
        if draws and part in self.parts:
            raise ValueError(
                f"{method} draws for itself, so it cannot be evaluated again along a path, which "
                f"{self.needed_by} needs. Make its draws a part of the state, and call eval() on a "
                f"model with dropout. Filters, pmmh, pimh and smc_squared take it as it is."
            )


def _lacks_noise(prior: Law) -> bool:
    entries = (noiseless(part) for (part,) in random_parts(prior))
    return has_point_masses(prior) or any(e is not None and bool(e.any()) for e in entries)


def _watch(evaluate: Callable[[], Tree], step: Step) -> tuple[Tree, bool]:
    """What `evaluate` returns, and whether it drew random numbers."""
    uses, before = step.noise.uses, torch.get_rng_state()
    value = evaluate()
    if step.noise.uses != uses:
        return value, True
    if not torch.equal(before, torch.get_rng_state()) and _is_seeded(evaluate):
        return value, True
    if int(step.t) >= _STEPS_CALLED_TWICE:
        return value, False
    # A generator that is out of sight shows only in the answers.
    states = foreign_random_states(step.model)
    same = _agree(value, evaluate())
    return value, not same or states != foreign_random_states(step.model)


def _agree(one: Tree, other: Tree) -> bool:
    pairs = zip(leaves(one), leaves(other), strict=True)
    return all(torch.allclose(a, b, atol=0, equal_nan=True) for a, b in pairs)


def _is_seeded(evaluate: Callable[[], Tree]) -> bool:
    """Whether it is `evaluate` that uses torch's generator, and not another thread."""
    tags: set[torch.Tag] = set()

    def note(operator: Any, args: Any, kwargs: Any) -> Any:
        tags.update(getattr(operator, "tags", ()))
        return operator(*args, **kwargs)

    with intercept_operations(note):
        evaluate()
    return torch.Tag.nondeterministic_seeded in tags
