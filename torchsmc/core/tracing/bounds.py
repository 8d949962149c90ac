"""The checks that operations make of their inputs, as tensors.

Compiled, a check would be left out, or would end the process when it fails in a threaded kernel.
So each operation gets an input that it accepts, and the inputs that had to be changed are counted.
If there are any, the steps are taken again eagerly, and raise the eager error.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import fx

from torchsmc.core.base.private import argument_names
from torchsmc.core.tracing.graphs import operator_name, pointwise_value, value_of

aten = torch.ops.aten

FAULTS = "sum/faults/"

# By whether they count a negative index from the end.
_ALONG_AXIS = {
    **dict.fromkeys(("gather", "scatter", "scatter_add", "scatter_reduce"), False),
    **dict.fromkeys(("index_select", "index_add", "index_copy", "index_reduce"), False),
    "index_fill": True,
}
_DIVISIONS = "div", "floor_divide", "remainder", "fmod"


class Checks:
    """Adds the checks to a graph, each of them once."""

    def __init__(self, graph: fx.Graph) -> None:
        self._graph = graph
        self._clamped: dict[tuple[fx.Node, float, float], fx.Node] = {}
        self._total: fx.Node | None = None

    def count(self, nodes: Iterable[fx.Node]) -> fx.Node | None:
        """Make `nodes` safe. Returns the number of their faults, if they can have any."""
        self._total = None
        for node in nodes:
            if hasattr(node.target, "tags"):
                names = argument_names(node.target)
                with self._graph.inserting_before(node):
                    self._check(node, dict(zip(names, node.args, strict=False)) | dict(node.kwargs))
        return self._total

    def _check(self, node: fx.Node, given: dict[str, Any]) -> None:
        name = operator_name(node)
        if name in _ALONG_AXIS:
            size = (value_of(given["self"]).shape or (1,))[given["dim"]]
            self._clamp(node, "index", -size * _ALONG_AXIS[name], size - 1)
        elif name in ("take", "put"):
            size = value_of(given["self"]).numel()
            self._clamp(node, "index", -size, size - 1)
        elif name == "embedding":
            self._clamp(node, "indices", 0, len(value_of(given["weight"])) - 1)
        elif name in ("index", "index_put", "_index_put_impl"):
            node.update_arg(1, self._indices(given["indices"], value_of(given["self"]).shape))
        elif name in ("nll_loss_forward", "nll_loss2d_forward"):
            labels, shape = given["target"], value_of(given["self"]).shape
            ignored = self._add(aten.eq.Scalar, labels, given["ignore_index"])
            counted = self._add(aten.masked_fill.Scalar, labels, ignored, 0)
            safe = self._within(counted, 0, shape[min(1, len(shape) - 1)] - 1)
            node.update_arg(1, self._add(aten.where.self, ignored, labels, safe))
        elif name == "binary_cross_entropy":
            self._within(given["self"], 0, 1)
            self._within(given["target"], 0, 1)
        elif name in _DIVISIONS and not value_of(node).is_floating_point():
            if isinstance(given["other"], fx.Node) and not value_of(node).is_complex():
                zero = self._fault(self._add(aten.eq.Scalar, given["other"], 0))
                node.update_arg(1, self._add(aten.masked_fill.Scalar, given["other"], zero, 1))
        elif name == "_linalg_check_errors":
            self._fault(self._add(aten.ne.Scalar, given["info"], 0))
        elif name == "_assert_async":
            self._fault(self._add(aten.eq.Scalar, given["self"], 0))

    def _indices(self, indices: list[fx.Node | None], shape: torch.Size) -> list[fx.Node | None]:
        safe, axis = [], 0
        for index in indices:
            mask = index is not None and value_of(index).dtype in (torch.bool, torch.uint8)
            plain = index is None or mask
            safe.append(index if plain else self._within(index, -shape[axis], shape[axis] - 1))
            axis += value_of(index).dim() if index is not None and mask else 1
        return safe

    def _clamp(self, node: fx.Node, argument: str, lowest: int, highest: int) -> None:
        place = argument_names(node.target).index(argument)
        node.update_arg(place, self._within(node.args[place], lowest, highest))

    def _within(self, values: Any, lowest: int, highest: int) -> fx.Node:
        key = values, lowest, highest
        if key not in self._clamped:
            self._clamped[key] = self._add(aten.clamp.default, values, lowest, highest)
            self._fault(self._add(aten.ne.Tensor, values, self._clamped[key]))
        return self._clamped[key]

    def _fault(self, wrong: fx.Node) -> fx.Node:
        found = self._add(aten.sum.default, wrong, dtype=torch.float32)
        self._total = self._add(aten.add.Tensor, self._total, found) if self._total else found
        return wrong

    def _add(self, operator: Any, *args: Any, **kwargs: Any) -> fx.Node:
        node = self._graph.call_function(operator, args, kwargs)
        if operator is aten.sum.default:
            node.meta["val"] = torch.empty((), device="meta", **kwargs)
        else:
            node.meta["val"] = pointwise_value(operator, args, kwargs)
        return node
