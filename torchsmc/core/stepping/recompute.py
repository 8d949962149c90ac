"""Eager steps that keep only their inputs, and run again in the backward pass."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchsmc.core.base.generators import drawing_from, own_generator, random_state_restorer
from torchsmc.core.base.private import has_gradient_hooks, next_node_number, node_number
from torchsmc.core.base.tree import Tree, leaves, rebuild
from torchsmc.core.gradients.zeros import all_finite, keep_zeros, nodes_from
from torchsmc.core.stepping.kernel import Fetch, Kernel
from torchsmc.core.stepping.surroundings import argument_checks

_CHANGED = (
    "recompute=True ran a step again for its gradient, and got other weights. Something that the "
    "step reads outside its modules has changed since the call, or it uses Python's or NumPy's "
    "random numbers. Call backward() before the change, or set recompute=False."
)


class Replay:
    """Takes steps without keeping their activations, on the modules as they are now."""

    def __init__(self, kernel: Kernel) -> None:
        # By the time of the backward pass, `functional_call` has put other tensors on the modules.
        self._targets, self._generator = _snapshot(kernel.targets, {}), own_generator()

    def advance(self, kernel: Kernel, arguments: Tree, fetch: Fetch, final: bool) -> Tree:
        """`kernel.advance(*arguments, fetch, final)`."""
        given, later = leaves(arguments), replace(kernel, targets=self._targets, smooth=None)
        layout, device = rebuild(arguments, [torch.empty(0)] * len(given)), given[0].device
        autocast = torch.is_autocast_enabled(device.type), torch.get_autocast_dtype(device.type)
        rewind, first = random_state_restorer(device), next_node_number()
        cut = _cut(given)
        results = kernel.advance(*rebuild(arguments, cut), fetch, final)  # type: ignore[call-arg]
        own = _leaves_read(leaves(results), first, cut)
        log_weights = results[0].log_weights.detach()

        def again(inputs: Tree) -> Tree:
            with argument_checks(False), drawing_from(self._generator):
                resume = random_state_restorer(device)
                rewind()
                try:
                    found = later.advance(*inputs, fetch, final)  # type: ignore[call-arg]
                finally:
                    resume()
            if not torch.allclose(found[0].log_weights, log_weights, 1e-4, 1e-4, equal_nan=True):
                raise RuntimeError(_CHANGED)
            return found

        def replay(tensors: list[Tensor]) -> list[Tensor]:
            with torch.enable_grad(), torch.autocast(device.type, autocast[1], autocast[0]):
                return leaves(again(rebuild(layout, tensors)))

        if own is not None:
            return rebuild(results, _Again.apply(replay, leaves(results), len(given), *given, *own))
        # Torch's `checkpoint` keeps the graph's nodes, which outweigh a small step's tensors.
        return checkpoint(
            again, arguments, use_reentrant=False, preserve_rng_state=False, early_stop=False
        )


def _snapshot(module: nn.Module, made: dict[int, nn.Module]) -> Any:
    """A module that holds the same tensors and values, in containers of its own."""
    if id(module) not in made:
        made[id(module)] = twin = object.__new__(type(module))

        def kept(value: Any) -> Any:
            if isinstance(value, nn.Module):
                return _snapshot(value, made)
            if type(value) in (dict, OrderedDict):
                return type(value)((key, kept(item)) for key, item in value.items())
            return list(map(kept, value)) if type(value) is list else value

        vars(twin).update(kept(vars(module)))
    return made[id(module)]


def _leaves_read(results: list[Tensor], first: int, cut: list[Tensor]) -> list[Tensor] | None:
    """The tensors besides `cut` that the gradient ends in, if each can be differentiated alone."""
    nodes = nodes_from((result.grad_fn for result in results), lambda node: True)
    found = []
    for node in nodes:
        if hasattr(node, "variable"):
            found += [] if any(node.variable is own for own in cut) else [node.variable]
        elif node_number(node) < first:
            return None
    return None if any(map(has_gradient_hooks, found)) else found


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
        first = next_node_number()
        results = ctx.replay(inputs[: ctx.count])
        ends = [(r, g) for r, g in zip(results, gradients, strict=True) if g is not None]
        sources = [tensor for tensor in inputs if tensor.requires_grad]
        outputs, incoming = zip(*ends, strict=True)
        run = partial(torch.autograd.grad, outputs, sources, incoming, allow_unused=True)
        slopes = run(retain_graph=True)
        if not all_finite(slopes):
            roots = (output.grad_fn for output in outputs)
            keep_zeros(
                nodes_from(roots, lambda node: first <= node_number(node) < next_node_number())
            )
            slopes = run()
        found = iter(slopes)
        return None, None, None, *(next(found) if t.requires_grad else None for t in inputs)
