"""Runs tempering to its end, and pools the runs."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base.precision import widest
from torchsmc.core.distributions.densities import log_mean_exp
from torchsmc.core.interface.result import Result
from torchsmc.core.stepping.kernel import normalize
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.sweep import sweep
from torchsmc.inference.common.progress import Reached, drive
from torchsmc.inference.common.reliability import warn_if_few_carry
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


@torch.no_grad()
def run_tempering(
    targets: Tempering,
    name: str,
    *,
    num_particles: int,
    num_runs: int = 1,
    progress: bool,
    judged: bool = True,
) -> tuple[StaticResult, Cloud]:
    """The result and the last particles, after all stages or as many as end before Ctrl-C."""
    model, space = targets.model, targets.model.space
    size = positive_int(num_runs, "num_runs"), 1
    stages: list[_Stage] = []
    evidences: list[Tensor] = []
    weights: list[Tensor] = []  # of a fixed schedule's most uneven stage

    def run_stages() -> Iterator[Reached[tuple[Result, Tensor, int]]]:
        state, log_z = None, torch.zeros(num_runs, dtype=widest(space.device), device=space.device)
        while not targets.is_finished:
            result = sweep(
                targets,
                num_steps=1,
                num_particles=num_particles,
                batch_size=num_runs,
                data=torch.zeros(size, dtype=space.dtype, device=space.device),
                ess_threshold=targets.ess_threshold,
                state=state,
            )
            state = result.state
            log_z = log_z + result.log_z
            if targets.temperature == targets.last_temperature and not targets.is_finished:
                evidences.append(log_mean_exp(log_z))
            if targets.schedule is not None and targets.resamples:
                weights[:] = [max([*weights, result.log_weights], key=lambda w: float(w.max()))]
            stages.append(_describe(targets))
            _check_progress(targets, len(stages))
            note = (
                f"factor {model.factor + 1} of {model.num_factors}, power {targets.temperature:.2g}"
            )
            yield Reached((result, log_z, len(evidences)), len(stages), note)

    stopped = "before it reached the posterior"
    last, interrupted = drive(name, run_stages(), total=None, shown=progress, if_stopped=stopped)
    result, log_z, num_factors = last.value
    if judged and not interrupted:
        _warn_of_trouble(targets, log_z, stages[-1])
        for uneven in weights:
            warn_if_few_carry(
                uneven[uneven.amax(1).argmax(), None],
                "particles of a stage",
                "Use more temperatures.",
            )
    return _pool(result, log_z, stages[: last.done], evidences[:num_factors], interrupted)


def _describe(targets: Tempering) -> _Stage:
    rates = targets.mover.acceptances
    return _Stage(targets.temperature, len(rates), sum(rates) / len(rates) if rates else math.nan)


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
            f"The log likelihood raised, or was NaN or +inf at {targets.model.num_faults:,} "
            f"values, which were rejected. The results hold if the posterior has no mass there. "
            f"For one, the {targets.model.first_fault}",
            stacklevel=1,
        )


def _pool(
    result: Result, log_z: Tensor, stages: list[_Stage], evidences: list[Tensor], interrupted: bool
) -> tuple[StaticResult, Cloud]:
    like = result.log_z
    table = log_z.new_tensor(stages)
    pooled = StaticResult(
        log_z=log_mean_exp(log_z).to(like),
        particles=result.particles.flatten(0, 1),
        log_weights=(normalize(log_z)[0][:, None] + result.log_weights).flatten().to(like),
        log_z_runs=log_z.to(like),
        log_evidences=like.new_tensor(list(map(float, evidences))),
        temperatures=table[:, 0],
        num_moves=table[:, 1].long(),
        acceptance=table[:, 2].to(like),
        interrupted=interrupted,
    )
    return pooled, result.state.particles[0]
