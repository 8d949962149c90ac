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
from torchsmc.inference.common.faults import isolate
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

    def __init__(self, prior: Distribution, num_factors: int = 1) -> None:
        self.space = ResolvedSpace(prior)
        self.num_factors = num_factors
        self.factor = 0
        self.num_faults, self.first_fault = 0, ""
        #: Whether `terms` is being retried after an error, and must not be compiled.
        self.is_eager = False
        self._stand_in: Tensor | None = None
        self._latest: Tree = None

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tree]:
        """`past`, `fresh` and `memory` for θ `[K, P]`, from scratch."""
        raise NotImplementedError

    def next_terms(self, theta: Tensor, past: Tensor, memory: Tree) -> tuple[Tensor, Tensor, Tree]:
        """The same, from the `past` and `memory` that the factors before the current one left."""
        raise NotImplementedError

    def review(self, cloud: Cloud, temperature: float) -> None:
        """Look at the particles after they have moved."""

    def evaluate(self, position: Tensor, *, strict: bool = False) -> Cloud:
        """The cloud at `position [runs, N, Q]`.

        A θ at which the likelihood raises or is NaN is counted and has no mass, since it may lie
        so far out that sound code overflows. If `strict`, it is an error that all of them do.
        """
        theta, log_prior = self.space.locate(position.flatten(0, 1))
        inside = log_prior > -math.inf
        theta = theta.where(inside[:, None], self._point_inside(theta, inside))
        past, fresh, memory = self._sound_terms(self.terms, (theta,), inside, strict)
        flat = Cloud(position.flatten(0, 1), theta, log_prior, past, fresh, memory)
        return tree_map(lambda leaf: leaf.unflatten(0, position.shape[:2]), flat)

    def advance(self, cloud: Cloud) -> Cloud:
        """The same particles, with the next factor as the current one."""
        flat = tree_map(lambda leaf: leaf.flatten(0, 1), cloud)
        past = flat.past + flat.fresh
        self.factor += 1
        known = flat.theta, past, flat.memory
        past, fresh, memory = self._sound_terms(self.next_terms, known, past > -math.inf, True)
        flat = flat._replace(past=past, fresh=fresh, memory=memory)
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

    def _sound_terms(
        self, terms: Callable[..., Tree], arguments: Tree, wanted: Tensor, strict: bool
    ) -> tuple[Tensor, Tensor, Tree]:
        """`terms(*arguments)`, which begin with θ, with no mass where it fails or is unwanted."""
        theta = arguments[0]

        def evaluate(rows: Tree, eager: bool) -> Tree:
            self.is_eager = eager
            return terms(*rows)

        found, failed, error = isolate(evaluate, arguments, theta, same_size=False)
        if found is None:
            # A move may fail for all of a few particles. Then the latest values lend their shapes.
            if strict or self._latest is None:
                raise error  # type: ignore[misc]
            found = tree_map(lambda leaf: leaf.expand(len(theta), *leaf.shape[1:]), self._latest)
        elif theta.requires_grad and not found[1].requires_grad:
            raise ValueError("This move needs a log_likelihood that torch can differentiate.")
        past, fresh = widen(found[0]), widen(found[1])
        faulty = wanted & (failed | ~(past + fresh < math.inf))
        if error is not None and self._latest is None and not (failed | faulty).any():
            raise error  # Its parts worked, so no θ is to blame: it is a fault of shapes.
        self._latest = tree_map(lambda leaf: leaf[:1].detach(), found)
        if faulty.any():
            place = f" of observation {self.factor}" if self.num_factors > 1 else ""
            value = (past + fresh).masked_fill(failed, math.nan)[faulty][0].item()
            cause = "" if error is None else f" {type(error).__name__}: {error}"
            fault = f"log likelihood{place} is {value} at θ = {theta[faulty][0].tolist()}.{cause}"
            if strict and faulty.equal(wanted):
                raise NumericalError(f"The model fails for every particle. The {fault}")
            self.num_faults += int(faulty.sum())
            self.first_fault = self.first_fault or fault
        sound = wanted & ~faulty
        return past.where(sound, -math.inf), fresh.where(sound, -math.inf), found[2]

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

    def next_terms(self, theta: Tensor, past: Tensor, memory: None) -> tuple[Tensor, Tensor, None]:
        return past, self._rows(theta, self.factor, self.factor + 1), None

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
    return values
