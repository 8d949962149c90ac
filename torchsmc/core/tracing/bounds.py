"""Index checks as tensors. A check that fails in a threaded kernel would end the process."""

from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, fx

from torchsmc.core.tracing.graphs import operator_name, value_of

aten = torch.ops.aten

FAULTS = "sum/faults"


def clamp_indices(graph: fx.Graph, nodes: set[fx.Node]) -> fx.Node | None:
    """Keep the lookups among `nodes` in range. Returns how many had to be, if there are any."""
    faults = None
    for node in sorted(nodes):
        for index, lowest, size in _lookups(node):
            with graph.inserting_before(node):
                add = partial(_add, graph)
                clamped = add(value_of(index), aten.clamp.default, index, lowest, size - 1)
                differs = add(value_of(index).bool(), aten.ne.Tensor, index, clamped)
                count = partial(add, torch.empty((), dtype=torch.float32, device="meta"))
                found = count(aten.sum.default, differs, dtype=torch.float32)
                faults = found if faults is None else count(aten.add.Tensor, faults, found)
            node.replace_input_with(index, clamped)
    return faults


def _lookups(node: fx.Node) -> list[tuple[fx.Node, int, int]]:
    """Each index that the node reads by, with its lowest valid value and the size of its axis."""
    name = operator_name(node)
    if name not in ("index", "gather", "index_select", "embedding"):
        return []
    table, *rest = cast(tuple[Any, ...], node.args)
    shape = value_of(table).shape
    if name == "index":
        pairs = zip(rest[0], shape, strict=False)
        return [(index, -size, size) for index, size in pairs if index is not None]
    axis, index = (0, rest[0]) if name == "embedding" else rest[:2]
    return [(index, 0, shape[axis])] if shape else []


def _add(
    graph: fx.Graph, like: Tensor, operator: object, *args: object, **kwargs: object
) -> fx.Node:
    node = graph.call_function(operator, args, kwargs)  # type: ignore[arg-type]
    node.meta["val"] = like
    return node
