"""Coordinates in which any continuous prior is roughly a standard normal."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from torchsmc.blocks import gaussians
from torchsmc.blocks.copies import copied, merge, split
from torchsmc.blocks.moments import is_angle, is_correlated, location, root_covariance, spread
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.gaussian import times
from torchsmc.core.distributions.support import bounded_support, sum_last, unwrap
from torchsmc.core.filtering.model_calls import likelihood_of, log_likelihood
from torchsmc.core.interface.step import Step


class Frame:
    """Writes a state as x = onto(μ + L z), for z `[..., B, N, D]`.

    μ and L are the prior's mean and the root of its covariance. `onto` maps the reals onto each
    entry's range if that is bounded; μ and L are then carried over by the delta method.
    An owner that uses only `gaussian` can take `angles`.
    """

    def __init__(
        self, prior: td.Distribution, past: Tree, step: Step, owner: object, *, angles: bool = False
    ) -> None:
        self.prior, self.past, self.step = prior, past, step
        self.size = prior.event_shape.numel()
        self.onto = None if angles and is_angle(prior) else _onto_support(prior, owner)
        mean = self._place(location(prior, "prior", owner))
        if self.onto is None:
            self.root = self._place(root_covariance(prior))
        else:
            free = self.onto.inv(mean)
            scale = self._place(spread(prior)) / self.onto.log_abs_det_jacobian(free, mean).exp()
            # Heavy tails may leave the prior without moments.
            median = self.onto.inv(self._place(_median(prior, mean))).nan_to_num(0, 0, 0)
            mean, scale = free.where(free.isfinite(), median), scale.where(scale.isfinite(), 1)
            self.root = gaussians.flat(scale, prior).diag_embed()
        self.mean = gaussians.flat(mean, prior).expand(*step.shape, -1)

    def origin(self) -> Tensor:
        """z = 0, as one trial `[1, B, N, D]`."""
        return self.mean.new_zeros(1, *self.mean.shape)

    def likelihood(self, z: Tensor) -> tuple[td.Distribution, Step]:
        """The model's likelihood at the trials `z [K, B, N, D]`, and its step of K·N particles."""
        # A trial may lie where the model is not finite; only real particles count as its fault.
        past, step = copied(self.past, self.step.changed(audited=None), len(z))
        free = self._free(z)
        return likelihood_of(
            merge(free if self.onto is None else self.onto(free)), past, step
        ), step

    def log_target(self, z: Tensor) -> Tensor:
        """`[K, B, N]`: the log density of z under prior × likelihood, up to a constant."""
        likelihood, step = self.likelihood(z)
        log_fit = split(log_likelihood(likelihood, step).expand(step.shape), len(z))
        free = self._free(z)
        if self.onto is None:
            return log_density(self.prior, free) + log_fit
        x = self.onto(free)
        log_volume = sum_last(self.onto.log_abs_det_jacobian(free, x), len(self.prior.event_shape))
        return log_density(self.prior, x) + log_volume + log_fit

    def gaussian(self, mean: Tensor, root: Tensor) -> td.Distribution:
        """The distribution of x when z is Gaussian, with a lower triangular `root`."""
        with _full_precision(mean):
            mean = self.mean + times(self.root, self._place(mean))
            root = self.root @ self._place(root)
        if is_angle(self.prior):
            shape = self.prior.event_shape
            loc, variance = (v.reshape(v.shape[:-1] + shape) for v in (mean, root.square().sum(-1)))
            return td.Independent(td.VonMises(loc, 1 / variance), len(shape))
        normal = gaussians.joint_gaussian(mean, root, self.prior.event_shape)
        return normal if self.onto is None else td.TransformedDistribution(normal, self.onto)

    def distribution(self, base: td.Distribution, *first: td.Transform) -> td.Distribution:
        """The distribution of x when z is a draw from `base`, mapped by `first`."""
        maps = list(first)
        if is_correlated(self.prior):
            maps.append(_TriangularAffine(self.mean, self.root))
        else:
            maps.append(td.AffineTransform(self.mean, self.root.diagonal(dim1=-2, dim2=-1), 1))
        if len(self.prior.event_shape) != 1:
            maps.append(td.ReshapeTransform(torch.Size([self.size]), self.prior.event_shape))
        return td.TransformedDistribution(base, maps if self.onto is None else [*maps, self.onto])

    def _free(self, z: Tensor) -> Tensor:
        with _full_precision(z):
            return (self.mean + times(self.root, z)).reshape(z.shape[:-1] + self.prior.event_shape)

    def _place(self, value: Tensor) -> Tensor:
        return value.to(self.step.t.device, self.step.dtype)


class _TriangularAffine(td.Transform):
    """z ↦ mean + root · z."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, mean: Tensor, root: Tensor) -> None:
        super().__init__()
        self.mean, self.root = mean, root

    def _call(self, z: Tensor) -> Tensor:
        with _full_precision(z):
            return self.mean + times(self.root, z)

    def _inverse(self, x: Tensor) -> Tensor:
        offset = (x - self.mean).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.root, offset, upper=False).squeeze(-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1).expand(y.shape[:-1])


def _median(prior: td.Distribution, like: Tensor) -> Tensor:
    """Each entry's median, which has the state's units; NaN if the family does not tell."""
    try:
        return unwrap(prior).icdf(torch.full_like(like, 0.5)).detach()
    except NotImplementedError:
        return torch.full_like(like, torch.nan)


def _full_precision(like: Tensor) -> torch.autocast:
    """Autocast is for networks; states and Cholesky factors must keep their own dtype."""
    return torch.autocast(like.device.type, enabled=False)


def _onto_support(prior: td.Distribution, owner: object) -> td.Transform | None:
    """The map from the reals onto the range of each entry, or None if it is unbounded."""
    family = unwrap(prior)
    support: Any = bounded_support(prior)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is not None and support.is_discrete:
        raise TypeError(
            f"{type(owner).__name__} needs a continuous state, but the model's prior is a "
            f"{type(family).__name__}. Use CategoricalProposal or NestedProposal."
        )
    # An angle declares the reals as its support, but has a density only on the circle.
    unusual = isinstance(family, td.VonMises) or (
        support is not None and (support.event_dim or isinstance(family, td.MixtureSameFamily))
    )
    if unusual:
        raise TypeError(
            f"{type(owner).__name__} needs each entry of the state to range over an interval, "
            f"which it cannot tell of a {type(family).__name__}. Use NestedProposal."
        )
    return None if support is None else td.biject_to(support)
