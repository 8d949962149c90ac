"""Where a distribution has mass. Outside, many of torch's densities are finite but wrong."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from torchsmc.core.distributions.parameters import any_last, behaves_as


def unwrap(distribution: td.Distribution) -> td.Distribution:
    """The distribution inside any layers of `Independent`."""
    while isinstance(distribution, td.Independent) and behaves_as(distribution, td.Independent):
        distribution = distribution.base_dist  # type: ignore[attr-defined]
    return distribution


def bounded_support(distribution: td.Distribution) -> constraints.Constraint | None:
    """The declared support, or None if that is all of the reals or there is none."""
    try:
        return bounded(distribution.support)
    except NotImplementedError:
        return None


def bounded(region: Any) -> constraints.Constraint | None:
    """`region`, or None if it rules nothing out that can be checked."""
    inner = region
    while hasattr(inner, "base_constraint"):
        inner = inner.base_constraint
    return None if inner is constraints.real or constraints.is_dependent(inner) else region


def is_discrete(distribution: td.Distribution) -> bool:
    """Whether its values are isolated points."""
    base: Any = unwrap(distribution)
    if isinstance(base, td.TransformedDistribution):
        return is_discrete(base.base_dist)
    if isinstance(base, td.MixtureSameFamily):
        return is_discrete(base.component_distribution)
    support = bounded_support(base)
    return support is not None and support.is_discrete


def holds_counts(distribution: td.Distribution) -> bool:
    """Whether its values are discrete, and not only zeros and ones."""
    binary = td.Bernoulli, td.OneHotCategorical
    return is_discrete(distribution) and not isinstance(unwrap(distribution), binary)


def holds_angles(distribution: td.Distribution) -> bool:
    """Whether its values lie on a circle."""
    inner = (v for v in vars(distribution).values() if isinstance(v, td.Distribution))
    return isinstance(distribution, td.VonMises) or any(map(holds_angles, inner))


def outside(region: constraints.Constraint, value: Tensor, event_axes: int) -> Tensor:
    """True for each event of `value` that is infinite or not in `region`. NaN is inside."""
    found = any_last(~region.check(value), event_axes - region.event_dim)
    if not value.is_floating_point():
        return found
    return (found | any_last(value.isinf(), event_axes)) & ~any_last(value.isnan(), event_axes)


def point_inside(region: Any, like: Tensor) -> Tensor:
    """Some value in `region`, to evaluate in place of one that lies outside or is missing."""
    zeros = torch.zeros_like(like)
    while isinstance(region, constraints.independent):
        region = region.base_constraint
    if region is constraints.one_hot:
        return zeros + (torch.arange(like.shape[-1], device=like.device) == 0)
    if region is None or region.is_discrete:
        return zeros + getattr(region, "lower_bound", 0)
    if region is constraints.simplex:
        return zeros + 1 / like.shape[-1]
    if region.event_dim == 2:  # The identity is in each of torch's sets of matrices.
        return zeros + torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    low, high = (getattr(region, end, None) for end in ("lower_bound", "upper_bound"))
    if low is not None and high is not None:
        low, high = (torch.as_tensor(end, device=like.device).detach() for end in (low, high))
        return zeros + ((low + high) / 2).where(high.isfinite(), low + 1)
    try:
        return td.transform_to(region)(zeros).detach()
    except NotImplementedError:
        return like


def replace_events(value: Tensor, events: Tensor, region: Any, event_axes: int) -> Tensor:
    """`value`, with a point of `region` in place of the flagged `events`."""
    events = events.reshape(events.shape + (1,) * event_axes)
    return point_inside(region, value).to(value.dtype).where(events, value)


def sum_last(values: Tensor, axes: int) -> Tensor:
    """The sum over the last `axes` axes, which may be none."""
    return values.sum(tuple(range(-axes, 0))) if axes > 0 else values
