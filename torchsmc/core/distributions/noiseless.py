"""Gaussians of which some entries have no noise of their own.

Such an entry has a scale of zero, or a column of zeros in the Cholesky factor. It is a function of
the other, free, entries, and only those have a density. Nothing here branches on a value.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.base.precision import at_least_single, full_precision
from torchsmc.core.distributions.densities import is_joint_normal, log_density
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI, ObservedGaussian, times
from torchsmc.core.distributions.parameters import behaves_as, invalid, unexpand
from torchsmc.core.distributions.support import sum_last, unwrap

# Two normals this wide have the same density at any state, so their ratio needs no mask.
_FLAT = 2.0**120


def is_normal(law: td.Distribution) -> bool:
    """Whether it has the density of a `Normal`, perhaps inside `Independent`."""
    return behaves_as(unwrap(law), td.Normal)


def noiseless(law: td.Distribution) -> Tensor | None:
    """`[*, *event]`, True for the entries without noise. None for families that have none such."""
    base: Any = unwrap(law)
    if is_normal(base):
        return base.scale == 0
    return (_root(base) == 0).all(-2) if behaves_as(base, td.MultivariateNormal) else None


def pinned(law: td.Distribution, x: Tensor) -> Tensor:
    """`x`, with the entries that have no noise set to what the others make them."""
    base: Any = unwrap(law)
    if (fixed := noiseless(law)) is None:
        return x
    value = base.loc
    if not is_normal(base):
        with full_precision(x):
            residual = _wide(x, x) - value
            root = _root(base).to(residual)
            value = value + times(root, _filled(root, fixed).whiten(residual))
    return torch.where(fixed.to(x.device), value.to(x), x)


def has_free_density(law: td.Distribution) -> bool:
    """Whether `free_density` can leave out entries."""
    return is_normal(law) or is_joint_normal(unwrap(law))


def free_density(law: td.Distribution, x: Tensor, fixed: Tensor | None) -> Tensor:
    """The sum, over the entries that are not `fixed`, of each one's log density given those before.

    The terms that are left out are a density of the fixed entries, so a weight may drop them.
    """
    if fixed is None:
        return log_density(law, x)
    base: Any = unwrap(law)
    fixed = fixed.to(x.device)
    if is_normal(base):
        scale = _wide(base.scale, x).masked_fill(fixed, 1)
        terms = _standard((_wide(x, x) - base.loc) / scale, scale)
    else:
        with full_precision(x):
            residual = _wide(x, x) - base.loc
            root = _root(base).to(residual)
            empty = (root == 0).all(-2)
            terms = _filled(root, empty).log_densities(residual).masked_fill(empty, math.nan)
    total = sum_last(terms.masked_fill(fixed, 0), len(law.event_shape))
    flags = None if is_normal(base) else invalid(law)
    return total if flags is None else total.masked_fill(flags, math.nan)


def normal_ratio(
    prior: td.Distribution, proposal: td.Distribution, x: Tensor
) -> tuple[Tensor, Tensor]:
    """`pinned`, and the difference of two `free_density`, in few operations if both `is_normal`."""
    f: Any = unwrap(prior)
    q: Any = unwrap(proposal)
    f_scale, q_scale, value = _wide(f.scale, x), _wide(q.scale, x), _wide(x, x)
    fixed = f_scale == 0
    f_scale, q_scale = f_scale.masked_fill(fixed, _FLAT), q_scale.masked_fill(fixed, _FLAT)
    under_f, under_q = (value - f.loc) / f_scale, (value - q.loc) / q_scale
    terms = torch.addcmul((q_scale / f_scale).log(), under_q, under_q, value=0.5)
    terms = torch.addcmul(terms, under_f, under_f, value=-0.5)
    return torch.where(fixed, f.loc.to(x), x), sum_last(terms, len(prior.event_shape))


def thickness(law: td.Distribution) -> Tensor:
    """`[*, *event]`: a scale to lend the entries without noise, and zero for the others.

    A proposal that cannot leave them out draws them as spare variables of this scale, which are
    weighed and then thrown away. Any scale is exact, and a large one loses nothing to rounding.
    """
    base: Any = unwrap(law)
    spread = base.scale if is_normal(base) else _root(base).abs().sum(-1)
    return (1 + base.loc.abs() + spread).detach() * noiseless(law)


def spare_density(law: td.Distribution, x: Tensor) -> Tensor | int:
    """The log density of those spare variables in `x`."""
    if (fixed := noiseless(law)) is None:
        return 0
    scale = _wide(thickness(law), x).masked_fill(~fixed.to(x.device), 1)
    terms = _standard((x - pinned(law, x)) / scale, scale)
    return sum_last(terms.where(fixed.to(x.device), 0), len(law.event_shape))


def _standard(standard: Tensor, scale: Tensor) -> Tensor:
    return -torch.addcmul(scale.log() + LOG_SQRT_2PI, standard, standard, value=0.5)


def _root(normal: Any) -> Tensor:
    return unexpand(normal.scale_tril, keep=2)


def _filled(root: Tensor, empty: Tensor) -> ObservedGaussian:
    return ObservedGaussian(None, root=root + empty.to(root).diag_embed())


def _wide(value: Tensor, like: Tensor) -> Tensor:
    dtype = at_least_single(value.dtype) if value.is_floating_point() else torch.float32
    return value.to(like.device, dtype)
