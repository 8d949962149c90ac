"""Moves work out of the loop: what is the same at every step, and what commutes with the sum."""

from collections.abc import Iterable

import torch
from torch import Tensor, fx

from torchsmc.core.tracing.graphs import descendants, operator_name, pointwise_value, value_of

aten = torch.ops.aten

# Linear in one argument when the others are held fixed.
_LINEAR = {
    *("view", "_unsafe_view", "t", "transpose", "permute", "squeeze", "unsqueeze", "expand"),
    *("clone", "neg", "sum", "mul", "div", "mm", "bmm", "tril", "triu", "diagonal", "diag_embed"),
    *("select", "slice", "masked_fill", "linalg_solve_triangular"),
    *(
        f"{name}_backward"
        for name in ("tanh", "sigmoid", "softplus", "select", "slice", "diagonal")
    ),
}


def narrow_broadcasts(graph: fx.Graph) -> None:
    """Turn f(expand(x)) into expand(f(x)): distributions expand their parameters at once."""
    for node in list(graph.nodes):
        tags = getattr(node.target, "tags", ())
        if torch.Tag.pointwise not in tags or operator_name(node) == "clone":
            continue
        full = value_of(node)
        if not any(map(_is_expand, node.all_input_nodes)) or not isinstance(full, Tensor):
            continue
        arguments, options = fx.map_arg((node.args, node.kwargs), _unexpanded)
        small = pointwise_value(node.target, arguments, options)
        if small.dtype != full.dtype or small.numel() == full.numel():
            continue
        with graph.inserting_before(node):
            narrow = graph.call_function(node.target, arguments, options)  # type: ignore[arg-type]
        narrow.meta["val"] = small
        node.target, node.args, node.kwargs = aten.expand.default, (narrow, list(full.shape)), {}


def invariants(graph: fx.Graph, fixed: Iterable[fx.Node], varying: set[fx.Node]) -> list[fx.Node]:
    """The values to compute once and hand to the loop, given the nodes that vary between steps."""
    steady = descendants(graph, fixed) - varying
    found: set[fx.Node] = set()
    for node in varying:
        for parent in node.all_input_nodes:
            # Expanding is free inside the loop, and would be a large array outside it.
            while parent in steady and _is_broadcast(parent):
                parent = parent.all_input_nodes[0]
            if parent in steady:
                found.add(parent)
    return sorted(found)


def summable(
    graph: fx.Graph,
    totals: set[fx.Node],
    others: set[fx.Node],
    linear: set[fx.Node],
    varying: set[fx.Node],
) -> list[fx.Node]:
    """The earliest nodes whose sums over the steps determine the sums of `totals`.

    The tail of a parameter's gradient is often a fixed linear map, such as the derivative of a
    softplus. It can be applied once, to the sum. `linear` holds the nodes that depend on incoming
    gradients, and `others` those that each step must give.
    """
    moved: set[fx.Node] = set()
    for node in reversed(graph.nodes):
        users = [user for user in node.users if user.op != "output"]
        free = node in linear and node not in others and all(user in moved for user in users)
        if free and _is_fixed_linear(node, linear, varying):
            moved.add(node)
    needed = totals | {parent for node in moved for parent in node.all_input_nodes}
    return sorted((needed & varying) - moved)


def _is_fixed_linear(node: fx.Node, linear: set[fx.Node], varying: set[fx.Node]) -> bool:
    moving = [parent for parent in node.all_input_nodes if parent in varying]
    if not moving or not all(p in linear and isinstance(value_of(p), Tensor) for p in moving):
        return False
    name, value = operator_name(node), value_of(node)
    if not isinstance(value, Tensor) or any(value_of(p).numel() > value.numel() for p in moving):
        return False
    if name in ("add", "sub"):
        return all(argument in moving for argument in node.args[:2])
    if name == "masked_fill" and node.args[2] != 0:
        return False
    places = [place for place, argument in enumerate(node.args) if argument in moving]
    allowed = {
        "mul": ([0], [1]),
        "mm": ([0], [1]),
        "bmm": ([0], [1]),
        "linalg_solve_triangular": ([1],),
    }
    return name in _LINEAR and places in allowed.get(name, ([0],))


def _is_expand(node: fx.Node) -> bool:
    return node.target is aten.expand.default


def _is_broadcast(node: fx.Node) -> bool:
    views = "view", "unsqueeze", "squeeze", "permute", "transpose", "t"
    return _is_expand(node) or (
        operator_name(node) in views and _is_broadcast(node.all_input_nodes[0])
    )


def _unexpanded(node: fx.Node) -> fx.Node:
    return _unexpanded(node.all_input_nodes[0]) if _is_expand(node) else node
