"""Starts and moves chains on parameters. A θ at which the model fails costs one rejection."""

import copy
import enum
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsmc.core.base.generators import random_state_restorer
from torchsmc.core.base.tree import choose, tree_map
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.faults import isolate
from torchsmc.inference.common.priors import ParameterSpace
from torchsmc.inference.mcmc import tuning
from torchsmc.inference.mcmc.chain_loop import ChainState


class Care(enum.IntEnum):
    """How a likelihood is to be evaluated."""

    FAST = 0
    EAGER = 1  # never compiled
    STRICT = 2  # with an error that names the cause in place of NaN


# Where the chains stand: "position", "theta", "log_prior", "log_z", and whatever else the
# likelihood wants to be accepted or rejected with them. Each tensor is `[C, *]`.
Point: TypeAlias = dict[str, Any]
# From θ and the current point, if any, to "log_z" and those extras.
Likelihood: TypeAlias = Callable[[Tensor, Point | None, Care], Point]

_START_ROUNDS, _MOST_START_ROUNDS = 8, 100
_MOST_FAILED_STARTS = 200
_RETRIES = 20
_LEAST_LEAP = 3.0  # nats, so that a chain which has arrived seldom leaps


class Walker:
    """Starts and moves C chains in a parameter space. Only θ with prior mass is ever evaluated."""

    def __init__(self, space: ParameterSpace, num_chains: int, initial: Tensor | None) -> None:
        self.space, self.num_chains = space, positive_int(num_chains, "num_chains")
        self.initial = None if initial is None else self._given_positions(initial)

    def warmup(self, num_warmup: int | None) -> int:
        """The given length of the warm-up, or the default: longer if few chains share the work."""
        default = (self.space.size + 1) * {1: 450, 2: 250}.get(self.num_chains, 150)
        return default if num_warmup is None else num_warmup

    def identity(self) -> dict[str, Any]:
        """What tells these chains and their prior from others, for a checkpoint."""
        probe = torch.linspace(0.3, 0.7, self.space.size, dtype=torch.float64)[None]
        theta, log_prior = self.space.constrain(probe)
        summary = theta.abs().log1p().sum() + log_prior.nan_to_num(neginf=0).abs()
        return {"num_chains": self.num_chains, "prior": float(summary)}

    def for_chains(self, num_chains: int) -> "Walker":
        """A lone chain's walker, for more chains."""
        walker = copy.copy(self)
        walker.num_chains = num_chains
        walker.initial = None if self.initial is None else self.initial.expand(num_chains, -1)
        return walker

    def is_served_by(self, likelihood: Likelihood) -> bool:
        """Whether it takes this many θ. One written for a lone chain may read only the first."""
        try:
            for _ in range(_START_ROUNDS):
                position = self.space.prior_positions(self.num_chains)
                rewind = random_state_restorer(position.device)
                own = self._evaluate(position, None, likelihood)[0]
                rewind()
                first = self._evaluate(position[:1].expand_as(position), None, likelihood)[0]
                if own and first:
                    differs = own["log_z"] != first["log_z"]
                    if (differs & own["log_z"].isfinite()).any():
                        return True
        except Exception:  # If it is a bug, the lone chain meets it too.
            pass
        return False

    def start(self, likelihood: Likelihood) -> Point:
        """The given start, or for each chain the best of several draws."""
        best, failures = None, 0
        for attempt in range(_MOST_START_ROUNDS):
            position = self._candidates(central=attempt % 2 == 1)
            point, faulty = self._evaluate(position, None, likelihood)
            failures += int(faulty.sum())
            if point is None and best is None and failures >= _MOST_FAILED_STARTS:
                break
            if point is not None and best is not None:
                best = choose(log_target(point) > log_target(best), point, best)
            best = best or point
            if best is None or (self.initial is None and attempt + 1 < _START_ROUNDS):
                continue
            alive = log_target(best) > -math.inf
            if alive.any() if self.initial is None else alive.all():
                return _copy_chains(best, _donors(alive))
        if faulty.any():
            _raise_fault(likelihood, self.space.constrain(position)[0], faulty)
        raise ValueError(
            f"No start was found: the posterior density was zero in all of {_MOST_START_ROUNDS} "
            f"tries. Give another `initial`, or use more particles if the likelihood is estimated."
        )

    def move(
        self, state: ChainState, likelihood: Likelihood, count: int, warming_up: bool
    ) -> ChainState:
        """Move number `count`, from a state of "point" and "tuning". It adds "accepted"."""
        point, tuned = state["point"], state["tuning"]
        move = tuning.propose(tuned, point["position"], count)
        proposed, faulty = self._evaluate(move.position, point, likelihood)
        if faulty.any():
            state = self.noting(state, faulty, self.space.constrain(move.position)[0], warming_up)
        chance = torch.zeros_like(move.log_correction)
        if proposed is not None:
            log_ratio = log_target(proposed) - log_target(point) + move.log_correction
            chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        accepted = torch.rand_like(chance) < chance
        return {
            **state,
            "point": point if proposed is None else choose(accepted, proposed, point),
            "tuning": tuning.adapt(tuned, point["position"], move, chance, accepted, count),
            "accepted": accepted,
        }

    def leap(self, state: ChainState, likelihood: Likelihood, count: int) -> ChainState:
        """Go on in the direction that each chain has come from, if that leads far higher.

        It follows a narrow ridge as random steps cannot, but keeps no target: only for a warm-up.
        """
        point, past = state["point"], state["tuning"]["past"]
        here, chains = point["position"], torch.arange(len(past), device=past.device)
        lags = (count ** torch.rand_like(here[:, 0])).long().clamp(1, count)
        stride = 0.2 * 25 ** torch.rand_like(here[:, :1])
        position = here + stride * (here - past[chains, count - lags])
        proposed, faulty = self._evaluate(position, point, likelihood)
        state = self.noting(state, faulty, self.space.constrain(position)[0], True)
        if proposed is None:
            return state
        higher = log_target(proposed) > log_target(point) + _LEAST_LEAP
        return {**state, "point": choose(higher, proposed, point)}

    def first_state(self, point: Point, num_warmup_moves: int) -> ChainState:
        """The state from which `move` starts."""
        tuned = tuning.first_tuning(self.space, self.num_chains, num_warmup_moves)
        return {"point": point, "tuning": tuned, "accepted": point["log_z"].isfinite()}

    def noting(
        self, state: ChainState, faulty: Tensor, theta: Tensor, warming_up: bool
    ) -> ChainState:
        """`state`, with the chains whose model failed at `theta` counted."""
        if not faulty.any():
            return state
        totals = state.get("faults", {}).get("totals", torch.zeros(2, dtype=torch.long)).clone()
        totals[int(not warming_up)] += int(faulty.sum())
        return {**state, "faults": {"totals": totals, "theta": theta[faulty][:1]}}

    def report(self, state: ChainState, likelihood: Likelihood) -> None:
        """Warn of the faults that were counted, with the cause of the last if it recurs."""
        if "faults" not in state:
            return
        (early, late), theta = state["faults"]["totals"].tolist(), state["faults"]["theta"]
        cause = ""
        try:
            likelihood(theta.repeat(len(state["accepted"]), 1), None, Care.STRICT)
        except Exception as error:
            cause = f" {type(error).__name__}: {error}"
        warnings.warn(
            f"The model failed, with an error, NaN or +inf, at {early + late:,} proposals "
            f"({late:,} after the warm-up), which were rejected. The draws hold if the posterior "
            f"has no mass there. The last was θ = {theta[0].tolist()}.{cause}",
            stacklevel=1,
        )

    def _evaluate(
        self, position: Tensor, current: Point | None, likelihood: Likelihood
    ) -> tuple[Point | None, Tensor]:
        """The point at `position`, if any chain has one, and `[C]`: where the model failed."""
        theta, log_prior = self.space.constrain(position)
        inside = log_prior > -math.inf
        if not inside.any():
            return None, inside
        # The likelihood serves all chains at once, so those outside borrow a θ and discard it.
        theta = theta.where(inside[:, None], theta[inside][:1])
        found, faulty = survive(likelihood, theta, current)
        faulty = faulty & inside
        if found is None:
            if current is not None:
                _raise_if_broken(likelihood, current)
            return None, faulty
        log_z = found["log_z"].where(inside & ~faulty, -math.inf)
        return {
            **found,
            "position": position,
            "theta": theta,
            "log_prior": log_prior,
            "log_z": log_z,
        }, faulty

    def _candidates(self, *, central: bool) -> Tensor:
        if self.initial is not None:
            return self.initial
        drawn = self.space.prior_positions(self.num_chains)
        if not central:
            return drawn
        middle = self.space.central_positions(self.num_chains)
        plausible = self.space.constrain(middle)[1] > self.space.constrain(drawn)[1] - 5
        return middle.where(plausible[:, None], drawn)

    def _given_positions(self, initial: Tensor) -> Tensor:
        theta, shape = torch.as_tensor(initial).detach(), self.space.prior.event_shape
        if theta.shape not in (shape, (self.num_chains, *shape)):
            raise ValueError(
                f"initial must have the shape [P] or [C, P] = {(self.num_chains, *shape)}, "
                f"not {tuple(theta.shape)}."
            )
        theta = theta.expand(self.num_chains, -1)
        position = self.space.unconstrain(theta)
        outside = self.space.constrain(position)[1] == -math.inf
        if outside.any():
            first = theta[outside][0].tolist()
            raise ValueError(f"initial θ = {first} is not strictly inside the prior's support.")
        return position


def survive(
    likelihood: Likelihood, theta: Tensor, current: Point | None
) -> tuple[Point | None, Tensor]:
    """What `likelihood` gives, or None if it raises for all chains, and `[C]`: where it fails."""
    found, failed, _ = isolate(
        lambda rows, eager: likelihood(rows[0], rows[1], Care(eager)),
        (theta, current),
        theta,
        same_size=True,
    )
    return found, failed if found is None else failed | ~(found["log_z"] < math.inf)


def log_target(point: Point) -> Tensor:
    """The unnormalized log posterior density `[C]` of the positions."""
    return point["log_prior"] + point["log_z"]


def rescue_stragglers(state: ChainState) -> ChainState:
    """Move chains that are stuck where there is next to no mass to where others are."""
    height = log_target(state["point"])
    return _moved(state, _donors(height > height.max() - 12 - 2 * len(state["tuning"]["mean"])))


def keep_one(state: ChainState) -> ChainState:
    """Any one of the chains that stand high. The very highest may owe that to a lucky estimate."""
    height = log_target(state["point"])
    high = height >= height.max() - 2 - len(state["tuning"]["mean"])
    return _moved(state, torch.multinomial(high.float(), 1))


def _moved(state: ChainState, donors: Tensor) -> ChainState:
    point, tuned = state["point"], state["tuning"]
    own = _copy_chains({name: tuned[name] for name in ("past", "steps")}, donors)
    return {**state, "point": _copy_chains(point, donors), "tuning": {**tuned, **own}}


def _donors(sound: Tensor) -> Tensor:
    """For each chain its own index if it is `sound`, and else that of some chain that is."""
    others = torch.multinomial(sound.float(), len(sound), replacement=True)
    return torch.arange(len(sound), device=sound.device).where(sound, others)


def _copy_chains(tensors: Any, donors: Tensor) -> Any:
    return tree_map(lambda leaf: leaf[donors], tensors)


def _raise_if_broken(likelihood: Likelihood, current: Point) -> None:
    """A model that keeps raising where it has worked before is no fault of a proposal."""
    if all(survive(likelihood, current["theta"], current)[0] is None for _ in range(_RETRIES)):
        likelihood(current["theta"], current, Care.STRICT)


def _raise_fault(likelihood: Likelihood, theta: Tensor, faulty: Tensor) -> None:
    chain = int(faulty.nonzero()[0])
    place = (
        f"Chain {chain} had proposed θ = {theta[chain].tolist()}, to which the prior gives mass."
    )
    try:
        likelihood(theta.where(faulty[:, None], theta[chain]), None, Care.STRICT)
    except NumericalError as error:
        raise NumericalError(f"{error} {place}") from None
    raise NumericalError(f"The log likelihood is NaN or +inf. {place}")
