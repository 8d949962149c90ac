"""From the layer's arguments to a checked `Batch`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.placement import placement
from torchsmc.core.base.tree import Tree, align, leaves, tree_map, within
from torchsmc.core.distributions.laws import map_parts
from torchsmc.core.filtering.optional_methods import model_context
from torchsmc.core.interface.batch import Batch
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.state import State, check_state
from torchsmc.core.stepping.schedule import check_lengths


def make_batch(
    model: Model,
    y: Tree,
    *,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    state: State | None = None,
) -> Batch:
    """Check the layer's arguments, and run the model's `encode`."""
    y, size = _checked_observations(y)
    check_state(state, size[0])
    device, ragged = leaves(y)[0].device, lengths is not None
    lengths = check_lengths(lengths, *size, device, continuing=state is not None)
    valid, steps = within(lengths, size[1]), torch.arange(size[1], device=device)

    def observed(part: Tensor, given: Tensor | None) -> Tensor:
        seen = part == part
        seen = seen & align(valid, part) if ragged else seen
        return seen if given is None else seen & _checked_mask(given, part)

    mask = map_parts(observed, y, _mask_for_each(mask, y))
    dtype = particle_dtype(model, y, inputs, static)
    batch = Batch(
        y=tree_map(lambda part, seen: part.masked_fill(~seen, 0), y, mask),
        mask=mask,
        inputs=checked_inputs(inputs, valid, dtype),
        static=checked_static(static, size[0], dtype),
        lengths=lengths,
        t=steps.expand(size) if state is None else steps + state.t.clamp(min=0)[:, None],
        model=model,
        dtype=dtype,
    )
    context = model_context(model, batch, continuing=state is not None)
    return batch if context is None else replace(batch, model_context=context)


def particle_dtype(model: Model, *arguments: Tree) -> torch.dtype:
    """The widest floating type in the first of `arguments` that has one, or else the model's."""
    for argument in arguments:
        found = [t.dtype for t in tensors_in(argument) if t.is_floating_point()]
        if found:
            return functools.reduce(torch.promote_types, found)
    return placement([], model)[0]


def checked_inputs(inputs: Tree, valid: Tensor, dtype: torch.dtype) -> Tree:
    """Inputs `[B, T, *]`, zero where not `valid [B, T]`. Floats are never made narrower."""

    def checked(part: Any) -> Tensor:
        _require_shape(part, valid.shape, "inputs must be a tensor [B, T, ...] with [B, T] =")
        part = part.masked_fill(~align(valid, part), 0)
        if part.isnan().any():
            sequence, step = part.isnan().nonzero()[0, :2].tolist()
            raise ValueError(
                f"inputs hold NaN at step {step} of sequence {sequence}. Only y may be missing."
            )
        return _at_least(part, dtype)

    return None if inputs is None else map_parts(checked, _plain(inputs))


def checked_static(static: Tree, batch_size: int, dtype: torch.dtype) -> Tree:
    """The same for what each sequence keeps throughout, `[B, *]`."""

    def checked(part: Any) -> Tensor:
        _require_shape(part, (batch_size,), "static must be a tensor [B, ...] with [B] =")
        if part.isnan().any():
            raise ValueError(f"static holds NaN in sequence {int(part.isnan().nonzero()[0, 0])}.")
        return _at_least(part, dtype).clone()

    return None if static is None else map_parts(checked, _plain(static))


def _plain(value: Any) -> Any:
    return {name: _plain(v) for name, v in value.items()} if isinstance(value, Mapping) else value


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors of an argument that has not been checked yet."""
    if isinstance(value, Mapping):
        return [tensor for part in value.values() for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def _at_least(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (
        values.to(torch.promote_types(values.dtype, dtype))
        if values.is_floating_point()
        else values
    )


def _require_shape(part: Any, leading: Sequence[int], claim: str) -> None:
    if not isinstance(part, Tensor) or part.shape[: len(leading)] != tuple(leading):
        found = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
        raise ValueError(f"{claim} {tuple(leading)}, not {found}.")


def _checked_observations(y: Any) -> tuple[Tree, tuple[int, int]]:
    sizes = set()

    def checked(part: Any) -> Tensor:
        if not isinstance(part, Tensor):
            raise TypeError(
                f"y must be a tensor [B, T, *observation], or a dict of them, "
                f"not a {type(part).__name__}."
            )
        if part.dim() < 2 or 0 in part.shape:
            raise ValueError(
                f"y must have the shape [B, T, *observation] with no empty axis, not "
                f"{tuple(part.shape)}. For one sequence pass y[None]."
            )
        sizes.add((part.shape[0], part.shape[1]))
        return part

    y = map_parts(checked, _plain(y))
    if len(sizes) != 1:
        raise ValueError(f"The entries of y must all begin with one [B, T], not {sorted(sizes)}.")
    return y, sizes.pop()


def _mask_for_each(mask: Any, y: Tree) -> Tree:
    """One mask may serve all entries of y, and a dict may leave some out."""
    if not isinstance(y, dict):
        return mask
    if not isinstance(mask, Mapping):
        return {name: _mask_for_each(mask, part) for name, part in y.items()}
    if unknown := sorted(mask.keys() - y.keys()):
        raise ValueError(f"mask has the entries {unknown}, but y has only {sorted(y)}.")
    return {name: _mask_for_each(mask.get(name), part) for name, part in y.items()}


def _checked_mask(mask: Tensor, y: Tensor) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a boolean tensor, True where observed, not {found}.")
    full = align(mask, y) if mask.dim() <= y.dim() else mask
    fits = full.dim() == y.dim() and mask.shape[:2] == y.shape[:2]
    if not fits or any(
        size not in (1, wanted) for size, wanted in zip(full.shape, y.shape, strict=True)
    ):
        raise ValueError(
            f"mask must have the shape [B, T] = {tuple(y.shape[:2])} or that of y, "
            f"{tuple(y.shape)}, not {tuple(mask.shape)}."
        )
    return full
