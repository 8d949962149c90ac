"""Chains of transforms, and the values that rounding piles up at the ends of their ranges."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.distributions.families import log_odds
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI
from torchsmc.core.distributions.parameters import behaves_as
from torchsmc.core.distributions.support import unwrap

_FLATTENING = (
    td.ExpTransform,
    td.SigmoidTransform,
    td.TanhTransform,
    td.CumulativeDistributionTransform,
)


def links(chain: Any) -> Iterator[td.Transform]:
    """The transforms of a `TransformedDistribution`, with torch's containers opened."""
    pending = list(reversed(chain.transforms))
    while pending:
        link = pending.pop()
        if type(link) is td.ComposeTransform:
            pending += reversed(link.parts)
        elif type(link) is td.IndependentTransform:
            pending.append(link.base_transform)
        else:
            yield link


def undone(link: td.Transform, value: Tensor) -> Tensor:
    """What `link` turned into `value`, which stays finite where that has saturated."""
    if type(link) is td.TanhTransform:
        most = 1 - torch.finfo(value.dtype).eps / 2
        value = value.clamp(-most, most)
    return link.inv(value)


def magnifies(chain: Any) -> bool:
    """Whether a link, such as a logarithm or a logit, spreads out what float32 cannot resolve."""
    return any(isinstance(link.inv, _FLATTENING) for link in links(chain))


def squashed_correction(link: td.Transform, law: td.Distribution, value: Tensor) -> Tensor | int:
    """`edge_correction` for each entry of `value`, if `link` is a tanh or sigmoid of a Gaussian."""
    base: Any = unwrap(law)
    if type(link) not in (td.TanhTransform, td.SigmoidTransform) or not behaves_as(base, td.Normal):
        return 0
    limits = torch.finfo(value.dtype)
    if type(link) is td.TanhTransform:
        low, high = value <= limits.eps / 2 - 1, value >= 1 - limits.eps / 2
        log_width = value.new_full((), math.log(limits.eps))
    else:
        low, high = value <= limits.tiny, value >= 1 - limits.eps
        log_width = torch.where(low, math.log(limits.tiny), math.log(limits.eps)).to(value)
    before = undone(link, value.detach())
    standard = ((before - base.loc) / base.scale).where(low | high, 0)
    log_mass = torch.special.log_ndtr(standard.where(low, -standard))
    log_slope = link.log_abs_det_jacobian(before, value.detach())
    log_point = -standard.square() / 2 - base.scale.log() - LOG_SQRT_2PI - log_slope
    return (log_mass - log_width - log_point).where(low | high, 0)


def edge_correction(law: Any, value: Tensor) -> Tensor | int:
    """log(mean density) − log(density), over all that a sampler clamps to its smallest value.

    With much mass there, the ratio of two densities at that one point is not the ratio of masses.
    """
    if not isinstance(law, td.Beta | td.Gamma | td.RelaxedBernoulli):
        return 0
    limits = torch.finfo(value.dtype)
    low, high = value <= limits.tiny, value >= 1 - limits.eps
    if isinstance(law, td.Gamma):
        return -law.concentration.where(low, 1).clamp(limits.tiny, 1).log()
    if isinstance(law, td.Beta):
        power = law.concentration1.where(low, law.concentration0.where(high, 1))
        return -power.clamp(limits.tiny, 1).log()
    # A logistic tail holds density / (temperature × the chance of the other side).
    gap = (
        log_odds(law.base_dist) - law.temperature * value.clamp(limits.tiny, 1 - limits.eps).logit()
    )
    other_side = torch.nn.functional.logsigmoid(gap.where(low, -gap))
    return (-other_side - law.temperature.log()).where(low | high, 0)
