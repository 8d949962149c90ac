"""A backward stage in which a gradient of zero stays zero, whatever it is multiplied by.

Every operation on a gradient is linear in it. Where one gives NaN or ∞, it is done again without
the factors that meet only zeros. Finite results are left as they are.
"""

from collections.abc import Container
from dataclasses import replace
from functools import reduce
from operator import and_, getitem
from typing import Any

import torch
from torch import Tensor, fx

from torchsmc.core.tracing.graphs import Stage, operator_name, value_of

_PRODUCTS = "mm", "bmm", "mv", "dot"


def careful(stage: Stage, gradients: Container[str]) -> Stage:
    """`stage`, whose inputs with these names are gradients."""
    source, graph = stage.module.graph, fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    inputs = zip(source.find_nodes(op="placeholder"), stage.inputs, strict=True)
    linear = {node for node, name in inputs if name in gradients}
    values: dict[fx.Node, Any] = {}
    for node in source.nodes:
        if node.target is getitem and isinstance(values[node.args[0]], list):
            linear.add(node)
            values[node] = values[node.args[0]][node.args[1]]
            continue
        values[node] = fx.Proxy(graph.node_copy(node, lambda old: values[old].node), tracer)
        if node.op == "call_function" and not _is_blank(node):
            moving = [parent for parent in node.all_input_nodes if parent in linear]
            if moving:
                linear.add(node)
                values[node] = _repaired(node, list(filter(_is_real, moving)), values)
    return replace(stage, module=fx.GraphModule(torch.nn.Module(), graph))


def _repaired(node: fx.Node, gradients: list[fx.Node], values: dict[fx.Node, Any]) -> Any:
    name, result = operator_name(node), values[node]
    factors = [
        parent
        for parent in node.all_input_nodes
        if parent not in gradients and _is_real(parent) and not _is_blank(parent)
    ]
    if not gradients or name == "where" or not (factors or name in ("mul", "div")):
        return result

    def again(changed: dict[fx.Node, Any]) -> Any:
        arguments, options = fx.map_arg(
            (node.args, node.kwargs), lambda old: changed.get(old, values[old])
        )
        return result.tracer.create_proxy("call_function", node.target, arguments, options)

    if torch.Tag.pointwise in getattr(node.target, "tags", ()):
        dead = reduce(and_, (values[gradient] == 0 for gradient in gradients))
        return result.masked_fill(dead & ~result.isfinite(), 0) if _is_real(node) else result
    if name in _PRODUCTS:
        (gradient,), (factor,) = gradients, factors
        live, bad, dtype = values[gradient] != 0, ~values[factor].isfinite(), value_of(node).dtype
        spoilt = again({gradient: live.to(dtype), factor: bad.to(dtype)}) > 0
        return result.where(spoilt, again({factor: values[factor].masked_fill(bad, 0)}))

    clean = again({f: _ones_where_dead(f, gradients[0], name, values) for f in factors})
    if isinstance(value_of(node), Tensor):
        return result.where(result.isfinite(), clean)
    return [
        None if part is None else result[i].where(result[i].isfinite(), clean[i])
        for i, part in enumerate(value_of(node))
    ]


def _ones_where_dead(
    factor: fx.Node, gradient: fx.Node, name: str, values: dict[fx.Node, Any]
) -> Any:
    """The factor, with ones in the rows whose gradient is all zero."""
    own, other = value_of(factor).shape, value_of(gradient).shape
    most = 1 if "convolution" in name else len(other) - 2 * ("solve" in name)
    shared = 0
    while shared < min(most, len(own)) and own[shared] == other[shared]:
        shared += 1
    dead = (values[gradient] == 0).reshape(*own[:shared], -1).all(-1)
    return values[factor].masked_fill(dead.reshape([*own[:shared], *[1] * (len(own) - shared)]), 1)


def _is_real(node: fx.Node) -> bool:
    value = value_of(node)
    return isinstance(value, Tensor) and value.is_floating_point()


def _is_blank(node: fx.Node) -> bool:
    """Whether the node takes only a shape from its input."""
    name = operator_name(node)
    return name == "zeros" or name.startswith("new_") or name.endswith("_like")
