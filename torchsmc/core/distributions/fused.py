"""The diagonal Gaussian terms of an eager step, each as one node of the graph.

They give the values of `log_density` in a third of its operations, which is most of such a step.
They are for `direct` steps alone: tracing and `torch.func` need torch's own derivatives.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.base.precision import constant
from torchsmc.core.base.private import active_transform
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI
from torchsmc.core.distributions.parameters import unexpand
from torchsmc.core.distributions.support import sum_last

_WORTH_NARROWING = 4096
_TYPES = torch.float32, torch.float64


def normal_log_density(law: Any, value: Any) -> Tensor | None:
    """`log_density(law, value)`, if that is a plain `Normal` in the type of the value."""
    normal, axes = _plain_normal(law, value)
    if normal is None:
        return None
    loc, scale = normal.loc, normal.scale
    if torch.is_grad_enabled() and (
        loc.requires_grad or scale.requires_grad or value.requires_grad
    ):
        return _LogRatio.apply(value, loc, scale, None, None, axes)
    return _log_ratio((value - loc) / scale, scale, None, None, axes)


def normal_log_ratio(prior: Any, proposal: Any, x: Tensor) -> Tensor | None:
    """log prior − log proposal at `x`, which must be the latter's own reparameterized draw.

    Along that draw only the proposal's scale changes its density.
    """
    (own, axes), (guide, guide_axes) = _plain_normal(prior, x), _plain_normal(proposal, x)
    if own is None or guide is None or axes != guide_axes:
        return None
    ratio = _LogRatio.apply(x, own.loc, own.scale, guide.loc, guide.scale, axes)
    return ratio if math.isfinite(ratio.detach().sum()) else None


def _plain_normal(law: Any, value: Any) -> tuple[Any, int]:
    axes = 0
    while type(law) is td.Independent:
        law, axes = law.base_dist, axes + law.reinterpreted_batch_ndims
    fits = type(law) is td.Normal and value.dtype == law.loc.dtype == law.scale.dtype
    return law if fits and value.dtype in _TYPES and not active_transform() else None, axes


def _once(scale: Tensor) -> Tensor:
    return unexpand(scale) if scale.numel() > _WORTH_NARROWING else scale


def _log_ratio(z: Tensor, scale: Tensor, noise: Any, guide_scale: Any, axes: int) -> Tensor:
    if noise is not None:
        # Two negative scales would cancel, but the proposal's has made its draw NaN already.
        terms = torch.addcmul((guide_scale / scale).log_(), noise, noise, value=0.5)
        return sum_last(terms.addcmul_(z, z, value=-0.5), axes)
    size = math.prod(z.shape[z.dim() - axes :])
    energy = sum_last(torch.addcmul(scale.log(), z, z, value=0.5), axes)
    return constant(-size * LOG_SQRT_2PI, z.dtype) - energy


class _LogRatio(torch.autograd.Function):
    """log N(value; loc, scale), less the log density of the guide that drew it, if there is one."""

    repeatable = True  # Its backward pass may run twice.

    @staticmethod
    def forward(
        ctx: Any,
        value: Tensor,
        loc: Tensor,
        scale: Tensor,
        guide_loc: Any,
        guide_scale: Any,
        axes: int,
    ) -> Tensor:
        z = (value - loc).div_(scale)
        noise = None if guide_loc is None else (value - guide_loc).div_(guide_scale)
        ctx.save_for_backward(z, value, loc, scale, guide_scale)
        ctx.axes = axes
        return _log_ratio(z, scale, noise, guide_scale, axes)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        z, value, loc, scale, guide_scale = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the graph of z.
            z = (value - loc) / scale
        else:
            scale = _once(scale)
        gradient, needs = gradient.reshape(gradient.shape + (1,) * ctx.axes), ctx.needs_input_grad
        per_scale = gradient.neg() / scale
        by_value = per_scale * z
        return (
            by_value if needs[0] else None,
            by_value.neg() if needs[1] else None,
            torch.addcmul(per_scale, by_value, z, value=-1) if needs[2] else None,
            None,
            gradient / guide_scale if needs[4] else None,
            None,
        )
