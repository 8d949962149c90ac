"""The one way in which a step calls a user's method."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.private import version_of
from torchsmc.core.base.tree import tree_map
from torchsmc.core.distributions.parameters import keeping_broadcast, with_parameters
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import audit_draws, note_place


def call(method: str, function: Callable[..., Any], step: Step, *arguments: Any) -> Any:
    """`function(*arguments, step)`, which errors know as `method`.

    What it changes in place must reach neither history nor the next method. So it gets copies, for
    as long as the sweep has not seen that it needs none.
    """
    audited = step.audited is not None
    if audited:
        audit_draws(method, step)
        note_place(method, step)
    try:
        if step.ledger.copies:
            result = _on_copies(function, step, arguments)
        else:
            result = function(*arguments, step)
    except torch.linalg.LinAlgError as error:
        raise type(error)(f"In {method}: {error}") from None
    if audited:
        audit_draws(method, step)
        note_place(f"the draw or the density that follows {method}", step)
    return result


def _on_copies(function: Callable[..., Any], step: Step, arguments: tuple[Any, ...]) -> Any:
    made: list[tuple[Tensor, int]] = []

    def clone(tensor: Tensor) -> Tensor:
        if torch.is_inference_mode_enabled():  # Its tensors do not count their changes.
            with torch.inference_mode(False), torch.no_grad():
                copy = tensor.clone()
        else:
            copy = tensor.clone()
        made.append((copy, version_of(copy)))
        return copy

    def copied(value: Any) -> Any:
        if isinstance(value, Distribution):
            return with_parameters(value, clone)
        return tree_map(lambda leaf: keeping_broadcast(clone, leaf), value)

    copies = [copied(argument) for argument in arguments]
    seen = {name: copied(getattr(step, name)) for name in ("y", "inputs", "context")}
    result = function(*copies, step.changed(**seen))
    if any(version_of(copy) != version for copy, version in made):
        step.ledger.findings.mutates = True
        return result
    return next((a for a, copy in zip(arguments, copies, strict=True) if copy is result), result)
