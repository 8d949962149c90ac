"""Coordinates in which any continuous prior is roughly a standard normal."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from torchsmc.blocks import gaussians
from torchsmc.blocks.copies import copied, merge, split
from torchsmc.blocks.moments import (
    has_location,
    is_angle,
    is_correlated,
    location,
    root_covariance,
    spread,
)
from torchsmc.blocks.parts import Parts, PartsProposal
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.gaussian import times
from torchsmc.core.distributions.laws import Law
from torchsmc.core.distributions.noiseless import noiseless, thickness
from torchsmc.core.distributions.support import bounded_support, sum_last, unwrap
from torchsmc.core.filtering.model_calls import likelihood_of, log_likelihood
from torchsmc.core.interface.step import Step


class FrameProposal(PartsProposal):
    """A proposal for the parts whose entries each range over an interval."""

    def _suits(self, part: td.Distribution) -> bool:
        return _obstacle(part) is None and has_location(part)


class Frame:
    """Writes the guided parts of a state as x = onto(μ + L z), for z `[..., B, N, D]`.

    μ and L are the prior's mean and the root of its covariance. `onto` maps the reals onto each
    entry's range if that is bounded; μ and L are then carried over by the delta method.
    An owner that uses only `gaussian` can take `angles`.
    """

    def __init__(self, parts: Parts, past: Tree, *, angles: bool = False) -> None:
        self.parts, self.past, self.step = parts, past, parts.step
        self.others = None if all(parts.chosen) else parts.centres
        self.angle = angles and parts.plain and is_angle(parts.prior)
        ontos = [None if self.angle else _onto_support(part, parts.owner) for part in parts.guided]
        self.ranges = _Ranges(parts.guided, ontos)
        means, roots = zip(*map(self._moments, parts.guided, ontos), strict=True)
        self.mean, self.root = _joined(means), gaussians.block_diagonal(roots)
        self.size = self.mean.shape[-1]
        self.shape = parts.shape
        onto = ontos[0] if parts.lone or all(o is None for o in ontos) else self.ranges
        self.onto = [] if onto is None else [onto]

    def origin(self) -> Tensor:
        """z = 0, as one trial `[1, B, N, D]`."""
        return self.mean.new_zeros(1, *self.mean.shape)

    def likelihood(self, z: Tensor) -> tuple[Law, Step]:
        """The model's likelihood at the trials `z [K, B, N, D]`, and its step of K·N particles."""
        # A trial may lie where the model is not finite; only real particles count as its fault.
        (past, others), step = copied(
            (self.past, self.others), self.step.changed(audited=None), len(z)
        )
        guided = [merge(x) for x in self.ranges.values(self._free(z))]
        return likelihood_of(self.parts.replaced(guided, others), past, step), step

    def log_target(self, z: Tensor) -> Tensor:
        """`[K, B, N]`: the log density of z under prior × likelihood, up to a constant."""
        likelihood, step = self.likelihood(z)
        total = split(log_likelihood(likelihood, step).expand(step.shape), len(z))
        free = self._free(z)
        rows = self.parts.guided, self.ranges.values(free), z.split(self.ranges.sizes, -1)
        for prior, x, own in zip(*rows, strict=True):
            # A Gaussian is standard in z, even if it has no density in x.
            is_standard = noiseless(prior) is not None
            total = total + (own.square().sum(-1) / -2 if is_standard else log_density(prior, x))
        return total + self.ranges.log_volume(free)

    def gaussian(self, mean: Tensor, root: Tensor) -> Law:
        """The law of the state when z is Gaussian, with a lower triangular `root`."""
        with _full_precision(mean):
            own = self._thick_root()
            mean, root = self.mean + times(own, self._place(mean)), own @ self._place(root)
        if self.angle:
            variance = root.square().sum(-1)
            loc, variance = (v.reshape(v.shape[:-1] + self.shape) for v in (mean, variance))
            return td.Independent(td.VonMises(loc, 1 / variance), len(self.shape))
        normal = gaussians.joint_gaussian(mean, root, self.shape)
        return self.parts.joint(
            td.TransformedDistribution(normal, self.onto) if self.onto else normal
        )

    def distribution(self, base: td.Distribution, *first: td.Transform) -> Law:
        """The law of the state when z is a draw from `base`, mapped by `first`."""
        maps, root = list(first), self._thick_root()
        if any(map(is_correlated, self.parts.guided)):
            maps.append(_TriangularAffine(self.mean, root))
        else:
            maps.append(td.AffineTransform(self.mean, root.diagonal(dim1=-2, dim2=-1), 1))
        if len(self.shape) != 1:
            maps.append(td.ReshapeTransform(torch.Size([self.size]), self.shape))
        return self.parts.joint(td.TransformedDistribution(base, maps + self.onto))

    def _moments(self, prior: td.Distribution, onto: td.Transform | None) -> tuple[Tensor, Tensor]:
        mean = self._place(location(prior, "prior", self.parts.owner))
        if onto is None:
            root = self._place(root_covariance(prior))
        else:
            free = onto.inv(mean)
            scale = self._place(spread(prior)) / onto.log_abs_det_jacobian(free, mean).exp()
            # Heavy tails may leave the prior without moments.
            median = onto.inv(self._place(_median(prior, mean))).nan_to_num(0, 0, 0)
            mean, scale = free.where(free.isfinite(), median), scale.where(scale.isfinite(), 1)
            root = gaussians.flat(scale, prior).diag_embed()
        return gaussians.flat(mean, prior).expand(*self.step.shape, -1), root

    def _thick_root(self) -> Tensor:
        """L, with the scale that the layer lends entries without noise. It pins them afterwards."""
        lent = [
            self.mean.new_zeros(size)
            if noiseless(prior) is None
            else gaussians.flat(self._place(thickness(prior)), prior)
            for prior, size in zip(self.parts.guided, self.ranges.sizes, strict=True)
        ]
        return (
            self.root + _joined([part.expand(*self.step.shape, -1) for part in lent]).diag_embed()
        )

    def _free(self, z: Tensor) -> Tensor:
        with _full_precision(z):
            return self.mean + times(self.root, z)

    def _place(self, value: Tensor) -> Tensor:
        return value.to(self.step.t.device, self.step.dtype)


class _Ranges(td.Transform):
    """Maps each prior's stretch of a vector by its own transform, if it has one."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, priors: list[td.Distribution], ontos: list[td.Transform | None]) -> None:
        super().__init__()
        self.priors, self.ontos = priors, ontos
        self.sizes = [prior.event_shape.numel() for prior in priors]

    def values(self, free: Tensor) -> list[Tensor]:
        """The value `[*, *event]` of each part."""
        return [part if onto is None else onto(part) for part, onto, _ in self._rows(free)]

    def log_volume(self, free: Tensor) -> Tensor | int:
        """The log determinant of the Jacobian."""
        return sum(
            sum_last(onto.log_abs_det_jacobian(part, onto(part)), len(prior.event_shape))
            for part, onto, prior in self._rows(free)
            if onto is not None
        )

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Any:
        return self.log_volume(x)

    def _call(self, free: Tensor) -> Tensor:
        return _joined(list(map(gaussians.flat, self.values(free), self.priors)))

    def _inverse(self, x: Tensor) -> Tensor:
        free = [part if onto is None else onto.inv(part) for part, onto, _ in self._rows(x)]
        return _joined(list(map(gaussians.flat, free, self.priors)))

    def _rows(self, vector: Tensor) -> list[tuple[Tensor, Any, td.Distribution]]:
        rows = zip(vector.split(self.sizes, -1), self.ontos, self.priors, strict=True)
        return [(v.reshape(v.shape[:-1] + p.event_shape), onto, p) for v, onto, p in rows]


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


def _joined(vectors: Sequence[Tensor]) -> Tensor:
    return vectors[0] if len(vectors) == 1 else torch.cat(list(vectors), -1)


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
    if obstacle := _obstacle(prior):
        raise TypeError(f"{type(owner).__name__} needs {obstacle}")
    support = _range_of_entries(prior)
    return None if support is None else td.biject_to(support)


def _obstacle(prior: td.Distribution) -> str | None:
    """What the prior lacks, in the words of an error."""
    family, support = unwrap(prior), _range_of_entries(prior)
    if support is not None and support.is_discrete:
        return (
            f"a continuous state, but the model's prior is a {type(family).__name__}. Use "
            f"CategoricalProposal or NestedProposal."
        )
    # An angle declares the reals as its support, but has a density only on the circle.
    if isinstance(family, td.VonMises) or (
        support is not None and (support.event_dim or isinstance(family, td.MixtureSameFamily))
    ):
        return (
            f"each entry of the state to range over an interval, which it cannot tell of a "
            f"{type(family).__name__}. Use NestedProposal."
        )
    return None


def _range_of_entries(prior: td.Distribution) -> Any:
    support = bounded_support(prior)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support
