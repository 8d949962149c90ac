"""SMC samplers by likelihood tempering and by data tempering."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.static.model import RowLikelihoods, StaticModel, WholeLikelihood
from torchsmc.inference.static.movers import FrozenMover, Mover
from torchsmc.inference.static.replicates import cross_check
from torchsmc.inference.static.stages import StaticResult, run_tempering
from torchsmc.inference.static.targets import Tempering


def tempered_smc(
    prior: Distribution,
    log_likelihood: Callable[[Tensor], Tensor],
    *,
    num_particles: int,
    temperatures: Sequence[float] | Tensor | None = None,
    ess_target: float = 0.8,
    move: str = "ensemble",
    num_moves: int | None = None,
    chain_length: int | None = None,
    num_runs: int = 1,
    unbiased: bool = False,
    progress: bool = True,
) -> StaticResult:
    """The posterior and the evidence of a static model, through the targets p(θ) L(θ)^τ.

        Ẑ = Πₛ (1/N) Σᵢ L(θₛⁱ)^(τₛ − τₛ₋₁),    0 = τ₀ < τ₁ < … = 1

    Args:
        prior: Continuous, with event shape `[P]` and any support. It sets the dtype and device.
        log_likelihood: Maps `[..., P]` to `[...]`, and may give -inf. It is only called inside
            the prior's support.
        num_particles: N, for each run.
        temperatures: A fixed schedule that rises to one. By default each τ is chosen such that
            the particles keep the share `ess_target` of their ESS.
        move: "ensemble" alternates draws around a fitted Student t with steps along differences
            of particles, which also jump between modes. "random_walk" needs no gradient either;
            "mala" and "hmc" do. All take their scales and step sizes from the particles.
        num_moves: Metropolis steps a stage. By default they go on until the particles have
            forgotten where they were.
        chain_length: Makes it waste-free SMC: each stage runs N / chain_length chains, and keeps
            all their states.
        num_runs: Runs on the batch axis. They share only the schedule and the step sizes. It
            warns if they disagree. A lone run is checked against two more of half its size.
        unbiased: Tuning from the particles biases Ẑ by O(1/N). This tunes on a pilot run instead.
        progress: Show a bar if the call is long.

    Example:
        A uniform prior and 7 successes in 9 trials give the evidence 7! 2! / 10! = exp(−5.89).

        >>> import torch
        >>> prior = torch.distributions.Beta(torch.ones(1), torch.ones(1))
        >>> def log_likelihood(p): return (7 * p.log() + 2 * (1 - p).log()).sum(-1)
        >>> out = tempered_smc(prior, log_likelihood, num_particles=2000)
        >>> abs(out.log_z.item() + 5.89) < 0.15, out.particles.shape
        (True, torch.Size([2000, 1]))
    """
    model, mover = WholeLikelihood(prior, log_likelihood), Mover(move, num_moves)
    schedule = None if temperatures is None else checked_schedule(temperatures)
    if chain_length is not None:
        _check_chains(chain_length, num_particles, num_moves)
    if unbiased:
        pilot, mover = run_pilot(model, move, num_moves, ess_target=ess_target, progress=progress)
        if pilot.interrupted:
            return pilot
        schedule = schedule or pilot.temperatures[:-1].tolist()
    options: dict[str, Any] = {"ess_target": ess_target, "schedule": schedule}
    targets = Tempering(model, mover, chain_length=chain_length, **options)
    run = partial(run_tempering, name="tempered_smc", progress=progress)
    result = run(targets, num_particles=num_particles, num_runs=num_runs)[0]

    def again(size: int) -> StaticResult:
        size = size if chain_length is None else math.ceil(size / chain_length) * chain_length
        targets = Tempering(model, Mover(move, num_moves), chain_length=chain_length, **options)
        return run(targets, num_particles=size, num_runs=2, judged=False)[0]

    cross_check(result, again)
    return result


def data_tempered_smc(
    prior: Distribution,
    log_likelihood: Callable[[Tensor, Tensor], Tensor],
    data: Tensor,
    *,
    num_particles: int,
    ess_target: float = 0.8,
    move: str = "ensemble",
    num_moves: int | None = None,
    num_runs: int = 1,
    progress: bool = True,
) -> StaticResult:
    """As `tempered_smc`, through the posteriors p(θ | y₁:ₖ) of ever more independent observations.

    `log_likelihood(theta [K, P], rows)` gives `[K]`, summed over some rows of `data [n, *]`.
    The result's `log_evidences [n]` are log p(y₁:ₖ). Particles move when their ESS falls under
    `ess_target · N`. An observation that is too informative for one stage, as the first often is,
    is taken in over several.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal
        >>> def log_likelihood(theta, rows): return Normal(theta, 1.0).log_prob(rows).sum(-1)
        >>> prior, data = Normal(torch.zeros(1), 10.0), torch.tensor([1.2, 0.4, 2.0])
        >>> data_tempered_smc(prior, log_likelihood, data, num_particles=100).log_evidences.shape
        torch.Size([3])
    """

    def run(size: int, **options: Any) -> StaticResult:
        model = RowLikelihoods(prior, log_likelihood, data)
        targets = Tempering(model, Mover(move, num_moves), ess_target=ess_target)
        return run_tempering(
            targets, "data_tempered_smc", num_particles=size, progress=progress, **options
        )[0]

    result = run(num_particles, num_runs=num_runs)
    cross_check(result, partial(run, num_runs=2, judged=False))
    return result


def run_pilot(
    model: StaticModel, move: str, num_moves: int | None, *, ess_target: float = 0.8, progress: bool
) -> tuple[StaticResult, FrozenMover]:
    """An adaptive run, and a mover that makes `num_moves` a stage with the tuning found there."""
    mover = Mover(move, None, keeps_tunings=True)
    frozen = FrozenMover(mover, num_moves)
    targets = Tempering(model, mover, ess_target=ess_target)
    size = 256 + 16 * model.space.size
    pilot, _ = run_tempering(targets, "The pilot run", num_particles=size, progress=progress)
    return pilot, frozen


def checked_schedule(temperatures: Sequence[float] | Tensor) -> list[float]:
    """The temperatures as a list, without a leading zero."""
    given = [float(value) for value in temperatures]
    schedule = given[1:] if given[:1] == [0] else given
    if schedule[-1:] != [1] or not all(a < b for a, b in pairwise([0, *schedule])):
        raise ValueError(f"temperatures must rise strictly from 0 to exactly 1, not {given}.")
    return schedule


def _check_chains(chain_length: int, num_particles: int, num_moves: int | None) -> None:
    if positive_int(chain_length, "chain_length") < 2 or num_particles % chain_length:
        raise ValueError(
            f"chain_length must be at least 2 and divide num_particles={num_particles}, "
            f"not {chain_length}."
        )
    if num_moves is not None:
        raise ValueError("chain_length sets the number of moves, so leave num_moves out.")
