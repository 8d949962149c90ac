"""Annealed importance sampling, from the prior to the posterior and back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.checking.divergences import Sandwich, sandwich
from torchsmc.inference.common.reliability import warn_if_few_carry
from torchsmc.inference.static.model import WholeLikelihood
from torchsmc.inference.static.movers import Mover
from torchsmc.inference.static.stages import run_tempering
from torchsmc.inference.static.targets import Particles, Tempering
from torchsmc.inference.static.tempering import checked_schedule, run_pilot


@dataclass(frozen=True)
class AnnealingResult:
    """The outcome of N independent annealing chains.

    Attributes:
        log_z: `()`. Forward, Ẑ is unbiased for Z; in reverse, 1 / Ẑ is unbiased for 1 / Z.
        log_z_chains: `[N]`, each chain's own. On average they are under log Z forward, and over it
            in reverse.
        particles: `[N, P]`, weighted for the posterior forward, and for the prior in reverse.
        log_weights: `[N]`, normalized.
        temperatures: The temperature after each stage.
        interrupted: Whether Ctrl-C stopped it. If so, `log_z` is no estimate of the evidence.

    Example:
        >>> import torch
        >>> prior = torch.distributions.Normal(torch.zeros(1), 1.0)
        >>> out = annealed_importance_sampling(prior, lambda x: x[:, 0], num_chains=8, num_steps=5)
        >>> out.log_z_chains.shape
        torch.Size([8])
    """

    log_z: Tensor
    log_z_chains: Tensor
    particles: Tensor
    log_weights: Tensor
    temperatures: Tensor
    interrupted: bool


def annealed_importance_sampling(
    prior: Distribution,
    log_likelihood: Callable[[Tensor], Tensor],
    *,
    num_chains: int,
    num_steps: int = 500,
    temperatures: Sequence[float] | Tensor | None = None,
    reverse_from: Tensor | None = None,
    move: str = "ensemble",
    num_moves: int = 2,
    progress: bool = True,
) -> AnnealingResult:
    """`tempered_smc` without resampling: each chain has the weight Πₛ L(θₛ)^(τₛ − τₛ₋₁).

    A pilot run tunes the moves and spaces the `num_steps` temperatures, unless `temperatures` are
    given. The chains themselves are independent, and their estimates exactly unbiased. It warns
    if a few chains carry the whole estimate.

    With `reverse_from`, exact posterior draws `[P]` or `[num_chains, P]`, the chains run from the
    posterior to the prior. That needs a likelihood that is nowhere zero; otherwise Ẑ estimates Z
    divided by the prior mass where it is not.

    Example:
        >>> import torch
        >>> prior = torch.distributions.Normal(torch.zeros(1), 1.0)
        >>> out = annealed_importance_sampling(
        ...     prior, lambda x: x[:, 0], num_chains=500, num_steps=10)
        >>> abs(out.log_z.item() - 0.5) < 0.15  # E[exp(x)] = exp(1/2)
        True
    """
    annealer = _Annealer(prior, log_likelihood, num_chains, move, num_moves, progress)
    start = None if reverse_from is None else annealer.positions_of(reverse_from)
    annealer.tune(num_steps, temperatures)
    result = annealer.run(start)
    if not result.interrupted:
        warn_if_few_carry(result.log_weights[None], "chains", "Use more steps.")
    return result


def annealed_bread(
    prior: Distribution,
    log_likelihood: Callable[[Tensor], Tensor],
    theta: Tensor,
    *,
    num_chains: int,
    num_steps: int = 500,
    move: str = "ensemble",
    num_moves: int = 2,
    progress: bool = True,
) -> Sandwich:
    """Bound a static model's log Z from both sides, by annealing forward and in reverse.

        E[log Ẑ forward] ≤ log Z ≤ E[log Ẑ in reverse]

    `theta` is an exact posterior draw `[P]`, such as the prior draw from which the data were
    simulated, or one for each chain. With a single draw, the upper bound holds on average over
    such draws, and its standard error covers the chains only.

    Example:
        >>> import torch
        >>> prior, theta = torch.distributions.Normal(torch.zeros(1), 1.0), 1 + torch.randn(200, 1)
        >>> bounds = annealed_bread(prior, lambda x: x[:, 0], theta, num_chains=200, num_steps=1)
        >>> bool(bounds.lower.value < 0.5 < bounds.upper.value)
        True
    """
    annealer = _Annealer(prior, log_likelihood, num_chains, move, num_moves, progress)
    start = annealer.positions_of(theta)
    annealer.tune(num_steps, None)
    estimates = []
    for origin in None, start:
        result = annealer.run(origin)
        if result.interrupted:
            raise KeyboardInterrupt  # A chain that stops halfway bounds nothing.
        estimates.append(result.log_z_chains)
    return sandwich(*estimates)


class _Annealer:
    """One tuning, for runs in either direction."""

    def __init__(
        self,
        prior: Distribution,
        log_likelihood: Callable[[Tensor], Tensor],
        num_chains: int,
        move: str,
        num_moves: int,
        progress: bool,
    ) -> None:
        self.model = WholeLikelihood(prior, log_likelihood)
        self.num_chains = positive_int(num_chains, "num_chains")
        self.move, self.num_moves, self.progress = move, num_moves, progress

    def positions_of(self, theta: Tensor) -> Tensor:
        size = (self.num_chains, *self.model.space.prior.event_shape)
        if theta.shape not in (size, size[1:]):
            raise ValueError(
                f"The posterior draws must have the shape [P] or [num_chains, P] = {size}, "
                f"not {tuple(theta.shape)}."
            )
        return self.model.space.unconstrain(theta.detach().expand(size))

    def tune(self, num_steps: int, temperatures: Sequence[float] | Tensor | None) -> None:
        given = None if temperatures is None else checked_schedule(temperatures)
        places = np.arange(1, positive_int(num_steps, "num_steps") + 1) / num_steps
        pilot, self.mover = run_pilot(self.model, self.move, self.num_moves, progress=self.progress)
        if pilot.interrupted:
            raise KeyboardInterrupt  # No chain has begun.
        # The pilot's stages are equally hard, so each gets an equal share of the steps.
        marks = [0.0, *pilot.temperatures[:-1].tolist()]
        self.schedule = given or np.interp(places, np.linspace(0, 1, len(marks)), marks).tolist()

    def run(self, start: Tensor | None) -> AnnealingResult:
        if start is None:
            targets = Tempering(self.model, self.mover, schedule=self.schedule, resamples=False)
        else:
            targets = _Cooling(self.model, self.mover, self.schedule, start)
        out, _ = run_tempering(
            targets, "Annealing", num_particles=self.num_chains, progress=self.progress
        )
        sign = 1 if start is None else -1
        return AnnealingResult(
            log_z=sign * out.log_z,
            log_z_chains=sign * (out.log_z + out.log_weights + math.log(self.num_chains)),
            particles=out.particles,
            log_weights=out.log_weights,
            temperatures=out.temperatures,
            interrupted=out.interrupted,
        )


class _Cooling(Tempering):
    """The same targets in reverse order, from given posterior draws."""

    last_temperature = 0.0

    def __init__(
        self, model: WholeLikelihood, mover: Mover, schedule: list[float], position: Tensor
    ) -> None:
        super().__init__(model, mover, schedule=[0.0, *schedule][-2::-1], resamples=False)
        self.position = position

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        cloud = self.model.evaluate(self.position[None], strict=True)
        if not cloud.fresh.isfinite().all():
            raise ValueError("A posterior draw has no prior mass or no likelihood.")
        return self.reweigh(cloud, torch.zeros_like(cloud.fresh))
