"""Records one step, and its gradient, as a graph of ATen operations."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.graphs import operator_name

_READS_VALUES = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "__contains__"),
    *("__bool__", "__int__", "__float__", "__index__", "__array__"),
}


class TraceGuard(TorchFunctionMode):
    """Stops code that reads a tensor's value, and puts stand-ins in the place of some tensors."""

    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _READS_VALUES:
            raise Untraceable(f"a step reads a tensor's value, or branches on it (Tensor.{name})")
        args, kwargs = self._swap(args), {k: self._swap(v) for k, v in (kwargs or {}).items()}
        if name == "__getitem__":
            return _index(*args)
        if name == "one_hot" and (classes := (*args[1:], *kwargs.values(), -1)[0]) > 0:
            return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        if name in ("linalg_cholesky", "linalg_inv", "linalg_solve"):
            return _without_raising(name, args, kwargs)
        return function(*args, **kwargs)

    def _swap(self, value: Any) -> Any:
        if self._stand_ins and type(value) in (tuple, list):
            return type(value)(self._swap(item) for item in value)
        return self._stand_ins.get(id(value), value)


def _index(tensor: Tensor, index: Any) -> Tensor:
    """`tensor[index]`, without reading a scalar index such as `step.t` back into Python."""
    parts = list(index) if isinstance(index, tuple) else [index]
    for place, part in enumerate(parts):
        if isinstance(part, Tensor) and part.dim() == 0 and part.dtype != torch.bool:
            axis = _axes(parts[:place])
            if any(other is Ellipsis for other in parts[:place]):
                axis = tensor.dim() - _axes(parts[place:])
            row = tensor[(slice(None),) * axis + (part.reshape(1),)].squeeze(axis)
            return _index(row, (*parts[:place], *parts[place + 1 :]))
    return tensor[index]


def _axes(parts: Sequence[Any]) -> int:
    return sum(part is not None and part is not Ellipsis for part in parts)


def _without_raising(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    """A factorization that fails as NaN, after which the sweep reruns eagerly and raises."""
    result, failure = getattr(torch.linalg, f"{name.removeprefix('linalg_')}_ex")(*args, **kwargs)
    return result.where((failure == 0).all(), torch.nan)


def trace(
    function: Callable[..., list[Tensor]], inputs: list[Tensor]
) -> tuple[fx.GraphModule, list[Tensor]]:
    """A graph without mutation that computes `function(*inputs, *constants)`, and the constants."""
    # The fused LSTM of oneDNN hands its backward pass a workspace that a graph cannot hold.
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None, fp32_precision=None):
        recorded = make_fx(function)(*inputs)
    constants = _lift_constants(recorded)
    examples = [tensor.detach() for tensor in (*inputs, *constants)]
    with torch.no_grad(), _plain(inputs[0].device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pure = torch.func.functionalize(recorded.forward)
        # Tensors without values refuse any operation whose shape depends on values.
        table = {torch.ops.aten.native_dropout.default: _dropout}
        module = make_fx(lambda *a: pure(*a), table, tracing_mode="fake")(*examples)
    constants += _lift_constants(module, check=False)
    for node in list(module.graph.nodes):
        if operator_name(node) in ("detach", "alias"):
            node.replace_all_uses_with(node.all_input_nodes[0])
        if operator_name(node) == "copy_":
            raise Untraceable("a step changes a buffer, a parameter or its own input in place")
        if not all(isinstance(size, int) for size in getattr(node.meta.get("val"), "shape", ())):
            raise Untraceable(f"the shape of a step's {operator_name(node)} depends on values")
    return module, constants


def _dropout(values: Tensor, rate: float, train: bool | None) -> Any:
    """Dropout as a draw with one result, like any other."""
    if train is False:
        return values.clone(), torch.ones_like(values, dtype=torch.bool)
    kept = torch.ops.aten.bernoulli.p(values, 1 - rate)
    return values * kept * (0 if rate == 1 else 1 / (1 - rate)), kept.bool()


@contextmanager
def _plain(device: torch.device) -> Iterator[None]:
    """The trace holds autocast's casts already."""
    with torch.autocast(device.type, enabled=False):
        yield


def _lift_constants(module: fx.GraphModule, *, check: bool = True) -> list[Tensor]:
    """Make inputs of the tensors that the step builds from Python numbers."""
    graph, constants = module.graph, []
    last_input = graph.find_nodes(op="placeholder")[-1]
    for node in graph.find_nodes(op="get_attr"):
        value = getattr(module, str(node.target))
        if not isinstance(value, Tensor):
            raise Untraceable(f"a step passes a {type(value).__name__} to an operation")
        fresh = all(operator_name(user).startswith("lift_fresh") for user in node.users)
        if check and not fresh:
            raise Untraceable(
                f"a step uses a tensor of shape {tuple(value.shape)} that none of its modules, "
                f"closures or globals holds"
            )
        with graph.inserting_after(last_input):
            last_input = graph.placeholder(f"lifted_{node.name}")
        last_input.meta["val"] = node.meta.get("val", value)
        for user in node.users:
            if operator_name(user).startswith("lift_fresh"):
                user.target = torch.ops.aten.clone.default
        node.replace_all_uses_with(last_input)
        graph.erase_node(node)
        constants.append(value.detach().clone())
    module.recompile()
    return constants
