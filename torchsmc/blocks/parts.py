"""Shows a state of named parts to proposals and twists as one vector.

The parts lie side by side in the order of their names, each flattened. A guide moves those that it
can. It takes the others, and point masses, to lie at their centres, and leaves them to the model.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.blocks import gaussians
from torchsmc.blocks.networks import flatten_features
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import into_support
from torchsmc.core.distributions.laws import Joint, Law, by_name, with_parts
from torchsmc.core.distributions.support import is_discrete, unwrap
from torchsmc.core.filtering.parts import Proposal
from torchsmc.core.filtering.potential import LogPotential
from torchsmc.core.interface.step import Step


class Parts:
    """The parts of `prior`, and which of them `owner` `can` guide.

    A lone distribution always counts as guided, so that the owner says why it does not suit.
    """

    def __init__(
        self, prior: Law, past: Tree, step: Step, owner: object, can: Callable[[Any], bool]
    ) -> None:
        self.prior, self.step, self.owner = prior, step, owner
        self.plain = isinstance(prior, td.Distribution)
        self.all = [part for (part,) in by_name(prior)]
        self.sizes = [size_of(part) for part in self.all]
        random = [part for part in self.all if isinstance(part, td.Distribution)]
        self.chosen = [isinstance(p, td.Distribution) and (self.plain or can(p)) for p in self.all]
        self.guided = self._picked(self.all)
        # One scalar or vector keeps its own shape, and needs no `Joint`.
        self.lone = self.plain or (len(self.guided) == 1 and len(self.guided[0].event_shape) < 2)
        total = sum(self._picked(self.sizes))
        self.shape = self.guided[0].event_shape if self.lone else torch.Size([total])
        # A first step may well have nothing to guide.
        if random and not self.guided and past is not None:
            families = sorted({type(unwrap(part)).__name__ for part in random})
            raise TypeError(
                f"{type(owner).__name__} can guide none of the state's parts, whose families are "
                f"{families}. NestedProposal takes any."
            )

    @functools.cached_property
    def centres(self) -> list[Tensor]:
        """A likely value `[B, N, *]` of each part."""
        return [centre_of(part, self.step) for part in self.all]

    def each(self, values: Tensor, axis: int = -1) -> list[Tensor]:
        """The guided parts' slices of `values`, whose `axis` runs over the whole state."""
        return [values] if self.plain else self._picked(values.split(self.sizes, axis))

    def pick(self, values: Tensor, axis: int = -1) -> Tensor:
        """Those slices, joined again."""
        return values if all(self.chosen) else torch.cat(self.each(values, axis), axis)

    def padded(self, values: Tensor) -> Tensor:
        """What `pick` undoes: `[*, whole state]`, zero for the parts that are not guided."""
        zeros = [values.new_zeros(*values.shape[:-1], size) for size in self.sizes]
        return torch.cat(self._merged(values.split(self._picked(self.sizes), -1), zeros), -1)

    def replaced(self, guided: Iterable[Any], others: Sequence[Any] | None = None) -> Law:
        """The prior, or `others` in its structure, with these in place of the guided parts."""
        return with_parts(self.prior, self._merged(guided, self.all if others is None else others))

    def joint(self, vector: td.Distribution) -> Law:
        """The state's law, given that of the guided parts side by side, in the shape `shape`."""
        if self.lone:
            return self.replaced([vector])
        return Joint(vector, self.replaced(part.event_shape for part in self.guided))

    def gaussian(self) -> td.Distribution:
        """One Gaussian over the whole state, in which only the guided parts have noise."""
        if self.plain:
            gaussians.require_gaussian(self.prior, "prior", self.owner)
            return self.prior  # type: ignore[no-any-return]
        return joined(self._merged(self.guided, self.centres), self.step)

    def from_gaussian(self, whole: Any) -> Law:
        """The state's law, given what has become of `gaussian`."""
        if self.plain:
            return whole
        if gaussians.is_diagonal(whole):
            rows = self.each(whole.mean), self.each(gaussians.gaussian_scale(whole)), self.guided
            return self.replaced(
                gaussians.diagonal_gaussian(mean, scale, part.event_shape)
                for mean, scale, part in zip(*rows, strict=True)
            )
        mean, root = self.pick(whole.mean), self.pick(self.pick(gaussians.gaussian_root(whole)), -2)
        return self.joint(gaussians.joint_gaussian(mean, root, self.shape))

    def vector(self, x: Tree) -> Tensor:
        """`[B, N, D]`: the states `x` as `gaussian` would have them."""
        values = [value for _, value in by_name(self.prior, x)]
        values = values if self.plain else self._merged(self._picked(values), self.centres)
        return flatten_features(values, self.step.dtype)

    def _picked(self, values: Sequence[Any]) -> list[Any]:
        return [value for value, chosen in zip(values, self.chosen, strict=True) if chosen]

    def _merged(self, guided: Iterable[Any], others: Sequence[Any]) -> list[Any]:
        left = iter(guided)
        return [
            next(left) if own else other for own, other in zip(self.chosen, others, strict=True)
        ]


class PartsProposal(Proposal):
    """A proposal that `_guide`s those parts of a state that `_suits` it."""

    def forward(self, prior: Law, past: Tree, step: Step) -> Law:
        parts = Parts(prior, past, step, self, self._suits)
        return self._guide(parts, past, step) if parts.guided else prior

    def _suits(self, part: td.Distribution) -> bool:
        return gaussians.is_gaussian(part)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        raise NotImplementedError


def size_of(part: td.Distribution | Tensor) -> int:
    """The numbers in one value of a part."""
    return math.prod(part.shape[2:] if isinstance(part, Tensor) else part.event_shape)


def check_state_dim(prior: Law, state_dim: int, owner: str) -> None:
    """Raise unless one state holds `state_dim` numbers, in all its parts."""
    if (found := sum(size_of(part) for (part,) in by_name(prior))) != state_dim:
        raise ValueError(
            f"{owner} was built with state_dim={state_dim}, but a state holds {found} numbers."
        )


def centre_of(part: td.Distribution | Tensor, step: Step) -> Tensor:
    """`[B, N, *]`: a `likely_value`, or else any value that has mass."""
    if isinstance(part, Tensor):
        return part
    if (value := likely_value(part, step)) is not None:
        return value
    return into_support(part, step.t.new_zeros(*step.shape, *part.event_shape, dtype=step.dtype))


def likely_value(distribution: td.Distribution, step: Step) -> Tensor | None:
    """`[B, N, *]`: the mean, or the mode where that is no value; None if it tells neither."""
    base = unwrap(distribution)
    try:
        if isinstance(base, td.Bernoulli):  # whose `mode` is NaN at even odds
            x = (base.probs > 0.5).to(step.dtype)
        elif is_discrete(base) or isinstance(base, td.Cauchy | td.StudentT):
            x = distribution.mode
        else:
            x = distribution.mean
    except NotImplementedError:
        return None
    x = x.to(step.t.device, step.dtype if x.is_floating_point() else None)
    return x.expand(*step.shape, *distribution.event_shape)


def joined(parts: Sequence[Any], step: Step) -> td.Distribution:
    """Independent Gaussians, and values `[B, N, *]` as Gaussians without noise, as one vector."""
    centres = [centre_of(part, step) for part in parts]
    mean = flatten_features(centres, step.dtype)
    roots = [
        mean.new_zeros(size_of(part), size_of(part))
        if isinstance(part, Tensor)
        else gaussians.gaussian_root(part).to(mean)
        for part in parts
    ]
    root = gaussians.block_diagonal(roots)
    if all(isinstance(part, Tensor) or gaussians.is_diagonal(part) for part in parts):
        return gaussians.diagonal_gaussian(mean, root.diagonal(dim1=-2, dim2=-1), mean.shape[-1:])
    return gaussians.joint_gaussian(mean, root, mean.shape[-1:])


def emitted(likelihood: Law, step: Step, owner: object) -> list[tuple[Any, ...]]:
    """Each distribution of the emission, with its `y` and `mask`. A potential is left out."""
    law = likelihood.emission if isinstance(likelihood, LogPotential) else likelihood
    if law is None:
        raise TypeError(
            f"{type(owner).__name__} needs the mean of an emission, but "
            f"{type(step.model).__name__} has only a log_potential. Use LaplaceProposal, "
            f"NestedProposal or a learned proposal."
        )
    return by_name(law, step.y, step.mask)
