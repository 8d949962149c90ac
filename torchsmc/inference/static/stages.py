"""Runs tempering to its end, and pools the runs."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.interface.resampling import widen
from torchsmc.core.interface.result import Result
from torchsmc.core.stepping.kernel import normalize
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.sweep import sweep
from torchsmc.inference.common.progress import progress_bar
from torchsmc.inference.static.model import Cloud
from torchsmc.inference.static.targets import Tempering

_MOST_ADAPTIVE_STAGES_A_FACTOR = 10_000
_STUCK_ACCEPTANCE = 0.005


@dataclass(frozen=True)
class StaticResult:
    """Weighted draws from a static model's posterior, and its evidence.

    Runs are pooled in proportion to their own Ẑ. There are S stages and K likelihood factors.

    Attributes:
        log_z: `()`, the log of the runs' mean Ẑ, which estimates ∫ p(θ) L(θ) dθ.
        particles: `[runs · N, P]`.
        log_weights: `[runs · N]`, normalized.
        log_z_runs: `[runs]`. Their spread is the Monte Carlo error of one run.
        log_evidences: `[K]`, log p(y₁:ₖ) for data tempering and SMC².
        temperatures: `[S]`, the power of the current factor after each stage.
        num_moves: `[S]`, the Metropolis steps with which each stage began.
        acceptance: `[S]`, the share of those that were accepted; NaN where there were none.
        interrupted: Whether Ctrl-C stopped it. If so, all of the above describe the target reached.

    Example:
        >>> import torch, torchsmc
        >>> prior = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> out = torchsmc.inference.tempered_smc(prior, lambda x: x.sum(-1), num_particles=1000)
        >>> mean = out.log_weights.exp() @ out.particles
        >>> mean.round()
        tensor([1., 1.])
    """

    log_z: Tensor
    particles: Tensor
    log_weights: Tensor
    log_z_runs: Tensor
    log_evidences: Tensor
    temperatures: Tensor
    num_moves: Tensor
    acceptance: Tensor
    interrupted: bool


class _Stage(NamedTuple):
    temperature: float
    num_moves: int
    acceptance: float


class _Reached(NamedTuple):
    """Replaced at a stroke after each stage, so that Ctrl-C finds it whole."""

    result: Result
    log_z: Tensor  # [runs]
    num_stages: int
    num_factors: int


@torch.no_grad()
def run_tempering(
    targets: Tempering, name: str, *, num_particles: int, num_runs: int = 1, progress: bool
) -> tuple[StaticResult, Cloud]:
    """The result and the last particles, after all stages or as many as end before Ctrl-C."""
    model, space = targets.model, targets.model.space
    size = positive_int(num_runs, "num_runs"), 1
    stages: list[_Stage] = []
    evidences: list[Tensor] = []
    reached: _Reached | None = None
    try:
        with progress_bar(name, None, shown=progress) as bar:
            while not targets.is_finished:
                result = sweep(
                    targets,
                    num_steps=1,
                    num_particles=num_particles,
                    batch_size=num_runs,
                    data=torch.zeros(size, dtype=space.dtype, device=space.device),
                    ess_threshold=targets.ess_threshold,
                    state=None if reached is None else reached.result.state,
                )
                log_z = widen(torch.zeros_like(result.log_z)) if reached is None else reached.log_z
                if model.counts:
                    log_z = log_z + result.log_z
                    if targets.temperature == targets.last_temperature and not targets.is_finished:
                        evidences.append(_log_mean(log_z))
                stages.append(_describe(targets))
                reached = _Reached(result, log_z, len(stages), len(evidences))
                _check_progress(targets, len(stages))
                place = f"factor {model.factor + 1} of {model.num_factors}"
                bar.set_postfix_str(f"{place}, power {targets.temperature:.2g}", refresh=False)
                bar.update()
    except KeyboardInterrupt:
        if reached is None:
            raise
        warnings.warn(f"{name} was interrupted before it reached the posterior.", stacklevel=1)
        return _pool(reached, stages, evidences, interrupted=True)
    assert reached is not None
    _warn_of_trouble(targets, reached.log_z, stages[-1])
    return _pool(reached, stages, evidences, interrupted=False)


def _describe(targets: Tempering) -> _Stage:
    rates = targets.mover.acceptances
    return _Stage(targets.temperature, len(rates), sum(rates) / len(rates) if rates else math.nan)


def _log_mean(log_values: Tensor) -> Tensor:
    return log_values.logsumexp(0) - math.log(len(log_values))


def _check_progress(targets: Tempering, num_stages: int) -> None:
    most = _MOST_ADAPTIVE_STAGES_A_FACTOR * (targets.model.factor + 1)
    if targets.schedule is None and num_stages > most:
        raise ValueError(
            f"The temperature is only {targets.temperature:.3g} after {num_stages:,} stages. "
            f"The likelihood may be unbounded, or too noisy in {targets.model.space.dtype}."
        )


def _warn_of_trouble(targets: Tempering, log_z: Tensor, last: _Stage) -> None:
    if (log_z == -math.inf).all():
        trouble = "Every particle had zero likelihood, so log_z is -inf. Try more particles."
        warnings.warn(trouble, stacklevel=1)
    elif last.acceptance < _STUCK_ACCEPTANCE and last.num_moves > 10:
        trouble = "Almost no move was accepted at the last stage, so the results are unreliable."
        warnings.warn(trouble, stacklevel=1)
    if targets.model.num_faults:
        warnings.warn(
            f"The log likelihood was NaN or +inf at {targets.model.num_faults:,} proposed values, "
            f"which were rejected. The results hold if the posterior has no mass there.",
            stacklevel=1,
        )


def _pool(
    reached: _Reached, stages: list[_Stage], evidences: list[Tensor], *, interrupted: bool
) -> tuple[StaticResult, Cloud]:
    result, log_z = reached.result, reached.log_z
    like = result.log_z
    table = log_z.new_tensor(stages[: reached.num_stages])
    pooled = StaticResult(
        log_z=_log_mean(log_z).to(like),
        particles=result.particles.flatten(0, 1),
        log_weights=(normalize(log_z)[0][:, None] + result.log_weights).flatten().to(like),
        log_z_runs=log_z.to(like),
        log_evidences=like.new_tensor(list(map(float, evidences[: reached.num_factors]))),
        temperatures=table[:, 0],
        num_moves=table[:, 1].long(),
        acceptance=table[:, 2].to(like),
        interrupted=interrupted,
    )
    return pooled, result.state.particles[0]
