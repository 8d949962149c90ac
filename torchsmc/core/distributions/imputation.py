"""Draws of the missing entries of an observation, given its observed ones."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.base.noise import Noise
from torchsmc.core.base.precision import full_precision
from torchsmc.core.base.tree import align
from torchsmc.core.distributions.densities import component_terms, has_marginals, is_joint_normal
from torchsmc.core.distributions.gaussian import ObservedGaussian, times
from torchsmc.core.distributions.parameters import behaves_as, unexpand
from torchsmc.core.distributions.sampling import draw
from torchsmc.core.distributions.support import is_discrete, unwrap


def impute(
    distribution: td.Distribution,
    value: Tensor,
    observed: Tensor,
    batch_shape: tuple[int, ...],
    noise: Noise,
) -> Tensor:
    """`value`, with its missing entries drawn. Integers stay so under a discrete family."""
    base: Any = unwrap(distribution)
    independent_axes = len(distribution.event_shape) - len(base.event_shape)
    shape = (*batch_shape, *distribution.event_shape[:independent_axes])
    if behaves_as(base, td.MixtureSameFamily):
        sample = _from_mixture(base, value, observed, shape, noise)
    elif behaves_as(base, td.TransformedDistribution) and base.event_shape and has_marginals(base):
        whole, inner = td.ComposeTransform(base.transforms), base.base_dist
        before = whole.inv(value.where(observed, draw(base, shape, noise).detach()))
        entries = base.event_shape[: len(base.event_shape) - len(inner.event_shape)]
        sample = whole(impute(inner, before, observed, (*shape, *entries), noise))
    else:
        sample = draw(distribution, batch_shape, noise)
    if is_joint_normal(base):
        # Matheron's rule turns a joint draw into a conditional one.
        with full_precision(value):
            root = unexpand(base.scale_tril, keep=2).to(sample.dtype)
            gaussian = ObservedGaussian(observed, root=root)
            gain = root @ (gaussian.whitening @ root).mT
            sample = sample + times(gain, gaussian.whiten(value.to(sample.dtype) - sample))
    if value.is_floating_point() or not sample.is_floating_point() or is_discrete(base):
        sample = sample.to(value.dtype)
    return value.to(sample.dtype).where(observed, sample)


def _from_mixture(
    mixture: Any, value: Tensor, observed: Tensor, shape: tuple[int, ...], noise: Noise
) -> Tensor:
    axis, components = len(shape), mixture.component_distribution
    terms = component_terms(mixture, value, observed).clamp(min=torch.finfo(torch.float32).min)
    index = draw(td.Categorical(logits=terms), shape, noise).unsqueeze(axis)
    stacked = value.unsqueeze(axis), observed.unsqueeze(axis)
    candidates = impute(components, *stacked, (*shape, components.batch_shape[-1]), noise)
    return candidates.take_along_dim(align(index, candidates), axis).squeeze(axis).detach()
