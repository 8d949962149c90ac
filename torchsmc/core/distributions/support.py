"""Where a distribution has mass, and whether its parameters are valid.

The sweep turns torch's own argument checks off, since they branch on values. Without them many
families return a finite but wrong density outside their support. These functions put the checks
back as tensors.
"""

import math

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints


def unwrap(distribution: td.Distribution) -> td.Distribution:
    """The distribution inside any layers of `Independent`."""
    while type(distribution) is td.Independent:
        distribution = distribution.base_dist
    return distribution


def bounded_support(distribution: td.Distribution) -> constraints.Constraint | None:
    """The declared support, or None if that is all of the reals or there is none."""
    try:
        support = inner = distribution.support
    except NotImplementedError:
        return None
    while hasattr(inner, "base_constraint"):
        inner = inner.base_constraint  # type: ignore[union-attr]
    return None if inner is constraints.real or constraints.is_dependent(inner) else support


def is_discrete(distribution: td.Distribution) -> bool:
    """Whether the declared support is discrete."""
    support = bounded_support(distribution)
    return support is not None and support.is_discrete


def outside(distribution: td.Distribution, value: Tensor) -> Tensor | None:
    """True for each event of `value` that has no mass; None if every value has. NaN is inside."""
    support = bounded_support(distribution)
    event_axes = len(distribution.event_shape)
    result = (
        None if support is None else any_last(~support.check(value), event_axes - support.event_dim)
    )
    if type(distribution) is td.TransformedDistribution:
        # It declares its last transform's range, though its base may cover only a part of that.
        base = unwrap(distribution.base_dist)
        if bounded_support(base) is not None:
            below = outside(base, td.ComposeTransform(distribution.transforms).inv(value))
            assert below is not None
            below = any_last(below, len(distribution.base_dist.event_shape) - len(base.event_shape))
            result = below if result is None else result | below
    return None if result is None else result & ~any_last(value.isnan(), event_axes)


def point_inside(distribution: td.Distribution, like: Tensor) -> Tensor:
    """Some value with mass, to evaluate in place of one that has none or is missing."""
    zeros = torch.zeros_like(like)
    if type(distribution) is td.TransformedDistribution and like.shape:
        base = unwrap(distribution.base_dist)
        if (
            bounded_support(base) is not None
            and distribution.base_dist.event_shape == distribution.event_shape
        ):
            point = td.ComposeTransform(distribution.transforms)(point_inside(base, like))
            return point.detach()
    support = bounded_support(distribution)
    if support is None:
        return zeros
    if support is constraints.one_hot:
        return zeros + (torch.arange(like.shape[-1], device=like.device) == 0)
    if support.is_discrete:
        return zeros + getattr(support, "lower_bound", 0)
    try:
        return td.transform_to(support)(zeros).detach()
    except NotImplementedError:
        return like


def invalid_parameters(distribution: td.Distribution) -> Tensor | None:
    """NaN for each batch entry with invalid parameters, else zero.

    None for continuous families, whose bad parameters show as NaN samples or densities anyway.
    A discrete family would clamp them, or draw a valid-looking label from NaN.
    """
    base = unwrap(distribution)
    if type(base) is td.Normal:
        return None
    if isinstance(base, td.MixtureSameFamily):
        base = base.mixture_distribution
    elif isinstance(base, td.OneHotCategorical):
        base = td.Categorical(base.probs)
    given = vars(base)
    if isinstance(base, td.Poisson):
        valid = base.rate >= 0
    elif "probs" in given:
        valid = (given["probs"] >= 0) & (given["probs"] <= 1)
    elif "logits" in given:
        valid = ~given["logits"].isnan()
    else:
        return None
    batch_axes = len(distribution.batch_shape)
    return torch.where(any_last(~valid, max(valid.dim() - batch_axes, 0)), math.nan, 0.0)


def any_last(flags: Tensor, axes: int) -> Tensor:
    """Whether any flag is set along the last `axes` axes, which may be none."""
    return flags.flatten(-axes).any(-1) if axes > 0 else flags


def sum_last(values: Tensor, axes: int) -> Tensor:
    """The sum over the last `axes` axes, which may be none."""
    return values.sum(tuple(range(-axes, 0))) if axes > 0 else values
