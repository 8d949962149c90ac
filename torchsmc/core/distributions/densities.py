"""Log densities that are exact outside the support and when entries are missing."""

import math

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.base.noise import Noise
from torchsmc.core.base.tree import align
from torchsmc.core.distributions.gaussian import LOG_SQRT_2PI, ObservedGaussian, times
from torchsmc.core.distributions.sampling import draw, unexpand
from torchsmc.core.distributions.support import any_last, outside, point_inside, sum_last, unwrap


def log_density(
    distribution: td.Distribution, value: Tensor, observed: Tensor | None = None
) -> Tensor:
    """The log density of the `observed` entries of `value`; -inf outside the support.

    `observed` has the shape of `value`. An event that is partly observed gives NaN unless the
    family `has_marginals`.
    """
    base = unwrap(distribution)
    independent_axes = len(distribution.event_shape) - len(base.event_shape)
    if type(base) is td.Normal:
        return _normal(base, value, observed, independent_axes)
    if type(base) is td.MixtureSameFamily:
        terms = _mixture(base, value, observed)
    elif observed is not None and _is_joint_normal(base):
        terms = _normal_marginal(base, value, observed)
    else:
        terms = _whole_events(base, value, observed)
    return sum_last(terms, independent_axes)


def has_marginals(distribution: td.Distribution) -> bool:
    """Whether `log_density` can leave out single entries of an event."""
    base = unwrap(distribution)
    if type(base) is td.MixtureSameFamily:
        return has_marginals(base.component_distribution)
    return not base.event_shape or _is_joint_normal(base)


def into_support(distribution: td.Distribution, value: Tensor) -> Tensor:
    """`value`, with each event that has no mass replaced by one that has."""
    base = unwrap(distribution)
    if type(base) is td.MixtureSameFamily:
        first = _first_component(base, value)
        impossible = log_density(base, value) == -math.inf
        return value if first is None else first.where(align(impossible, value), value)
    impossible_or_none = outside(base, value)
    if impossible_or_none is None:
        return value
    return _replace(base, value, impossible_or_none)


def impute(
    distribution: td.Distribution,
    value: Tensor,
    observed: Tensor,
    batch_shape: tuple[int, ...],
    noise: Noise,
) -> Tensor:
    """`value`, with its missing entries drawn given its observed ones."""
    base = unwrap(distribution)
    independent_axes = len(distribution.event_shape) - len(base.event_shape)
    if type(base) is td.MixtureSameFamily:
        shape = (*batch_shape, *distribution.event_shape[:independent_axes])
        return _impute_mixture(base, value, observed, shape, noise)
    sample = draw(distribution, batch_shape, noise)
    if _is_joint_normal(base):
        # Matheron's rule turns a joint draw into a conditional one.
        root = unexpand(base.scale_tril, keep=2)  # type: ignore[attr-defined]
        gaussian = ObservedGaussian(observed, root=root)
        gain = root @ (gaussian.whitening @ root).mT
        sample = sample + times(gain, gaussian.whiten(value - sample))
    return value.to(sample.dtype).where(observed, sample)


def log_sum_exp(values: Tensor, dim: int = -1) -> Tensor:
    """`torch.logsumexp`, with a zero gradient instead of NaN where all values are -inf."""
    empty = (values == -math.inf).all(dim, keepdim=True)
    total = values.masked_fill(empty, 0).logsumexp(dim, keepdim=True)
    return total.masked_fill(empty, -math.inf).squeeze(dim)


def log_mean_exp(values: Tensor) -> Tensor:
    """The log of the mean of exp(`values`) along the first axis."""
    return values.logsumexp(0) - math.log(len(values))


def _is_joint_normal(base: td.Distribution) -> bool:
    return type(base) in (td.MultivariateNormal, td.LowRankMultivariateNormal)


def _normal(normal: td.Normal, value: Tensor, observed: Tensor | None, axes: int) -> Tensor:
    # Half the operations of `Normal.log_prob`, which is most of an eager step.
    standard = (value - normal.loc) / normal.scale
    energy = torch.addcmul(normal.scale.log(), standard, standard, value=0.5)
    if observed is not None:
        return -sum_last((energy + LOG_SQRT_2PI).where(observed, 0), axes)
    size = math.prod(energy.shape[energy.dim() - axes :])
    return torch.rsub(sum_last(energy, axes), -size * LOG_SQRT_2PI)


def _normal_marginal(normal: td.Distribution, value: Tensor, observed: Tensor) -> Tensor:
    gaussian = ObservedGaussian(observed, root=unexpand(normal.scale_tril, keep=2))  # type: ignore[attr-defined]
    return gaussian.log_densities(value - normal.mean).sum(-1)


def _component_terms(
    mixture: td.MixtureSameFamily, value: Tensor, observed: Tensor | None
) -> Tensor:
    axis = -1 - len(mixture.event_shape)
    observed = None if observed is None else observed.unsqueeze(axis)
    components = log_density(mixture.component_distribution, value.unsqueeze(axis), observed)
    return mixture.mixture_distribution.logits + components


def _mixture(mixture: td.MixtureSameFamily, value: Tensor, observed: Tensor | None) -> Tensor:
    return log_sum_exp(_component_terms(mixture, value, observed))


def _first_component(mixture: td.MixtureSameFamily, value: Tensor) -> Tensor | None:
    """`value` moved into the first component's support; None if the components are unbounded."""
    axis = -1 - len(mixture.event_shape)
    stacked = value.unsqueeze(axis)
    moved = into_support(mixture.component_distribution, stacked)
    return None if moved is stacked else moved.select(axis, 0)


def _impute_mixture(
    mixture: td.MixtureSameFamily,
    value: Tensor,
    observed: Tensor,
    shape: tuple[int, ...],
    noise: Noise,
) -> Tensor:
    axis, components = len(shape), mixture.component_distribution
    terms = _component_terms(mixture, value, observed).clamp(min=torch.finfo(torch.float32).min)
    index = draw(td.Categorical(logits=terms), shape, noise).unsqueeze(axis)
    stacked = value.unsqueeze(axis), observed.unsqueeze(axis)
    candidates = impute(components, *stacked, (*shape, components.batch_shape[-1]), noise)
    return candidates.take_along_dim(align(index, candidates), axis).squeeze(axis).detach()


def _replace(base: td.Distribution, value: Tensor, events: Tensor) -> Tensor:
    events = events.reshape(events.shape + (1,) * len(base.event_shape))
    return point_inside(base, value).to(value.dtype).where(events, value)


def _whole_events(base: td.Distribution, value: Tensor, observed: Tensor | None) -> Tensor:
    # Values without mass are swapped out first: `where` over a NaN branch has a NaN gradient.
    axes = len(base.event_shape)
    if observed is not None:
        value = _replace(base, value, any_last(~observed, axes))
    impossible = outside(base, value)
    if impossible is None:
        terms = base.log_prob(value)
    else:
        terms = base.log_prob(_replace(base, value, impossible))
        terms = terms + torch.where(impossible, -math.inf, 0.0).to(terms.dtype)
    if observed is not None:
        if axes:
            terms = terms.masked_fill(any_last(~observed, axes), math.nan)
        terms = terms.where(any_last(observed, axes), 0)
    return terms
