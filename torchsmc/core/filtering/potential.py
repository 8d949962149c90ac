"""A model's `log_potential`, and what becomes of it where observations are missing.

It is left out where all that it has read of the observation is missing. One that reads none of it
is about the state alone, and always counts; so does one that looks at `step.mask` for itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, leaves
from torchsmc.core.distributions.laws import Law
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.calls import call
from torchsmc.core.stepping.checks import audit, check_per_particle


@dataclass(frozen=True)
class LogPotential:
    """Stands for the likelihood of a model that has a potential, beside any `emission`."""

    emission: Law
    score: Tensor  # [B, N]


def score_of(
    potential: Callable[..., Any], x: Tree, past: Tree, emission: Law, step: Step
) -> Tensor:
    """The potential `[B, N]` of the states `x`."""
    method = step.model.written_as("log_potential", False)
    read: set[Any] = set()

    def watched(x: Tree, past: Tree, step: Step) -> Tensor:
        return potential(x, past, step if step.mask is None else _Watched.of(step, read))

    score = call(method, watched, step, x, past)
    score = check_per_particle(score, method, step.changed(audited=None))
    if score.dtype == torch.bool:
        raise TypeError(
            f"{method} returned booleans, but it must give logarithms. For a constraint, return "
            f"torch.where(allowed, 0.0, -torch.inf)."
        )
    if step.mask is None or "mask" in read:
        return audit(score, method, step)
    masks = step.mask if isinstance(step.mask, dict) else {None: step.mask}
    names = [name for name in masks if ("y", name) in read]
    if "context" in read:  # It stands for the observations that no emission explains.
        explained = emission if isinstance(emission, dict) else () if emission is None else masks
        names += [name for name in masks if name not in explained]
    if not names:
        return audit(score, method, step)
    seen = torch.cat([m.reshape(len(m), -1) for m in leaves([masks[name] for name in names])], 1)
    counts = seen.any(1)
    partial = counts & ~seen.all(1)
    if step.audited is not None and (partial & step.audited).any():
        raise ValueError(
            f"Step {int(step.t)} of sequence {int(partial.nonzero()[0])} is partly missing, but "
            f"{method} reads step.{'context' if 'context' in read else 'y'} without step.mask. "
            f"Leave out what is masked, or mask the whole row."
        )
    score = score.masked_fill(partial[:, None], math.nan)
    return audit(score.where(counts[:, None], 0), method, step)


class _Watched(Step):
    """A step that notes which parts of the observation are read."""

    @classmethod
    def of(cls, step: Step, read: set[Any]) -> Step:
        watched = object.__new__(cls)
        y = _WatchedParts(step.y, read) if isinstance(step.y, dict) else step.y
        vars(watched).update(vars(step), y=y, read=read)
        return watched

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name in ("mask", "context") or (name == "y" and isinstance(value, Tensor)):
            self.read.add(("y", None) if name == "y" else name)
        return value


class _WatchedParts(dict[str, Tree]):
    def __init__(self, parts: dict[str, Tree], read: set[Any]) -> None:
        super().__init__(parts)
        self._read = read

    def __getitem__(self, name: str) -> Tree:
        self._read.add(("y", name))
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Tree:  # type: ignore[override]
        return self[name] if name in self else default  # noqa: SIM401

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]
