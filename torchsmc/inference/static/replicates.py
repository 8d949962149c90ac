"""Compares independent runs of a sampler, since one run cannot see the mode that it missed."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress

import torch

from torchsmc.core.stepping.checks import NumericalError
from torchsmc.inference.static.stages import StaticResult

_WIDEST_SPREAD = 0.75  # nats
_LARGEST_SHIFT = 0.1  # of the posterior's mass, beyond what chance explains
_FEWEST_TO_CHECK = 50
_MARKS = 41


def cross_check(result: StaticResult, again: Callable[[int], StaticResult]) -> None:
    """Warn if the runs of `result` disagree. A lone one is held against `again(N / 2)`."""
    if result.interrupted or result.log_z == -math.inf:
        return
    results, names = [result], "The runs"
    if len(result.log_z_runs) == 1 and len(result.particles) >= _FEWEST_TO_CHECK:
        # The result stands even if the check is cut short.
        with torch.random.fork_rng(devices=[]), suppress(NumericalError, KeyboardInterrupt):
            check = again(len(result.particles) // 2)
            results += [] if check.interrupted else [check]
        if len(results) == 1:
            warnings.warn("The run is complete, but those that check it are not.", stacklevel=3)
        names = "This run and two of half its size that were made to check it"
    log_z = torch.cat([each.log_z_runs for each in results])
    if len(log_z) == 1:
        return
    if not log_z.std() <= _WIDEST_SPREAD:
        trouble = f"the evidence: log Ẑ ranges from {log_z.min():.2f} to {log_z.max():.2f}"
    elif shifted := _shifted_mass(results):
        trouble = f"where {shifted[0]:.0%} of the mass of parameter {shifted[1]} lies"
    else:
        return
    warnings.warn(
        f"{names} disagree on {trouble}. A mode may be missed or misweighted. Use more particles, "
        f"and compare several runs by num_runs.",
        stacklevel=3,
    )


def _shifted_mass(results: list[StaticResult]) -> tuple[float, int] | None:
    """A gap between the runs' marginal CDFs that is too wide for chance, and its parameter."""
    pooled = torch.cat([result.particles for result in results]).sort(0).values
    marks = pooled[torch.linspace(0, len(pooled) - 1, _MARKS).long()]
    cdfs, noises = [], []
    for result in results:
        shape = len(result.log_z_runs), -1
        weights = result.log_weights.reshape(shape).softmax(1).unsqueeze(1)
        particles = result.particles.unflatten(0, shape)
        cdfs.append(torch.cat([weights @ (particles <= mark).to(weights) for mark in marks], 1))
        noises.append(weights.square().sum(2, keepdim=True).sqrt())
    cdf, noise = torch.cat(cdfs), torch.cat(noises)  # [runs, marks, P] and [runs, 1, 1]
    margin = noise * (1 + math.sqrt(math.log(len(cdf) * cdf.shape[2]) / 4))
    excess, parameter = ((cdf - margin).amax(0) - (cdf + margin).amin(0)).amax(0).max(0)
    if not excess > _LARGEST_SHIFT:
        return None
    return float((cdf.amax(0) - cdf.amin(0))[:, parameter].max()), int(parameter)
