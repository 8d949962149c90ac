"""The one way in which a step calls a user's method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.precision import at_least_single
from torchsmc.core.base.private import version_of
from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.distributions.laws import map_parts
from torchsmc.core.distributions.parameters import keeping_broadcast, with_parameters
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import audit_draws, check_per_particle, note_place
from torchsmc.core.stepping.surroundings import step_settings
from torchsmc.core.stepping.unscored import watching_draws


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
            with watching_draws(method, function, step):
                result = _on_copies(function, step, arguments)
        else:
            result = function(*arguments, step)
    except torch.linalg.LinAlgError as error:
        raise type(error)(f"In {method}: {error}") from None
    if audited:
        audit_draws(method, step)
        note_place(f"the draw or the density that follows {method}", step)
    return result


def context_of(part: Any, batch: Any) -> Tree:
    """The checked result of `part.encode(batch)`."""
    with step_settings(batch.dtype, batch.t.device):
        context = part.encode(batch)
    for leaf in leaves(context):
        if leaf.shape[:2] != batch.t.shape:
            raise ValueError(
                f"{type(part).__name__}.encode returned shape {tuple(leaf.shape)}, but it must "
                f"begin with [B, T] = {tuple(batch.t.shape)}."
            )
    return context


def twist_of(method: str, twist: Callable[..., Any], past: Tree, step: Step) -> Tensor:
    """The checked log ψ `[B, N]`, which is zero at each sequence's last step."""
    dtype = at_least_single(step.dtype)
    if step.is_final:
        return step.t.new_zeros(step.shape, dtype=dtype)
    audited = step.audited
    if audited is not None and step.is_last is not None:
        audited = audited & ~step.is_last[:, 0]
    step = step.changed(context=step.twist_context, audited=audited)
    log_twist = check_per_particle(call(method, twist, step, past), method, step).to(dtype)
    return log_twist if step.is_last is None else log_twist.masked_fill(step.is_last, 0)


def to_divide_out(log_twist: Tensor, step: Step) -> Tensor:
    """What the next step, and the filtering summaries, subtract from the log weights."""
    # A particle with ψ = 0 has no weight for good, and must not be divided by zero later.
    carried = log_twist.masked_fill(log_twist == -math.inf, 0)
    if step.ledger.history:
        step.record("log_twist", carried)
    return carried


def _on_copies(function: Callable[..., Any], step: Step, arguments: tuple[Any, ...]) -> Any:
    made: list[tuple[Tensor, int]] = []
    originals: dict[int, tuple[Any, Any]] = {}

    def clone(tensor: Tensor) -> Tensor:
        if torch.is_inference_mode_enabled():  # Its tensors do not count their changes.
            with torch.inference_mode(False), torch.no_grad():
                copy = tensor.clone()
        else:
            copy = tensor.clone()
        made.append((copy, version_of(copy)))
        return copy

    def copied(value: Any, *, whole: bool = False) -> Any:
        if isinstance(value, Distribution):
            return with_parameters(value, clone)
        if type(value) is dict:
            return {name: noted(part) for name, part in value.items()}
        return tree_map(clone if whole else partial(keeping_broadcast, clone), value)

    def noted(value: Any) -> Any:
        copy = copied(value, whole=True)
        if isinstance(copy, Tensor | Distribution):
            originals[id(copy)] = value, copy
        return copy

    copies = [noted(argument) for argument in arguments]
    seen = {name: copied(getattr(step, name)) for name in ("y", "inputs", "static", "context")}
    entries = _entries(copies)
    result = function(*copies, step.changed(**seen))
    if any(version_of(copy) != version for copy, version in made) or entries != _entries(copies):
        step.ledger.findings.mutates = True
        return result
    # What is handed back as it came is known by its identity, as a prior is that a proposal keeps.
    return map_parts(lambda part: originals.get(id(part), (part,))[0], result)


def _entries(arguments: list[Any]) -> list[Any]:
    """What changes when an entry of a dict is set."""
    return [
        [(name, id(part), _entries([part])) for name, part in argument.items()]
        for argument in arguments
        if type(argument) is dict
    ]
