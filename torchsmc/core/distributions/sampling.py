"""Draws from `torch.distributions` as functions of the sweep's noise.

The families listed here become pure functions of normals and uniforms. Any other distribution
draws from torch's global generator through its own `rsample` or `sample`.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.base.noise import Noise
from torchsmc.core.distributions.gaussian import times


class SelfDrawing(td.Distribution):
    """A family of the library's own, which knows how to draw from the sweep's noise."""

    def draw(self, shape: tuple[int, ...], noise: Noise) -> Tensor:
        """A sample `[*shape, *event_shape]`."""
        raise NotImplementedError


def draw(distribution: td.Distribution, batch_shape: tuple[int, ...], noise: Noise) -> Tensor:
    """A sample `[*batch_shape, *event_shape]`, differentiable where the family has `rsample`."""
    if isinstance(distribution, SelfDrawing):
        return distribution.draw(batch_shape, noise)
    family = type(distribution)
    # Looking up the method rather than the class respects a subclass's own sampler.
    sampler = _SAMPLERS.get(family.rsample if distribution.has_rsample else family.sample)
    if sampler is not None:
        sample = sampler(distribution, batch_shape, noise)
        return sample if distribution.has_rsample else sample.detach()
    missing_axes = len(batch_shape) - len(distribution.batch_shape)
    sample_shape = torch.Size(batch_shape[:missing_axes])
    if distribution.batch_shape != batch_shape[missing_axes:]:
        distribution = distribution.expand(torch.Size(batch_shape[missing_axes:]))
    if distribution.has_rsample:
        return distribution.rsample(sample_shape)
    return distribution.sample(sample_shape)


def _normal(normal: td.Normal, shape: tuple[int, ...], noise: Noise) -> Tensor:
    return torch.addcmul(normal.loc, normal.scale, noise.normal(shape))


def _multivariate_normal(
    normal: td.MultivariateNormal, shape: tuple[int, ...], noise: Noise
) -> Tensor:
    standard = noise.normal((*shape, *normal.event_shape))
    root = unexpand(normal.scale_tril, keep=2).to(standard)
    return normal.loc.to(standard.device) + times(root, standard)


def _student_t(student: td.StudentT, shape: tuple[int, ...], noise: Noise) -> Tensor:
    """Bailey's polar form, which needs no rejection and is differentiable in the tail weight."""
    uniform, angle = noise.uniform(shape), 2 * math.pi * noise.uniform(shape)
    exponential = -torch.log1p(-uniform).clamp(max=-torch.finfo(uniform.dtype).eps)
    radius = (student.df * torch.expm1(2 * exponential / student.df)).sqrt()
    return student.loc + student.scale * radius * angle.cos()


def _categorical(categorical: td.Categorical, shape: tuple[int, ...], noise: Noise) -> Tensor:
    cdf = categorical.probs.detach().cumsum(-1)
    uniform = noise.uniform((*shape, 1))
    cdf = cdf.to(uniform.device)
    return (cdf <= below_total(uniform, cdf[..., -1:])).sum(-1)


def _one_hot(one_hot: td.OneHotCategorical, shape: tuple[int, ...], noise: Noise) -> Tensor:
    index = _categorical(td.Categorical(one_hot.probs), shape, noise)
    labels = torch.arange(one_hot.event_shape[0], device=index.device)
    return (index.unsqueeze(-1) == labels).to(one_hot.probs.dtype)


def _bernoulli(bernoulli: td.Bernoulli, shape: tuple[int, ...], noise: Noise) -> Tensor:
    uniform = noise.uniform(shape)
    return (uniform < bernoulli.probs).to(uniform.dtype)


def _independent(independent: td.Independent, shape: tuple[int, ...], noise: Noise) -> Tensor:
    reinterpreted = independent.event_shape[: independent.reinterpreted_batch_ndims]
    return draw(independent.base_dist, (*shape, *reinterpreted), noise)


def _transformed(
    transformed: td.TransformedDistribution, shape: tuple[int, ...], noise: Noise
) -> Tensor:
    base = transformed.base_dist
    value = draw(base, (*shape, *base.batch_shape[len(transformed.batch_shape) :]), noise)
    for transform in transformed.transforms:
        value = transform(value)
    return value


def _mixture(mixture: td.MixtureSameFamily, shape: tuple[int, ...], noise: Noise) -> Tensor:
    components = mixture.component_distribution
    index = draw(mixture.mixture_distribution, shape, noise)
    candidates = draw(components, (*shape, components.batch_shape[-1]), noise)
    index = index.reshape(*shape, *(1,) * (1 + len(mixture.event_shape)))
    index = index.expand(*shape, 1, *mixture.event_shape)
    return candidates.gather(len(shape), index).squeeze(len(shape))


def below_total(fraction: Tensor, total: Tensor) -> Tensor:
    """`fraction * total`, kept strictly under `total` however the product rounds."""
    return torch.minimum(fraction * total, total * (1 - torch.finfo(total.dtype).eps))


def unexpand(tensor: Tensor, *, keep: int = 0) -> Tensor:
    """Shrink to size one each broadcast axis, other than the last `keep`."""
    for axis in range(tensor.dim() - keep):
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


_SAMPLERS: dict[Any, Callable[[Any, tuple[int, ...], Noise], Tensor]] = {
    td.Normal.rsample: _normal,
    td.MultivariateNormal.rsample: _multivariate_normal,
    td.StudentT.rsample: _student_t,
    td.Categorical.sample: _categorical,
    td.OneHotCategorical.sample: _one_hot,
    td.Bernoulli.sample: _bernoulli,
    td.Independent.rsample: _independent,
    td.Independent.sample: _independent,
    td.TransformedDistribution.rsample: _transformed,
    td.TransformedDistribution.sample: _transformed,
    td.MixtureSameFamily.sample: _mixture,
}
