"""Rewrites the calls of torch that would take a value out of the graph, or else refuses them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.core.base.private import assert_later

_READS_VALUES = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "__contains__", "data_ptr"),
    *("__bool__", "__int__", "__float__", "__complex__", "__index__", "__array__", "__dlpack__"),
    *("__format__", "__repr__", "__reduce_ex__", "__deepcopy__", "storage", "untyped_storage"),
    *("apply_", "map_", "map2_"),
}
# By name, the place of the argument that they read number by number.
_FROM_LISTS = {"tensor": 0, "as_tensor": 0, "asarray": 0, "new_tensor": 1, "new": 1}


class Idioms(TorchFunctionMode):
    """Also puts stand-ins in the place of some tensors, which it knows by their ids."""

    def __init__(self, stand_ins: Mapping[int, Tensor], refuse: Callable[[str], NoReturn]) -> None:
        super().__init__()
        self._stand_ins, self._refuse = stand_ins, refuse

    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _READS_VALUES:
            self._refuse(f"a step reads a tensor's value, or branches on it (Tensor.{name})")
        args, kwargs = self._swap(args), {k: self._swap(v) for k, v in (kwargs or {}).items()}
        if name in _FROM_LISTS:
            data = (*args[_FROM_LISTS[name] :], kwargs.get("data", kwargs.get("obj")))[0]
            if _lists_tensors(data):
                return _stacked(data, function(*args, **kwargs))
        if name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            if any(map(_lists_tensors, parts)):
                self._refuse("a step indexes by a list of tensors, which reads their values")
        if name == "__getitem__":
            return _index(*args)
        if name == "one_hot" and (classes := (*args[1:], *kwargs.values(), -1)[0]) > 0:
            return _one_hot(args[0], classes)
        if name == "lstm" and len(args) == 9 and isinstance(args[3], bool):
            return _lstm(*args) or function(*args)
        return function(*args, **kwargs)

    def _swap(self, value: Any) -> Any:
        if self._stand_ins and type(value) in (tuple, list):
            return type(value)(self._swap(item) for item in value)
        return self._stand_ins.get(id(value), value)


def _lists_tensors(data: Any) -> bool:
    listed = isinstance(data, Sequence) and not isinstance(data, str | bytes)
    return listed and any(isinstance(item, Tensor) or _lists_tensors(item) for item in data)


def _stacked(data: Any, like: Tensor) -> Tensor:
    """`torch.tensor(data)`, which is `like`, by operations that a graph can follow."""
    if isinstance(data, Tensor):
        return data.detach().to(like).reshape(like.shape)
    if not _lists_tensors(data):
        return torch.tensor(data, dtype=like.dtype, device=like.device)
    rows = [_stacked(item, row) for item, row in zip(data, like.detach(), strict=True)]
    return torch.stack(rows).requires_grad_(like.requires_grad)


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


def _one_hot(labels: Tensor, classes: int) -> Tensor:
    assert_later(((labels >= 0) & (labels < classes)).all())
    return (labels[..., None] == torch.arange(classes, device=labels.device)).long()


def _lstm(
    steps: Tensor,
    start: Sequence[Tensor],
    weights: Sequence[Tensor],
    biased: bool,
    layers: int,
    dropout: float,
    train: bool,
    both_ways: bool,
    batch_first: bool,
) -> tuple[Tensor, ...] | None:
    """Cell by cell: oneDNN's hands its backward pass a workspace that a graph cannot hold."""
    if start[0].shape != start[1].shape:
        return None  # With projections, torch goes cell by cell itself.
    steps, size = steps.transpose(0, 1) if batch_first else steps, 4 if biased else 2
    ends: list[Any] = []
    for layer in range(layers):
        steps, ways = torch.dropout(steps, dropout, train and layer > 0), []
        for way in (1, -1)[: 1 + both_ways]:
            state: Any = start[0][len(ends)], start[1][len(ends)]
            own, outputs = weights[len(ends) * size :][:size], []
            for step in steps.unbind()[::way]:
                state = torch.lstm_cell(step, state, *own)
                outputs.append(state[0])
            ways.append(torch.stack(outputs[::way]))
            ends.append(state)
        steps = torch.cat(ways, -1)
    hidden, cells = (torch.stack(part) for part in zip(*ends, strict=True))
    return steps.transpose(0, 1) if batch_first else steps, hidden, cells
