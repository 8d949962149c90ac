"""Eager steps that keep only their inputs, and run again in the backward pass."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsmc.core.base.noise import random_state_restorer
from torchsmc.core.base.private import has_gradient_hooks
from torchsmc.core.base.tree import Tree, leaves, rebuild


def recomputed(function: Callable[[Tree], Tree], arguments: Tree, own: list[Tensor]) -> Tree:
    """`function(arguments)`, which may also read the tensors `own`, without its activations.

    Torch's `checkpoint` keeps the graph's nodes, which outweigh a small step's tensors. It serves
    only where `own` cannot be differentiated one by one.
    """
    given = leaves(arguments)
    own = [tensor for tensor in own if tensor.requires_grad]
    device = given[0].device
    rewind = random_state_restorer(device)
    if all(tensor.is_leaf and not has_gradient_hooks(tensor) for tensor in own):
        cut = _cut(given)
        results = function(rebuild(arguments, cut))
        if reaches_only(leaves(results), [*cut, *own]):
            autocast = torch.is_autocast_enabled(device.type), torch.get_autocast_dtype(device.type)
            layout = rebuild(arguments, [torch.empty(0)] * len(given))

            def replay(tensors: list[Tensor]) -> list[Tensor]:
                resume = random_state_restorer(device)
                rewind()
                with torch.enable_grad(), torch.autocast(device.type, autocast[1], autocast[0]):
                    again = leaves(function(rebuild(layout, tensors)))
                resume()
                return again

            return rebuild(results, _Again.apply(replay, leaves(results), len(given), *given, *own))
        rewind()
    return checkpoint(function, arguments, use_reentrant=False)


def reaches_only(results: Iterable[Tensor], sources: Iterable[Tensor]) -> bool:
    """Whether the gradient of `results` ends in no leaf tensors other than `sources`."""
    known = {id(source) for source in sources}
    pending: list[Any] = [result.grad_fn for result in results]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable") and id(node.variable) not in known:
            return False
        pending += [parent for parent, _ in node.next_functions]
    return True


def refuse_second_derivatives() -> None:
    """Call it in a backward pass whose result has no graph, which would count as a constant."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "create_graph=True needs a layer that is not compiled and does not recompute."
        )


def _cut(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]


class _Again(torch.autograd.Function):
    """Hands on finished results, with a gradient that comes from running `replay`."""

    @staticmethod
    def forward(
        ctx: Any, replay: Callable[..., Any], results: list[Tensor], count: int, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.replay, ctx.count = replay, count
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        values = [result.detach() for result in results]
        ctx.mark_non_differentiable(
            *(value for value, r in zip(values, results, strict=True) if not r.requires_grad)
        )
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        saved = ctx.saved_tensors
        inputs = [*_cut(saved[: ctx.count]), *saved[ctx.count :]]
        results = ctx.replay(inputs[: ctx.count])
        ends = [(r, g) for r, g in zip(results, gradients, strict=True) if g is not None]
        sources = [tensor for tensor in inputs if tensor.requires_grad]
        found = iter(
            torch.autograd.grad(
                [r for r, _ in ends], sources, [g for _, g in ends], allow_unused=True
            )
        )
        return None, None, None, *(next(found) if t.requires_grad else None for t in inputs)
