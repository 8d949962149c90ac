"""A prior and a likelihood in factors, evaluated for a cloud of particles."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import Tree, choose, tree_map
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.inference.static.space import ResolvedSpace

_MOST_TRIES = 200
_TOLERATED_EDGE = 0.01


class Cloud(NamedTuple):
    """What each particle carries. Every leaf begins with `[runs, N]`."""

    position: Tensor  # unconstrained
    theta: Tensor
    log_prior: Tensor  # of the position
    past: Tensor  # the log of the factors that are wholly taken in
    fresh: Tensor  # the log of the current factor
    memory: Tree  # what the next factor needs

    def log_target(self, temperature: float) -> Tensor:
        """`[runs, N]`, with the current factor raised to `temperature`."""
        return self.log_prior + self.past + temperature * self.fresh


class StaticModel:
    """p(θ) Πₖ Lₖ(θ), and the factor that a sampler has reached.

    The likelihood only ever sees `[K, P]` values strictly inside the prior's support.
    """

    #: Whether the factors are random estimates.
    is_noisy = False
    #: Whether the current factor is part of the likelihood, and so of the evidence.
    counts = True

    def __init__(self, prior: Distribution, num_factors: int = 1) -> None:
        self.space = ResolvedSpace(prior)
        self.num_factors = num_factors
        self.factor = 0
        self.num_faults = 0
        self._stand_in: Tensor | None = None

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tree]:
        """`past`, `fresh` and `memory` for θ `[K, P]`, from scratch."""
        raise NotImplementedError

    def next_terms(self, theta: Tensor, past: Tensor, memory: Tree) -> tuple[Tensor, Tree]:
        """Go on to the next factor, and give its `fresh` and `memory`."""
        raise NotImplementedError

    def review(self, cloud: Cloud, temperature: float) -> None:
        """Look at the particles after they have moved."""

    def evaluate(self, position: Tensor, *, strict: bool = False) -> Cloud:
        """The cloud at `position [runs, N, Q]`.

        A likelihood of NaN raises if `strict`. Otherwise it is counted and has no mass, since a
        proposal may lie so far out that sound code overflows.
        """
        theta, log_prior = self.space.locate(position.flatten(0, 1))
        inside = log_prior > -math.inf
        theta = theta.where(inside[:, None], self._point_inside(theta, inside))
        past, fresh, memory = self.terms(theta)
        past, fresh = widen(past), widen(fresh)
        sound = self._is_sound(past + fresh, theta, inside, strict)
        past, fresh = past.where(sound, -math.inf), fresh.where(sound, -math.inf)
        flat = Cloud(position.flatten(0, 1), theta, log_prior, past, fresh, memory)
        return tree_map(lambda leaf: leaf.unflatten(0, position.shape[:2]), flat)

    def advance(self, cloud: Cloud) -> Cloud:
        """The same particles, with the next factor as the current one."""
        flat = tree_map(lambda leaf: leaf.flatten(0, 1), cloud)
        past = flat.past + flat.fresh
        fresh, memory = self.next_terms(flat.theta, past, flat.memory)
        sound = self._is_sound(fresh, flat.theta, past > -math.inf, strict=True)
        flat = flat._replace(past=past, fresh=widen(fresh).where(sound, -math.inf), memory=memory)
        return tree_map(lambda leaf: leaf.unflatten(0, cloud.past.shape), flat)

    def start(self, shape: tuple[int, int]) -> tuple[Cloud, Tensor]:
        """Prior draws, with log weights that are proper for the prior where the likelihood lives.

        If that is a small region, each particle tries many draws, keeps one that hits it, and
        weighs the share that did.
        """
        trial = self._draw(shape)
        self._check_edges(trial)
        hits = float((trial.fresh > -math.inf).float().mean())
        tries = 1 if hits > 0.5 else math.ceil(2 / max(hits, 2 / _MOST_TRIES))
        cloud = self._draw(shape)
        count = (cloud.fresh > -math.inf).long()
        for _ in range(tries - 1):
            other = self._draw(shape)
            cloud = choose(count > 0, cloud, other)
            count += other.fresh > -math.inf
        cloud = cloud._replace(position=cloud.position.nan_to_num(0, 0, 0))
        return cloud, (count.to(cloud.fresh.dtype) / tries).log()

    def _draw(self, shape: tuple[int, int]) -> Cloud:
        return self.evaluate(self.space.draw(math.prod(shape)).unflatten(0, shape), strict=True)

    def _point_inside(self, theta: Tensor, inside: Tensor) -> Tensor:
        """A θ to evaluate in place of those outside, which keeps the batch's shape fixed."""
        if self._stand_in is None:
            if not inside.any():
                theta, log_prior = self.space.locate(self.space.draw(1000))
                inside = log_prior > -math.inf
            if not inside.any():
                raise ValueError(
                    f"The prior gives its own draws no finite density in {theta.dtype}. "
                    f"Check its parameters, and that it is continuous."
                )
            self._stand_in = theta[inside][0].detach()
        return self._stand_in

    def _is_sound(self, values: Tensor, theta: Tensor, wanted: Tensor, strict: bool) -> Tensor:
        faulty = wanted & ~(values < math.inf)
        if strict and faulty.any():
            place = f" of observation {self.factor}" if self.num_factors > 1 else ""
            raise NumericalError(
                f"The log likelihood{place} is {values[faulty][0].item()} at θ = "
                f"{theta[faulty][0].tolist()}, which the prior allows. Narrow the prior, or "
                f"return -inf where θ is impossible."
            )
        self.num_faults += int(faulty.sum())
        return wanted & ~faulty

    def _check_edges(self, draws: Cloud) -> None:
        lost = draws.log_prior == -math.inf
        if lost.sum() > 1 + _TOLERATED_EDGE * lost.numel():
            warnings.warn(
                f"{lost.float().mean():.0%} of the prior's draws lie closer to the edge of its "
                f"support than {self.space.dtype} resolves, and are left out. The results hold if "
                f"the posterior has no mass there; otherwise use a less extreme prior.",
                stacklevel=1,
            )


class WholeLikelihood(StaticModel):
    """The likelihood as one factor."""

    def __init__(self, prior: Distribution, log_likelihood: Callable[[Tensor], Tensor]) -> None:
        super().__init__(prior)
        self.log_likelihood = log_likelihood

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, None]:
        fresh = _checked(self.log_likelihood(theta), theta)
        return torch.zeros_like(fresh), fresh, None


class RowLikelihoods(StaticModel):
    """One factor for each row of the data."""

    def __init__(
        self, prior: Distribution, log_likelihood: Callable[[Tensor, Tensor], Tensor], data: Tensor
    ) -> None:
        if not isinstance(data, Tensor) or not data.dim() or not len(data):
            raise ValueError("data must be a tensor with one row for each observation.")
        super().__init__(prior, len(data))
        self.log_likelihood, self.data = log_likelihood, data

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, None]:
        fresh = self._rows(theta, self.factor, self.factor + 1)
        past = self._rows(theta, 0, self.factor) if self.factor else torch.zeros_like(fresh)
        return past, fresh, None

    def next_terms(self, theta: Tensor, past: Tensor, memory: None) -> tuple[Tensor, None]:
        self.factor += 1
        return self._rows(theta, self.factor, self.factor + 1), None

    def _rows(self, theta: Tensor, start: int, stop: int) -> Tensor:
        return _checked(self.log_likelihood(theta, self.data[start:stop]), theta)


def _checked(values: Tensor, theta: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(f"log_likelihood must return a tensor, not a {type(values).__name__}.")
    if values.shape != theta.shape[:1]:
        raise ValueError(
            f"log_likelihood turned θ of shape {tuple(theta.shape)} into {tuple(values.shape)}, "
            f"but it must give one number for each θ. Sum over the observations only."
        )
    if theta.requires_grad and not values.requires_grad:
        raise ValueError("This move needs a log_likelihood that torch can differentiate.")
    return values
