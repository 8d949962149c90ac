"""Metropolis-Hastings on parameters, with a likelihood that is exact or an unbiased estimate."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.noise import random_state_restorer
from torchsmc.core.base.tree import choose, tree_map
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.priors import ParameterSpace
from torchsmc.inference.common.saving import FilePath
from torchsmc.inference.mcmc import tuning
from torchsmc.inference.mcmc.chain_loop import ChainState, Plan, Transition, run_chains
from torchsmc.inference.mcmc.chains import Chains

# Where the chains stand: "position", "theta", "log_prior", "log_z", and whatever else the
# likelihood wants to be accepted or rejected with them. Each tensor is `[C, *]`.
Point: TypeAlias = dict[str, Any]
# From θ and the current point, if any, to "log_z" and those extras; None if it has no value at
# all. With the last argument True it raises for a fault, instead of giving NaN or None.
Likelihood: TypeAlias = Callable[[Tensor, Point | None, bool], Point | None]

_START_ROUNDS, _MOST_START_ROUNDS = 8, 100
_RESCUES = (0.3, 0.5)  # shares of the warm-up
_LEAST_DRAWS_TO_JUDGE, _WORST_R_HAT = 100, 1.1


def metropolis_hastings(
    log_likelihood: Callable[[Tensor], Tensor],
    prior: Distribution,
    *,
    num_samples: int,
    num_chains: int,
    num_warmup: int | None = None,
    thin: int = 1,
    initial: Tensor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Draw θ from p(θ | y) ∝ p(θ) p(y | θ), where the likelihood is known. `pmmh`'s reference.

    `log_likelihood` maps θ `[C, P]` to `[C]`. The other arguments, the warm-up and the result are
    those of `pmmh`.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Beta
        >>> chains = torchsmc.inference.metropolis_hastings(
        ...     lambda theta: 7 * theta[:, 0].log(),  # seven heads in a row
        ...     Beta(torch.ones(1), torch.ones(1)), num_samples=100, num_chains=32, num_warmup=100
        ... )
        >>> abs(chains.samples.mean().item() - 8 / 9) < 0.02
        True
    """

    def likelihood(theta: Tensor, current: Point | None, strict: bool) -> Point:
        log_z = log_likelihood(theta)
        if not isinstance(log_z, Tensor) or log_z.shape != theta.shape[:1]:
            found = tuple(log_z.shape) if isinstance(log_z, Tensor) else type(log_z).__name__
            raise ValueError(
                f"log_likelihood must return shape [C] = ({len(theta)},), not {found}."
            )
        return {"log_z": log_z}

    walker = Walker(ParameterSpace(prior, None, None), num_chains, initial)
    plan = Plan(num_samples, walker.warmup(num_warmup), thin, checkpoint, progress)
    identity = {"method": "metropolis_hastings"}
    return warn_if_unmixed(run_chains(Metropolis(walker, likelihood, plan, identity), plan))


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

    def start(self, likelihood: Likelihood) -> Point:
        """The given start, or for each chain the best of several draws."""
        best = None
        for attempt in range(_MOST_START_ROUNDS):
            position = self._candidates(central=attempt % 2 == 1)
            point = self._evaluate(position, None, likelihood, strict=False)
            if point is not None and best is not None:
                best = choose(log_target(point) > log_target(best), point, best)
            best = best or point
            if best is None or (self.initial is None and attempt + 1 < _START_ROUNDS):
                continue
            alive = log_target(best) > -math.inf
            if alive.any() if self.initial is None else alive.all():
                return _copy_chains(best, _donors(alive))
        self._evaluate(self._candidates(central=False), None, likelihood, strict=True)
        raise ValueError(
            f"No start was found: the posterior density was zero in all of {_MOST_START_ROUNDS} "
            f"tries. Give another `initial`, or use more particles if the likelihood is estimated."
        )

    def move(self, state: ChainState, likelihood: Likelihood, count: int) -> ChainState:
        """Move number `count`, from a state of "point" and "tuning". It adds "accepted"."""
        point, tuned = state["point"], state["tuning"]
        move = tuning.propose(tuned, point["position"], count)
        # A warm-up strays where models overflow. Later, that would bias the draws unnoticed.
        warming_up = count < tuned["past"].shape[1]
        proposed = self._evaluate(move.position, point, likelihood, strict=not warming_up)
        chance = torch.zeros_like(move.log_correction)
        if proposed is not None:
            log_ratio = log_target(proposed) - log_target(point) + move.log_correction
            chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        accepted = torch.rand_like(chance) < chance
        return {
            "point": point if proposed is None else choose(accepted, proposed, point),
            "tuning": tuning.adapt(tuned, point["position"], move, chance, accepted, count),
            "accepted": accepted,
        }

    def first_state(self, point: Point, num_warmup_moves: int) -> ChainState:
        """The state from which `move` starts."""
        tuned = tuning.first_tuning(self.space, self.num_chains, num_warmup_moves)
        return {"point": point, "tuning": tuned, "accepted": point["log_z"].isfinite()}

    def _evaluate(
        self, position: Tensor, current: Point | None, likelihood: Likelihood, *, strict: bool
    ) -> Point | None:
        theta, log_prior = self.space.constrain(position)
        inside = log_prior > -math.inf
        if not inside.any():
            return None
        # The likelihood serves all chains at once, so those outside borrow a θ and discard it.
        theta = theta.where(inside[:, None], theta[inside][:1])
        rewind = random_state_restorer(theta.device)
        found = likelihood(theta, current, False)
        faulty = inside if found is None else inside & ~(found["log_z"] < math.inf)
        if strict and faulty.any():
            rewind()
            _raise_fault(likelihood, theta, current, int(faulty.nonzero()[0]))
        if found is None:
            return None
        log_z = found["log_z"].where(inside & ~faulty, -math.inf)
        return {
            **found,
            "position": position,
            "theta": theta,
            "log_prior": log_prior,
            "log_z": log_z,
        }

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


class Metropolis(Transition):
    """One move an iteration. The current point's likelihood is never computed again."""

    def __init__(
        self, walker: Walker, likelihood: Likelihood, plan: Plan, identity: Mapping[str, Any]
    ) -> None:
        self.walker, self.likelihood, self.num_warmup = walker, likelihood, plan.num_warmup
        self.identity = {**identity, **walker.identity()}
        self.device, self.names = walker.space.device, walker.space.names

    def start(self) -> ChainState:
        return self.walker.first_state(self.walker.start(self.likelihood), self.num_warmup)

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        if iteration and iteration in [int(share * self.num_warmup) for share in _RESCUES]:
            state = _rescue_stragglers(state)
        return self.walker.move(state, self.likelihood, iteration)

    def draw(self, state: ChainState) -> dict[str, Tensor]:
        point = state["point"]
        kept = {name: point[name] for name in ("log_z", "trajectories") if name in point}
        return {"samples": point["theta"], "accepted": state["accepted"], **kept}


def log_target(point: Point) -> Tensor:
    """The unnormalized log posterior density `[C]` of the positions."""
    return point["log_prior"] + point["log_z"]


def warn_if_unmixed(chains: Chains) -> Chains:
    """Return `chains`, with a warning if they plainly do not agree."""
    if chains.samples.shape[1] >= _LEAST_DRAWS_TO_JUDGE and chains.accepted is not None:
        worst = float(chains.r_hat().nan_to_num(math.inf, math.inf).max())
        if worst > _WORST_R_HAT:
            warnings.warn(
                f"The chains have not mixed: R̂ is {worst:.2f}, with "
                f"{float(chains.accepted.float().mean()):.1%} of the proposals accepted. Run them "
                f"for longer, or with more particles if the likelihood is estimated.",
                stacklevel=3,
            )
    return chains


def _rescue_stragglers(state: ChainState) -> ChainState:
    """Move chains that are stuck where there is next to no mass to where others are."""
    point, tuned = state["point"], state["tuning"]
    height = log_target(point)
    donors = _donors(height > height.max() - 12 - 2 * point["position"].shape[1])
    own = _copy_chains({name: tuned[name] for name in ("past", "steps")}, donors)
    return {**state, "point": _copy_chains(point, donors), "tuning": {**tuned, **own}}


def _donors(sound: Tensor) -> Tensor:
    """For each chain its own index if it is `sound`, and else that of some chain that is."""
    others = torch.multinomial(sound.float(), len(sound), replacement=True)
    return torch.arange(len(sound), device=sound.device).where(sound, others)


def _copy_chains(tensors: Any, donors: Tensor) -> Any:
    return tree_map(lambda leaf: leaf[donors], tensors)


def _raise_fault(likelihood: Likelihood, theta: Tensor, current: Point | None, chain: int) -> None:
    place = (
        f"Chain {chain} had proposed θ = {theta[chain].tolist()}, to which the prior gives mass."
    )
    try:
        likelihood(theta, current, True)
    except NumericalError as error:
        raise NumericalError(f"{error} {place}") from None
    raise NumericalError(f"The log likelihood is NaN or +inf. {place}")
