"""Notices a learned distribution's own `.sample()` in a method, which no gradient passes."""

import contextlib
import traceback
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.distributions import Distribution

from torchsmc.core.base.private import intercept_operations
from torchsmc.core.distributions.parameters import tensors_of
from torchsmc.core.interface.step import Step

_WATCHED: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def watching_draws(
    method: str, function: Callable[..., Any], step: Step
) -> contextlib.AbstractContextManager[Any]:
    """Warns of such draws, at a module's first eager call of `method` that takes gradients."""
    owner = getattr(function, "__self__", None)
    if step.ledger.direct and torch.is_grad_enabled() and isinstance(owner, torch.nn.Module):
        seen = _WATCHED.setdefault(owner, set())
        if method not in seen:
            seen.add(method)
            return intercept_operations(partial(_warn_of_draw, method))
    return contextlib.nullcontext()


def unscored_families() -> list[str]:
    """The learned distribution whose `sample` is running, unless the step has asked for it."""
    frames = [f for f, _ in traceback.walk_stack(None) if f.f_code.co_name == "sample"]
    owners = [frame.f_locals.get("self") for frame in frames]
    if any(isinstance(owner, Step) for owner in owners):
        return []
    laws = [owner for owner in owners if isinstance(owner, Distribution)]
    return [
        type(law).__name__ for law in laws[-1:] if any(t.requires_grad for t in tensors_of(law))
    ]


def _warn_of_draw(method: str, operator: Any, args: Any, kwargs: Any) -> Any:
    if torch.Tag.nondeterministic_seeded in getattr(operator, "tags", ()):
        for family in unscored_families():
            warnings.warn(
                f"{method} draws with {family}.sample(), which leaves that distribution's "
                f"parameters out of the gradient. Use step.sample(distribution).",
                stacklevel=1,
            )
    return operator(*args, **kwargs)
