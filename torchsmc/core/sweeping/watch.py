"""Looks after the backward pass of a sweep: zeros stay zero, and a NaN is traced to its source.

It hangs on the sweep's outputs as hooks, and does its work only where a step calls for it.
"""

import bisect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsmc.core.base import private
from torchsmc.core.base.tree import leaves
from torchsmc.core.gradients.zeros import all_finite, keep_zeros, nodes_from
from torchsmc.core.sweeping.loop import Trail

# By the name of an output, or "" for the carry, and the number of the leaf.
Key = tuple[str, int]
Gradients = dict[Key, Tensor]


class Watch:
    """The hooks of one sweep. It holds no node of the graph, which would keep that alive."""

    def __init__(
        self,
        trail: Trail,
        active: Tensor | None,
        owner: nn.Module,
        warn: Callable[[Gradients], None],
    ) -> None:
        self._stretches, self._active, self._owner = trail.stretches, active, owner
        self._starts = [stretch[0] for stretch in trail.stretches]
        self._warn, self._end = warn, private.next_node_number()
        self._guarded: set[int] = set()
        self._incoming: Gradients = {}
        self._arrived: dict[int, Any] = {}  # A recomputed step may send a first try before.
        self._handles: dict[int, Any] = {}
        self._watching = False

    def attach(self, outputs: dict[Key, Tensor], *, on_alarm: bool) -> None:
        """The carry's leaves are `[B, *]`, and the other `outputs` are `[rows, B, *]`.

        With `on_alarm` the steps check their own gradients, and call `alarm` if they find a fault.
        """
        for key, output in outputs.items():
            if output.grad_fn is not None and on_alarm:
                output.register_hook(partial(self._on_arrival, key))
            elif output.grad_fn is not None:
                output.register_hook(partial(self._on_output, key))

    def alarm(self) -> None:
        """In a backward pass: see what reaches the sources, and report when it ends."""
        if not self._watching:
            private.after_backward(self._at_end)
        self._watching = True
        self._watch_sources(private.running_node())

    def _on_arrival(self, key: Key, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._incoming[key] = gradient

    def _on_output(self, key: Key, gradient: Tensor | None) -> None:
        if gradient is None:
            return
        node = private.running_node()
        batched = private.is_batched(gradient)
        try:
            rows = gradient if key[0] else gradient[None]
            delicate = self._delicate_stretches(
                torch.ones(rows.shape[:2], device=rows.device) if batched else rows
            )
        except RuntimeError:  # Under `vmap` no value can be read.
            return
        if delicate:
            floor = self._starts[min(delicate)]
            nodes = nodes_from([node], lambda n: floor <= private.node_number(n) < self._end)
            keep_zeros(n for n in nodes if self._is_unguarded_in(delicate, private.node_number(n)))
        if not batched:
            self._incoming[key] = gradient
            self.alarm()

    def _delicate_stretches(self, gradient: Tensor) -> set[int]:
        """Those with a particle of no weight, a gap in the data, or a row that the loss ignores."""
        eager = [(i, s[1], s[2]) for i, s in enumerate(self._stretches) if s[1] is not None]
        unused = ~gradient.reshape(*gradient.shape[:2], -1).ne(0).any(2)
        if self._active is not None and len(unused) == len(self._active):
            unused = unused & self._active
        flags = [flag for _, _, smooth in eager for flag in smooth]
        read = iter(torch.cat([unused.any(1), *(flag[None] for flag in flags)]).tolist())
        rows = [next(read) for _ in unused]
        return {
            index
            for index, position, smooth in eager
            if not all([next(read) for _ in smooth]) or rows[min(position, len(rows) - 1)]  # noqa: C419
        }

    def _is_unguarded_in(self, stretches: set[int], number: int) -> bool:
        if number in self._guarded or bisect.bisect(self._starts, number) - 1 not in stretches:
            return False
        self._guarded.add(number)
        return True

    def _watch_sources(self, root: Any) -> None:
        """Note the gradients of the parameters, and of whatever else the last step has read."""
        floor, outside = self._starts[-2], []

        def in_last_stretch(node: Any) -> bool:
            number = private.node_number(node)
            if not self._starts[0] <= number < self._end:
                outside.append(node)
            return floor <= number < self._end

        for _ in nodes_from([root], in_last_stretch):
            pass
        tensors = [node.variable for node in outside if hasattr(node, "variable")]
        for tensor in (*tensors, *self._owner.parameters()):
            if tensor.requires_grad and id(tensor) not in self._handles:
                self._handles[id(tensor)] = tensor.register_hook(self._noting(id(tensor)))
        for node in outside:
            if not hasattr(node, "variable") and private.node_number(node) not in self._handles:
                self._handles[private.node_number(node)] = node.register_prehook(
                    self._noting(private.node_number(node))
                )

    def _noting(self, key: int) -> Callable[[Any], None]:
        return partial(self._arrived.__setitem__, key)

    def _at_end(self) -> None:
        for handle in self._handles.values():
            handle.remove()
        arrived, incoming = self._arrived, self._incoming
        self._handles, self._arrived, self._incoming, self._watching = {}, {}, {}, False
        if not all_finite(leaves(arrived)):
            self._warn(incoming)


class _Found(Exception):
    pass


def first_fault(
    outputs: Iterable[tuple[Tensor, Tensor]], first: int, places: list[tuple[int, str]]
) -> str | None:
    """Where the backward pass from (output, gradient) pairs first gives NaN or infinity.

    The graph was made from node number `first` on, and `places` says by what.
    """
    pairs = [pair for pair in outputs if pair[0].requires_grad]
    end, sources = private.next_node_number(), []

    def is_own(node: Any) -> bool:
        if not first <= private.node_number(node) < end:
            sources.append(torch.autograd.graph.GradientEdge(node, 0))
        return first <= private.node_number(node) < end

    def stop(results: Any, incoming: Any) -> None:
        if not all_finite(results):
            node = private.running_node()
            index = bisect.bisect(places, private.node_number(node), key=lambda place: place[0])
            operation = node.name().partition("Backward")[0].lower()
            raise _Found(f"{places[max(index - 1, 0)][1]}, in the derivative of {operation}")

    nodes = list(nodes_from((output.grad_fn for output, _ in pairs), is_own))
    keep_zeros(nodes)
    for node in nodes:
        node.register_hook(stop)
    try:
        ends, gradients = zip(*pairs, strict=True)
        torch.autograd.grad(ends, sources, gradients, allow_unused=True)
    except _Found as found:
        return str(found)
    except (RuntimeError, ValueError):  # The graph that led to the sweep may be gone by now.
        pass
    return None
