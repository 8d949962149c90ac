"""Objects to a gradient that would lack a term, and only if somebody asks for that gradient."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def refusal(sources: Sequence[Tensor], reason: str, *, only_warn: bool = False) -> Tensor | None:
    """A zero to add to a result. It objects when a backward pass leads through it to `sources`.

    It is None if none of them has a gradient.
    """
    tracked = [source for source in sources if source.requires_grad]
    if not tracked or not torch.is_grad_enabled():
        return None
    return _Objects.apply(reason, only_warn, *tracked)


def with_refusal(value: Tensor, zero: Tensor | None) -> Tensor:
    """`value` plus what `refusal` gave."""
    return value if zero is None else value + zero.to(value.dtype)


class _Objects(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, only_warn: bool, *sources: Tensor) -> Tensor:
        return sources[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason, ctx.only_warn, ctx.count = inputs[0], inputs[1], len(inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, ...]:
        if not ctx.only_warn:
            raise RuntimeError(ctx.reason)
        warnings.warn(ctx.reason, stacklevel=1)
        return (None,) * ctx.count
