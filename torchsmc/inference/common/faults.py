"""Keeps an error at one θ from the others that share its batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.core.base.generators import random_state_restorer
from torchsmc.core.base.tree import Tree, align, tree_map

# No value of θ is to blame for these.
_BUGS = TypeError, AttributeError, NameError, ImportError, NotImplementedError, Warning
_OUTAGES = MemoryError, torch.OutOfMemoryError, OSError


class Outcome(NamedTuple):
    """What K values of θ gave."""

    values: Tree  # leaves `[K, *]`, with another row's in those that failed; None if all did
    failed: Tensor  # [K]
    error: Exception | None  # what the whole batch raised


def isolate(
    evaluate: Callable[[Tree, bool], Tree], arguments: Tree, like: Tensor, *, same_size: bool
) -> Outcome:
    """`evaluate(arguments, False)`, whose rows are independent and as many as those of `like`.

    After an error, it runs on the same noise with failed factorizations as NaN, and then on ever
    smaller parts until the rows that raise stand alone. Those calls get True, and must be eager.
    With `same_size` a part repeats its rows to fill the batch.
    """
    count, rewind = len(like), random_state_restorer(like.device)
    failed = like.new_zeros(count, dtype=torch.bool)
    values, error = _attempt(evaluate, arguments, False)
    if error is None:
        return Outcome(values, failed, None)
    everyone = torch.arange(count, device=like.device)

    def parts_of(rows: Tensor) -> list[Tree]:
        index = rows[everyone % len(rows)] if same_size else rows
        found, raised = _attempt(evaluate, tree_map(lambda leaf: leaf[index], arguments), True)
        if raised is None:
            return [tree_map(lambda leaf: leaf[: len(rows)], found)]
        if len(rows) == 1:
            failed[rows] = True
            return []
        return [part for half in rows.chunk(2) for part in parts_of(half)]

    rewind()
    with _QuietCholesky():
        parts = parts_of(everyone)
    if not parts:
        return Outcome(None, failed, error)
    places = ((~failed).cumsum(0) - 1).clamp(min=0)
    return Outcome(tree_map(lambda *pieces: torch.cat(pieces)[places], *parts), failed, error)


def _attempt(function: Callable[..., Tree], *arguments: Any) -> tuple[Tree, Exception | None]:
    try:
        return function(*arguments), None
    except (*_BUGS, *_OUTAGES):
        raise
    except Exception as error:
        return None, error


class _QuietCholesky(TorchFunctionMode):
    """A matrix without a Cholesky factor gets NaN, which reaches only its own row."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **kwargs or {})
        root, failure = torch.linalg.cholesky_ex(*args, **kwargs or {})
        return root.where(align(failure == 0, root), math.nan)
