"""Metropolis-Hastings on parameters, with a likelihood that is exact or an unbiased estimate."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.inference.common.priors import ParameterSpace
from torchsmc.inference.common.saving import FilePath
from torchsmc.inference.mcmc.chain_loop import ChainState, Plan, Transition, run_chains
from torchsmc.inference.mcmc.chains import Chains
from torchsmc.inference.mcmc.convergence import tail_sample_size
from torchsmc.inference.mcmc.walker import (
    Care,
    Likelihood,
    Point,
    Walker,
    keep_one,
    rescue_stragglers,
)

_RESCUES = (0.3, 0.5)  # shares of the warm-up
_LEAST_DRAWS_TO_JUDGE, _WORST_R_HAT, _LEAST_ESS = 100, 1.1, 50
_SCOUTS = 8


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

    def likelihood(theta: Tensor, current: Point | None, care: Care) -> Point:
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


class Metropolis(Transition):
    """One move an iteration. The current point's likelihood is never computed again.

    A lone chain can neither tell that it is stuck nor learn the posterior's shape fast, so it
    makes its warm-up as several, of which one goes on.
    """

    def __init__(
        self, walker: Walker, likelihood: Likelihood, plan: Plan, identity: Mapping[str, Any]
    ) -> None:
        self.walker, self.likelihood, self.num_warmup = walker, likelihood, plan.num_warmup
        self.identity = {**identity, **walker.identity()}
        self.device, self.names = walker.space.device, walker.space.names

    def start(self) -> ChainState:
        walker = self.walker
        if walker.num_chains == 1 and self.num_warmup:
            scouts = walker.for_chains(_SCOUTS)
            if scouts.is_served_by(self.likelihood):
                walker = scouts
        return walker.first_state(walker.start(self.likelihood), self.num_warmup)

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        num_chains, length, _ = state["tuning"]["past"].shape
        if iteration and iteration in [int(share * length) for share in _RESCUES]:
            state = rescue_stragglers(state)
        if num_chains > self.walker.num_chains:
            if iteration == length:
                state = keep_one(state)
            elif 0 < iteration < _RESCUES[-1] * length:
                state = self.walker.leap(state, self.likelihood, iteration)
        return self.walker.move(state, self.likelihood, iteration, iteration < self.num_warmup)

    def report(self, state: ChainState) -> None:
        self.walker.report(state, self.likelihood)

    def draw(self, state: ChainState) -> dict[str, Tree]:
        point = state["point"]
        kept = {name: point[name] for name in ("log_z", "trajectories") if name in point}
        drawn = {"samples": point["theta"], "accepted": state["accepted"], **kept}
        return tree_map(lambda leaf: leaf[: self.walker.num_chains], drawn)


def warn_if_unmixed(chains: Chains) -> Chains:
    """Return `chains`, with a warning if they disagree or hold few independent draws."""
    if chains.samples.shape[1] < _LEAST_DRAWS_TO_JUDGE or chains.accepted is None:
        return chains
    worst = float(chains.r_hat().nan_to_num(math.inf, math.inf).max())
    bulk = float(chains.effective_sample_size().nan_to_num(0).min())
    tail = float(tail_sample_size(chains.samples).nan_to_num(0).min())
    if worst > _WORST_R_HAT or min(bulk, tail) < _LEAST_ESS:
        warnings.warn(
            f"The chains have not mixed: R̂ is {worst:.2f}, the bulk ESS {bulk:.0f} and the tail "
            f"ESS {tail:.0f}, with {float(chains.accepted.float().mean()):.1%} of the proposals "
            f"accepted. Run them longer, or with more particles if the likelihood is estimated.",
            stacklevel=3,
        )
    return chains
