"""Keeps the gradient of a transport plan bounded over many steps.

The exact derivative of one plan after another grows exponentially. So a sequence takes it only
while it is moderate, and otherwise holds the plan fixed: then each old particle gets the gradients
of the new ones by its shares in them, as under "stop_gradient". Moderate is measured against the
loss's own factor on the next increment of log Ẑ, which no plan amplifies.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MODERATE = 4.0  # times 1 + √D
_EXACT_STEPS = 8  # for a loss with no such factor


def transported(
    plan: Callable[[Tensor, Tensor], Tensor], features: Tensor, log_weights: Tensor, t: Tensor
) -> tuple[Tensor, Tensor]:
    """New `features [B, N, D]` and `log_weights [B, N]` at step `t`, by log P = `plan` of them."""
    spread = features.detach().std(1, correction=0, keepdim=True)
    x, log_w, held_x, held_log_w, zero = _Fork.apply(features, log_weights, spread, t)
    log_plan = plan(x, log_w)
    shares, masses = log_plan.softmax(2), log_plan.logsumexp(2)
    if not log_plan.requires_grad:
        return shares @ x, masses
    held = torch.cat([held_x, held_log_w.nan_to_num(neginf=0).unsqueeze(2)], 2)
    held = shares.detach() @ (held - held.detach())
    return shares @ x + held[..., :-1], masses + held[..., -1] + zero


class _Fork(torch.autograd.Function):
    """Gives its inputs twice, and passes on one pair's gradient. The zero's is the factor."""

    generate_vmap_rule = True

    @staticmethod
    def forward(features: Tensor, log_weights: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        copies = (part.clone() for part in (features, log_weights, features, log_weights))
        return *copies, log_weights.new_zeros(len(log_weights), 1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (x, log_w, held_x, held_log_w, factor), (spread, t) = gradients, ctx.saved_tensors
        size = ((x * spread).square().sum(2) + log_w.square()).sqrt().sum(1, keepdim=True)
        exact = size <= _MODERATE * (1 + math.sqrt(x.shape[2])) * factor.abs()
        exact = exact | ((t.reshape(-1, 1) < _EXACT_STEPS) & (factor.abs() < 1e-4 * size))
        return x.where(exact.unsqueeze(2), held_x), log_w.where(exact, held_log_w), None, None
