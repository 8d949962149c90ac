"""Log densities that are exact outside the support, on its edge, and when entries are missing."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from torchsmc.core.base.precision import HALF, full_precision, widen
from torchsmc.core.base.tree import Tree, align, leaves
from torchsmc.core.distributions.chains import (
    edge_correction,
    links,
    magnifies,
    squashed_correction,
    undone,
)
from torchsmc.core.distributions.families import formula_for, log_chances
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI, ObservedGaussian
from torchsmc.core.distributions.laws import Law, map_parts, random_parts
from torchsmc.core.distributions.parameters import (
    any_last,
    behaves_as,
    invalid,
    tensors_of,
    unexpand,
    with_parameters,
)
from torchsmc.core.distributions.support import (
    bounded,
    bounded_support,
    is_discrete,
    outside,
    point_inside,
    replace_events,
    sum_last,
    unwrap,
)

# Their inverses clamp, so the ends of their ranges would get a finite density.
_OPEN_ENDED = td.SigmoidTransform, td.TanhTransform, td.CumulativeDistributionTransform


def log_density(
    distribution: Law,
    value: Tree,
    observed: Tree = None,
    *,
    drawn: bool = True,
) -> Tensor:
    """The log density of the `observed` entries of `value`.

    It is -inf outside the support, and NaN under invalid parameters. `observed` has the shape of
    `value`. An event that is partly observed gives NaN unless the family `has_marginals`.

    A value that was `drawn` may have been rounded onto the support's edge, and there stands for
    all that rounds to it. Data are taken as they are. Point masses add nothing.
    """
    if not isinstance(distribution, td.Distribution):
        parts = [
            log_density(*part, drawn=drawn) for part in random_parts(distribution, value, observed)
        ]
        return (
            sum(parts[1:], parts[0])
            if parts
            else leaves(value)[0].new_zeros((), dtype=torch.float32)
        )
    base: Any = unwrap(distribution)
    axes = len(distribution.event_shape) - len(base.event_shape)
    if behaves_as(base, td.Normal):
        return _normal(base, value, observed, axes)
    if behaves_as(base, td.MixtureSameFamily):
        terms = log_sum_exp(component_terms(base, value, observed, drawn=drawn))
    elif observed is not None and is_joint_normal(base):
        terms = _normal_marginal(base, value, observed)
    elif _is_chain(base) and (observed is None or is_entrywise(base)):
        terms = _chain(base, value, observed, drawn)
    else:
        terms = _whole_events(base, value, observed, drawn)
    return sum_last(terms, axes)


def has_marginals(distribution: td.Distribution) -> bool:
    """Whether `log_density` can leave out single entries of an event."""
    return not unwrap(distribution).event_shape or is_entrywise(distribution)


def is_entrywise(distribution: td.Distribution) -> bool:
    """The same, without the scalars that are only reshaped from a vector."""
    base: Any = unwrap(distribution)
    if behaves_as(base, td.MixtureSameFamily):
        return has_marginals(base.component_distribution)
    if _is_chain(base):
        return all(t.domain.event_dim == 0 for t in links(base)) and has_marginals(base.base_dist)
    return not base.event_shape or is_joint_normal(base)


def has_density(distribution: Law) -> bool:
    """Whether its class, and that of any distribution that it wraps, defines `log_prob`."""
    if not isinstance(distribution, td.Distribution):
        return all(has_density(*part) for part in random_parts(distribution))
    base: Any = unwrap(distribution)
    if behaves_as(base, td.MixtureSameFamily):
        return has_density(base.component_distribution)
    if _is_chain(base):
        return all(link.bijective for link in links(base)) and has_density(base.base_dist)
    return type(base).log_prob is not td.Distribution.log_prob


def into_support(distribution: Law, value: Tree) -> Tree:
    """`value`, with each event that has no mass replaced by one that has."""
    if not isinstance(distribution, td.Distribution):
        return (
            map_parts(into_support, distribution, value)
            if isinstance(distribution, dict)
            else value
        )
    base: Any = unwrap(distribution)
    point = _some_point(base, value)
    if point is None:
        return value
    if _is_chain(base) or behaves_as(base, td.MixtureSameFamily):
        impossible = log_density(base, value.detach()) == -math.inf
    else:
        impossible = outside(base.support, value, len(base.event_shape))
    return point.to(value.dtype).where(align(impossible, value), value)


def component_terms(
    mixture: Any, value: Tensor, observed: Tensor | None, *, drawn: bool = True
) -> Tensor:
    """`[*, K]`: the log of each component's weight times its density."""
    axis, weights = -1 - len(mixture.event_shape), mixture.mixture_distribution
    seen = None if observed is None else observed.unsqueeze(axis)
    terms = log_density(mixture.component_distribution, value.unsqueeze(axis), seen, drawn=drawn)
    chances = log_chances(weights)
    if observed is not None:  # What is wholly missing needs no valid weights.
        usable = any_last(observed, -1 - axis).unsqueeze(-1) | ~chances.isnan().any(
            -1, keepdim=True
        )
        chances = chances.where(usable, -math.log(chances.shape[-1]))
    return (chances + terms).where(chances != -math.inf, -math.inf)


def is_joint_normal(base: td.Distribution) -> bool:
    """Whether it is a Gaussian over a vector, with correlations."""
    return behaves_as(base, td.MultivariateNormal) or behaves_as(base, td.LowRankMultivariateNormal)


def log_sum_exp(values: Tensor, dim: int = -1) -> Tensor:
    """`torch.logsumexp`, with a zero gradient instead of NaN where all values are -inf."""
    empty = (values == -math.inf).all(dim, keepdim=True)
    total = values.masked_fill(empty, 0).logsumexp(dim, keepdim=True)
    return total.masked_fill(empty, -math.inf).squeeze(dim)


def log_mean_exp(values: Tensor) -> Tensor:
    """The log of the mean of exp(`values`) along the first axis."""
    return values.logsumexp(0) - math.log(len(values))


def _is_chain(base: td.Distribution) -> bool:
    return behaves_as(base, td.TransformedDistribution) and formula_for(base) is None


def _normal(normal: td.Normal, value: Tensor, observed: Tensor | None, axes: int) -> Tensor:
    # Half the operations of `Normal.log_prob`, which is most of an eager step.
    scale = normal.scale.float() if normal.scale.dtype in HALF else normal.scale
    standard = (_as_real(value) - normal.loc) / scale
    energy = torch.addcmul(scale.log(), standard, standard, value=0.5)
    if observed is not None:
        return -sum_last((energy + LOG_SQRT_2PI).where(observed, 0), axes)
    size = math.prod(energy.shape[energy.dim() - axes :])
    return torch.rsub(sum_last(energy, axes), -size * LOG_SQRT_2PI)


def _as_real(value: Tensor) -> Tensor:
    """`value` in a floating type that holds it exactly, and that is fit to compute in."""
    if value.dtype in HALF or value.element_size() == 1:
        return value.float()
    return value if value.is_floating_point() else widen(value)


def _normal_marginal(normal: Any, value: Tensor, observed: Tensor) -> Tensor:
    residual = _as_real(value) - normal.mean
    with full_precision(value):
        root = unexpand(normal.scale_tril, keep=2).to(residual.dtype)
        terms = ObservedGaussian(observed, root=root).log_densities(residual).sum(-1)
    return _nan_if_invalid(normal, terms).where(observed.any(-1), 0)


def _chain(chain: Any, value: Tensor, observed: Tensor | None, drawn: bool) -> Tensor:
    """Undoes one transform at a time, since each may rule out a part of the next one's domain."""
    transforms, axes, discrete = list(links(chain)), len(chain.event_shape), is_discrete(chain)
    if not all(map(_is_torchs, transforms)):  # A network among them needs its own dtype.
        value = value.to(next(tensors_of(chain.base_dist), value).dtype)
    else:
        value = _as_real(value)
    dtype = value.dtype
    if magnifies(chain):
        value = widen(value)
    if observed is not None:
        value = _some_point(chain, value, always=True).where(~observed, value)
    log_volume, edge = value.new_zeros(()), edge_correction(chain, value) if drawn else 0
    for link in reversed(transforms):
        region, inner_axes = bounded(link.codomain), link.domain.event_dim - link.codomain.event_dim
        if region is not None:
            lost = outside(region, value, region.event_dim)
            if not drawn and isinstance(link, _OPEN_ENDED):
                lost = lost | (value == region.lower_bound) | (value == region.upper_bound)  # type: ignore[attr-defined]
            value = replace_events(value, lost, region, region.event_dim)
            log_volume = log_volume.where(~any_last(lost, axes - region.event_dim), math.inf)
        before, axes = undone(link, value), axes + inner_axes
        if not discrete:
            change = link.log_abs_det_jacobian(before, value)
            change = change if observed is None else change.where(observed, 0)
            log_volume = log_volume + sum_last(change, axes - link.domain.event_dim)
            if drawn and link is transforms[0]:
                pile = squashed_correction(link, chain.base_dist, value)
                if isinstance(pile, Tensor):
                    pile = pile if observed is None else pile.where(observed, 0)
                    edge = edge + sum_last(pile, axes)
        value = before
    if discrete:
        slack = (1e-6 * value.abs()).clamp(1e-6, 1e-3)
        value = value.round().where((value - value.round()).abs() <= slack, value)
    terms = log_density(chain.base_dist, value, observed, drawn=drawn)
    terms = sum_last(terms, axes - len(chain.base_dist.event_shape))
    total = (terms - log_volume + edge).where((log_volume != math.inf) | terms.isnan(), -math.inf)
    return total.to(dtype) if magnifies(chain) else total


def _some_point(base: Any, like: Tensor, *, always: bool = False) -> Any:
    """A value with mass, for `like`. Unless `always`, None if every value has some."""
    if behaves_as(base, td.MixtureSameFamily):
        axis = -1 - len(base.event_shape)
        points = _some_point(unwrap(base.component_distribution), like.unsqueeze(axis))
        return points if points is None else points.select(axis, 0)
    if _is_chain(base):
        inner, whole = unwrap(base.base_dist), td.ComposeTransform(base.transforms)
        start = _some_point(inner, like.new_zeros(whole.inverse_shape(like.shape)))
        if start is not None:
            return whole(start).detach().to(like.dtype)
        regions = [bounded(link.codomain) for link in links(base)]
        if any(region is not None for region in regions):
            return whole(like.new_zeros(whole.inverse_shape(like.shape))).detach().to(like.dtype)
    region = bounded_support(base)
    return None if region is None and not always else point_inside(region, like)


def _is_torchs(thing: object) -> bool:
    """Whether the arithmetic of a distribution or a transform is torch's own."""
    method = getattr(type(thing), "log_prob", type(thing))
    return method.__module__.startswith("torch.distributions")


def _whole_events(base: Any, value: Tensor, observed: Tensor | None, drawn: bool) -> Tensor:
    # Values without mass are swapped out first: `where` over a NaN branch has a NaN gradient.
    axes, formula = len(base.event_shape), formula_for(base)
    base, value, dtype = _in_working_precision(base, value, formula is not None)
    region = constraints.nonnegative if isinstance(base, td.Weibull) else bounded_support(base)
    if observed is not None:
        value = replace_events(value, any_last(~observed, axes), region, axes)
    impossible = None if region is None else outside(region, value, axes)
    inside = value if impossible is None else replace_events(value, impossible, region, axes)
    if formula is not None:
        with full_precision(value) if axes else contextlib.nullcontext():
            terms = formula(base, inside) + (edge_correction(base, inside) if drawn else 0)
    elif _is_torchs(base):
        with full_precision(value):
            terms = base.log_prob(inside)
    else:
        terms = base.log_prob(inside)
    terms = terms.to(dtype)
    if impossible is not None:
        terms = terms.where(~impossible, -math.inf)
    terms = _nan_if_invalid(base, terms, nan_too=impossible is not None)
    if observed is not None:
        if axes:
            terms = terms.masked_fill(any_last(~observed, axes), math.nan)
        terms = terms.where(any_last(observed, axes), 0)
    return terms


def _in_working_precision(
    base: Any, value: Tensor, has_formula: bool
) -> tuple[Any, Tensor, torch.dtype]:
    """The distribution and the value as its density should see them, and the result's type."""
    given = [tensor.dtype for tensor in tensors_of(base) if tensor.is_floating_point()]
    own = given[0] if given else value.dtype if value.is_floating_point() else torch.float32
    if has_formula or _is_torchs(base):
        value = _as_real(value)
        # A formula widens what it must. Torch's own densities need one type throughout.
        wanted = torch.promote_types(own, torch.float32 if has_formula else value.dtype)
        wanted = torch.float64 if torch.float64 in given else wanted
        if any(dtype != wanted for dtype in given):
            base = with_parameters(base, lambda tensor: tensor.to(wanted))
        value = value.to(torch.promote_types(wanted, value.dtype))
        return base, value, wanted
    if _counts(base):
        return with_parameters(base, widen), widen(value), torch.promote_types(own, torch.float32)
    value = value if value.is_floating_point() else value.to(own)
    return base, value, torch.promote_types(torch.promote_types(own, value.dtype), torch.float32)


def _counts(base: td.Distribution) -> bool:
    """Whether a family that we do not know gives single counts, which may be large."""
    region: Any = bounded_support(base)
    labels = isinstance(base, td.Categorical) or region is constraints.boolean
    return region is not None and region.is_discrete and not base.event_shape and not labels


def _nan_if_invalid(base: td.Distribution, terms: Tensor, *, nan_too: bool = False) -> Tensor:
    flags = invalid(base, nan_too=nan_too)
    return terms if flags is None else terms.where(~flags, math.nan)
