"""What a method needs of a model, asked for in one place.

A filter calls each of a model's methods once for each particle, so they may draw for themselves
and need no density. A method that goes over a path again needs the same answers as before.
"""

from collections.abc import Callable, Collection
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.private import intercept_operations
from torchsmc.core.base.tree import Tree, leaves
from torchsmc.core.distributions.densities import into_support, log_density
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import NumericalError, audit
from torchsmc.core.stepping.settings import make_settings

#: The parts of a model that must repeat for a given path to get its weights again.
WEIGHTS = frozenset({"initial_memory", "likelihood", "update"})
#: Those that must for it to have a density.
DENSITY = WEIGHTS | {"initial", "transition"}

_STEPS_CALLED_TWICE = 3


def overrides(model: Model, method: str) -> bool:
    """Whether the model's `method` is any other than that of a plain `StateSpaceModel`."""
    own = getattr(unwrap(model), method)  # type: ignore[arg-type]
    return getattr(own, "__func__", None) is not getattr(StateSpaceModel, method)


def is_markov(model: Model) -> bool:
    """Whether a particle's past matters only through the transition from its last state."""
    return not any(overrides(model, method) for method in WEIGHTS)


def check_state_shape(x: Tensor, distribution: Distribution) -> None:
    """Raise unless a given step `[B, K, *]` of a path holds one state of the model each."""
    if x.shape[2:] != distribution.event_shape:
        raise ValueError(
            f"The given path has states of shape {tuple(x.shape[2:])}, but the model's have the "
            f"shape {tuple(distribution.event_shape)}."
        )


@torch.no_grad()
def require(
    parts: Collection[str], batch: Batch, path: dict[str, Tensor], needed_by: str
) -> Tensor:
    """Follow `path`, and refuse the model if one of its `parts` draws or has no density.

    Returns log p(x, y) `[B]`, without the terms that are neither needed nor known.
    """
    settings = make_settings(num_particles=1, ess_threshold=0)
    try:
        return _Examiner(batch.model, parts, needed_by).run(batch, settings, extra=path).log_z
    except NumericalError as error:
        raise NumericalError(
            f"{error} {needed_by} needs a finite density along a path, which a state lacks if a "
            f"part of it has no noise."
        ) from None


class _Examiner(Filter):
    def __init__(self, model: Model, parts: Collection[str], needed_by: str) -> None:
        super().__init__(model)
        self.parts, self.needed_by = parts, needed_by

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        step = self.bind(step)
        past, draws = _watch(lambda: model_calls.first_memory(step), step)
        self._refuse(draws, "initial_memory", step.model.written_as("initial_memory", True))
        return self.move(past, None, step)

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        given = step.data["extra"]
        if "y" in given:
            step = step.changed(y=given["y"], mask=None)
        x, log_prior = self._state(given["x"], past, shape, step)
        log_fit, draws = _watch(
            lambda: model_calls.log_likelihood(model_calls.likelihood_of(x, past, step), step), step
        )
        self._refuse(draws, "likelihood", step.model.written_as("likelihood", False))
        particles, draws = _watch(lambda: model_calls.remember(x, step.y, past, step), step)
        self._refuse(draws, "update", step.model.written_as("update", False))
        return particles, log_prior + (log_fit if "likelihood" in self.parts else 0)

    def _state(
        self, x: Tensor, past: Tree, shape: torch.Size | None, step: Step
    ) -> tuple[Tensor, Tensor]:
        part = "initial" if shape is None else "transition"
        method, unknown = step.model.written_as("prior", past is None), torch.zeros(step.shape)
        unknown = unknown.to(step.t.device)

        def evaluate() -> tuple[Tensor, Tensor | None]:
            prior = model_calls.prior_of(past, step, shape)
            check_state_shape(x, prior)
            try:
                log_prior = log_density(prior, x)
            except (NotImplementedError, TypeError) as error:
                if part in self.parts and isinstance(error, TypeError):
                    raise
                return x, None
            return into_support(prior, x), log_prior

        (inside, log_prior), draws = _watch(evaluate, step)
        self._refuse(draws, part, method)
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
        if draws and part in self.parts:
            raise ValueError(
                f"{method} draws for itself, so it cannot be evaluated again along a path, which "
                f"{self.needed_by} needs. Make its draws a part of the state, and call eval() on a "
                f"model with dropout. Filters, pmmh, pimh and smc_squared take it as it is."
            )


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
    # Other generators, such as NumPy's, show only in the answers.
    pairs = zip(leaves(value), leaves(evaluate()), strict=True)
    return value, not all(torch.allclose(a, b, atol=0, equal_nan=True) for a, b in pairs)


def _is_seeded(evaluate: Callable[[], Tree]) -> bool:
    """Whether it is `evaluate` that uses torch's generator, and not another thread."""
    tags: set[torch.Tag] = set()

    def note(operator: Any, args: Any, kwargs: Any) -> Any:
        tags.update(getattr(operator, "tags", ()))
        return operator(*args, **kwargs)

    with intercept_operations(note):
        evaluate()
    return torch.Tag.nondeterministic_seeded in tags
