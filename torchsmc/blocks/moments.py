"""The first two moments of a model's distributions, or their stand-ins under heavy tails."""

import math

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.blocks import gaussians
from torchsmc.core.base.precision import at_least_single
from torchsmc.core.distributions.parameters import unexpand
from torchsmc.core.distributions.support import is_discrete, unwrap

_HEAVY_TAILED = td.StudentT, td.Cauchy


def location(distribution: td.Distribution, role: str, owner: object) -> Tensor:
    """The mean `[*, *event]` of the model's `role`, such as its "prior"."""
    family = unwrap(distribution)
    if isinstance(family, _HEAVY_TAILED):
        return family.loc
    try:
        if not isinstance(family, td.Categorical):  # whose mean is NaN
            return family.mean
    except NotImplementedError:
        pass
    raise TypeError(
        f"{type(owner).__name__} needs the mean and variance of the {role}, which the model's "
        f"{type(family).__name__} does not give. NestedProposal needs neither."
    )


def has_location(distribution: td.Distribution) -> bool:
    """Whether `location` knows it."""
    try:
        location(distribution, "", None)
    except TypeError:
        return False
    return True


def spread(distribution: td.Distribution) -> Tensor:
    """The standard deviation `[*, *event]` of each entry."""
    family = unwrap(distribution)
    if isinstance(family, (td.Normal, *_HEAVY_TAILED)):
        return family.scale
    if is_angle(family):
        # Its `variance` is the circular one. Far from the uniform law it is near N(loc, 1 / κ).
        return family.concentration.clamp(min=3 / math.pi**2).rsqrt()  # type: ignore[attr-defined]
    # A saturated probability or a rate of zero has no variance, and its root no gradient. Only
    # counts have a natural unit, so any other variance may be as small as its type allows.
    variance = family.variance
    counted = torch.finfo(torch.float32).tiny ** 0.5
    least = counted if is_discrete(family) else torch.finfo(at_least_single(variance.dtype)).tiny
    return variance.where(variance > least, counted).sqrt()


def is_angle(distribution: td.Distribution) -> bool:
    """Whether its entries lie on the circle."""
    return isinstance(unwrap(distribution), td.VonMises)


def wrapped(angle: Tensor) -> Tensor:
    """The same angle in [−π, π)."""
    return (angle + math.pi).remainder(2 * math.pi) - math.pi


def is_correlated(distribution: td.Distribution) -> bool:
    """Whether it is a joint Gaussian, or several of them side by side."""
    return isinstance(unwrap(distribution), td.MultivariateNormal | td.LowRankMultivariateNormal)


def root_covariance(distribution: td.Distribution) -> Tensor:
    """A Cholesky factor `[*, D, D]` over the flattened event. Only Gaussians have correlations."""
    event = distribution.event_shape
    if not is_correlated(distribution):
        scale = unexpand(spread(distribution), keep=len(event))
        return gaussians.flat(scale, distribution).diag_embed()
    root = unexpand(unwrap(distribution).scale_tril, keep=len(event) + 1)  # type: ignore[attr-defined]
    if len(event) == 1:
        return root
    blocks = root.flatten(-len(event) - 1, -3)  # [*, blocks, d, d]
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)
