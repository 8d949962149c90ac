"""Says when a model draws for itself in a way that an objective cannot take into account."""

import warnings
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.private import intercept_operations
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import make_settings
from torchsmc.core.stepping.unscored import unscored_families

_PROBES: weakref.WeakKeyDictionary[Any, dict[bool, tuple[set[str], set[str]]]] = (
    weakref.WeakKeyDictionary()
)


def warn_of_unscored_draws(batch: Batch, needed_by: str) -> None:
    """Warn of a draw by a learned distribution's own `.sample()`, which no gradient passes."""
    for family in sorted(_findings(batch)[1]):
        warnings.warn(
            f"{type(batch.model).__name__} draws with {family}.sample(), so {needed_by} leaves "
            f"that distribution's parameters out of the gradient. Use step.sample(distribution).",
            stacklevel=1,
        )


def warn_unless_repeatable(batch: Batch) -> None:
    """Warn if going over a simulated path again would show a proposal other priors or memories."""
    for method in sorted(_findings(batch)[0]):
        warnings.warn(
            f"The loss may not be the inclusive KL. {method} draws for itself, so the proposal "
            f"sees other draws than those that led to the simulated states. Make its draws a part "
            f"of the state, call eval() on a model with dropout, or use VSMC or InclusiveKL.",
            stacklevel=1,
        )


def _findings(batch: Batch) -> tuple[set[str], set[str]]:
    """What `_Probe` finds in the first two steps. It runs once for a model in each mode."""
    known = _PROBES.setdefault(batch.model, {})
    mode = getattr(batch.model, "training", False)
    if mode in known:
        return known[mode]
    probe, opening = _Probe(batch.model), replace(batch, lengths=batch.lengths.clamp(max=2))
    settings = make_settings(num_particles=1, ess_threshold=0, gradient="stop_gradient")
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), intercept_operations(probe.note):
        probe.run(opening, settings)
    if opening.lengths.max() > 1:
        known[mode] = probe.drawing, probe.unscored
    return probe.drawing, probe.unscored


class _Probe(Filter):
    """Notes the methods that draw a prior or a memory, and the families of unscored draws."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.seeded = 0
        self.drawing: set[str] = set()
        self.unscored: set[str] = set()

    def note(self, operator: Any, args: Any, kwargs: Any) -> Any:
        if torch.Tag.nondeterministic_seeded in getattr(operator, "tags", ()):
            self.seeded += 1
            self.unscored.update(unscored_families())
        return operator(*args, **kwargs)

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        step = self.bind(step)
        return self.move(
            self._watch("initial_memory", True, model_calls.first_memory, step), None, step
        )

    def move(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        prior = partial(model_calls.prior_of, past, state_shape=shape)
        x = step.sample(self._watch("prior", past is None, prior, step))
        model_calls.likelihood_of(x, past, step)
        particles = self._watch(
            "update", False, partial(model_calls.remember, x, step.y, past), step
        )
        return particles, step.t.new_zeros(step.shape, dtype=step.dtype)

    def _watch(self, method: str, first: bool, evaluate: Callable[[Step], Any], step: Step) -> Any:
        before = step.noise.uses, self.seeded
        value = evaluate(step)
        if (step.noise.uses, self.seeded) != before:
            self.drawing.add(self.model.written_as(method, first))
        return value
