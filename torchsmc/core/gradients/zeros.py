"""Makes a gradient of exactly zero stay zero, whatever it is multiplied with.

A particle without weight may have been through log(0) or an overflow. Autograd then computes
0 × ∞, and the NaN reaches the parameters that all particles share.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base import private
from torchsmc.core.base.tree import align

aten = torch.ops.aten

_PRODUCTS = aten.mm.default, aten.bmm.default, aten.mv.default, aten.dot.default
# These pass a gradient on without scaling it by any value of the forward pass.
_HARMLESS = frozenset(
    f"{name}Backward{overload}"
    for name in (
        *("Add", "Sub", "Rsub", "Neg", "Sum", "Mean", "Where", "MaskedFill", "Clone", "ToCopy"),
        *("View", "UnsafeView", "ReshapeAlias", "Expand", "Squeeze", "Unsqueeze", "T", "Transpose"),
        *("Permute", "Select", "Slice", "Split", "Unbind", "Cat", "Stack", "Gather", "Index"),
        *("Clamp", "Threshold", "Relu", "Alias", "Diagonal"),
    )
    for overload in range(3)
)


def nodes_from(roots: Iterable[Any], admits: Callable[[Any], bool]) -> Iterator[Any]:
    """Each autograd node that `roots` lead to through admitted nodes, once."""
    pending, seen = list(roots), set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if admits(node):
                yield node
                pending += [parent for parent, _ in node.next_functions]


def keep_zeros(nodes: Iterable[Any]) -> None:
    """Have each node that gives a gradient that is not finite try again, with 0 × ∞ = 0."""
    for node in nodes:
        if node.name() not in _HARMLESS:
            node.register_hook(_repaired)


def all_finite(tensors: Iterable[Tensor | None]) -> bool:
    """Whether no entry is NaN or infinite. It is True where values cannot be read, as in `vmap`."""
    try:
        return all(
            t is None or math.isfinite(t.detach().sum()) or bool(t.isfinite().all())
            for t in tensors
        )
    except RuntimeError:
        return True


def _repaired(results: Sequence[Any], incoming: Sequence[Any]) -> tuple[Any, ...] | None:
    if all_finite(results) and not any(r is not None and private.is_batched(r) for r in results):
        return None
    node, whole = private.running_node(), results
    if (backward := private.repeatable_backward(node)) is not None:
        # A second call gives the terms before they are summed over particles.
        with private.intercept_operations(_with_strong_zeros):
            again = backward(*incoming)
        whole = again[: len(results)] if isinstance(again, tuple) else (again,)
    given = [gradient for gradient in incoming if gradient is not None]
    return tuple(
        None if result is None else _cleared(terms, given).sum_to_size(result.shape).to(result)
        for result, terms in zip(results, whole, strict=True)
    )


def _cleared(terms: Tensor, incoming: list[Tensor]) -> Tensor:
    """`terms`, with zero for what is not finite in the rows where no gradient came in."""
    needless = ~terms.isfinite()
    for gradient in incoming:
        sizes = zip(gradient.shape, terms.shape, strict=False)
        shared = next((axis for axis, (a, b) in enumerate(sizes) if a != b), terms.dim())
        rows = (gradient == 0).reshape(*gradient.shape[:shared], -1).all(-1)
        needless = needless & align(rows, terms)
    return terms.masked_fill(needless, 0)


def _with_strong_zeros(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    result = operator(*args, **kwargs)
    if operator is aten.mul.Tensor:
        return result.masked_fill(result.isnan() & ((args[0] == 0) | (args[1] == 0)), 0)
    if operator is aten.div.Tensor:
        return result.masked_fill(result.isnan() & (args[0] == 0), 0)
    if operator in _PRODUCTS:
        lost = [(~factor.isfinite()).to(factor) for factor in args]
        used = [(factor != 0).to(factor) for factor in args]
        spoilt = operator(lost[0], used[1]) + operator(used[0], lost[1]) > 0
        return result.where(spoilt, operator(*(factor.nan_to_num(0, 0, 0) for factor in args)))
    return result
