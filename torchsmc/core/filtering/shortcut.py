"""Knows a compiled layer's call again by its shapes, types and settings, and repeats its sweep.

That is for plain calls: whole sequences without gaps, on the CPU, with no twist or `encode`.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base import private
from torchsmc.core.base.tree import Tree, leaves
from torchsmc.core.compiled.chain import Leg
from torchsmc.core.filtering.batch import particle_dtype
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.parts import Proposal
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.state import State
from torchsmc.core.sweeping.repeat import Repeat, can_repeat
from torchsmc.core.sweeping.sweep import Sweep

_MOST_CALLS = 256
_MOST_VARIANTS = 4


class _Known(NamedTuple):
    blank: Filter  # the targets, without their children
    repeat: Repeat


_calls: OrderedDict[Hashable, tuple[_Known, ...]] = OrderedDict()
_lock = threading.Lock()


class _Unusual(Exception):
    pass


def run_plain(
    smc: Any, y: Tree, inputs: Tree, static: Tree, state: State | None, lay_out: Callable[[], Sweep]
) -> Result:
    """The result of `lay_out().run()`."""
    children = private.children_of(smc)
    moving: list[Tensor] = []
    steady: list[Tensor] = []
    carried: list[Tensor] = []
    try:
        key: Hashable = (
            _circumstances(smc, children),
            (_describe(y, moving), _describe(inputs, moving), _describe(static, steady)),
            None if state is None else _describe_state(state, carried),
            bool(moving)
            and (moving[0].is_floating_point() or particle_dtype(smc.model, y, inputs, static)),
        )
        variants = _calls.get(key, ())
    except (_Unusual, TypeError):  # A setting may have no hash.
        return lay_out().run()

    for blank, repeat in variants:
        targets = private.with_children(blank, children)
        if (tensors := repeat.tensors(targets)) is not None:
            if (data := _rows(moving, steady)) is None:
                return lay_out().run()
            return repeat.run(targets, tensors, data, state, carried, lay_out)

    sweep, legs = lay_out(), list[Leg]()
    result = sweep.run(legs=legs)
    if can_repeat(sweep, legs) and _is_as_given(sweep, _rows(moving, steady), carried):
        blank = private.with_children(sweep.targets, {})
        known = _Known(blank, Repeat(sweep, legs, sweep.kernel(blank, history=False)))
        with _lock:
            _calls[key] = known, *_calls.pop(key, ())[: _MOST_VARIANTS - 1]
            if len(_calls) > _MOST_CALLS:
                _calls.popitem(last=False)
    return result


def _circumstances(smc: Any, children: dict[str, Any]) -> Hashable:
    """All but the arguments and the guards that a call depends on."""
    model, proposal = children.get("model"), children.get("proposal")
    if model is None or hasattr(type(model), "encode") or "encode" in vars(model):
        raise _Unusual
    if proposal is not None and getattr(proposal.encode, "__func__", None) is not Proposal.encode:
        raise _Unusual
    if children.get("twist") is not None or torch.is_autocast_enabled("cpu"):
        raise _Unusual
    if private.active_transform() or private.has_saved_tensor_hooks():
        raise _Unusual
    numbers = smc.num_particles, smc.ess_threshold, smc.truncate
    return (
        (type(model).__qualname__, type(proposal).__qualname__, smc.resampler, smc.gradient),
        (*numbers, *map(type, numbers), smc.recompute),
        (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        (torch.get_num_threads(), torch.get_default_dtype()),
    )


def _describe(tree: Any, found: list[Tensor]) -> Hashable:
    """The structure of `tree` and the types of its leaves, which it adds to `found`."""
    if tree is None:
        return None
    if type(tree) is Tensor and tree.is_cpu:
        found.append(tree)
        return tree.shape, tree.dtype, tree.requires_grad
    if type(tree) is dict:
        return *tree, *[_describe(value, found) for value in tree.values()]
    if isinstance(tree, tuple | list):
        return type(tree), *[_describe(value, found) for value in tree]
    raise _Unusual


def _describe_state(state: State, found: list[Tensor]) -> Hashable:
    if type(state) is not State or getattr(state.t, "dtype", None) is not torch.long:
        raise _Unusual
    particles = _describe(state.particles, found)
    return particles, _describe(state.log_weights, found), _describe(state.t, [])


def _rows(moving: list[Tensor], steady: list[Tensor]) -> list[Tensor] | None:
    """The data as `[T, B, 1, *]`; None if they may hold NaN."""
    for part in (*moving, *steady):
        if part.is_floating_point() and math.isnan(_total(part)):
            return None
    if torch.is_grad_enabled():  # The caller may refill them before the backward pass.
        moving, steady = ([part.clone() for part in parts] for parts in (moving, steady))
    rows = [x.unsqueeze(0) if x.shape[1] == 1 else x.transpose(0, 1).unsqueeze(2) for x in moving]
    for part in steady:
        rows.append(part.unsqueeze(1).expand(rows[0].shape[0], *[-1] * (part.dim() + 1)))
    return rows


def _total(values: Tensor) -> float:
    return (values if values.numel() == 1 else values.sum()).item()


def _is_as_given(sweep: Sweep, data: list[Tensor] | None, carried: list[Tensor]) -> bool:
    """Whether the steps got just the arguments: nothing was cast, added or dropped."""
    rows, state = leaves(sweep.schedule.rows.data), sweep.state
    if data is None or len(rows) != len(data):
        return False
    if state is not None and len(leaves(state.particles)) + 1 != len(carried):
        return False
    pairs = zip(rows, data, strict=True)
    return all(a.dtype == b.dtype and not a.is_complex() and a.equal(b) for a, b in pairs)
