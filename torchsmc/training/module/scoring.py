"""A fresh estimate of log Z on a set of sequences, and the exact value where a model has one."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmc import SMC
from torchsmc.core.base.tree import within
from torchsmc.training.config.seeding import seeded
from torchsmc.training.datamodules.sequences import Sequences

# B × N of one sweep: large enough to hide the cost of an eager step, small enough for any memory.
_PARTICLES_PER_SWEEP = 2**14


@dataclass(frozen=True)
class Score:
    """What ``evaluate`` found.

    Attributes:
        log_z: The mean of log Ẑ over the sequences.
        standard_error: The Monte Carlo error of ``log_z`` for these sequences, from repeated
            sweeps. NaN if each was swept once.
        log_z_per_step: The total log Ẑ over the total number of steps.
        ess: The mean effective sample size over all steps.
        resampling_rate: The share of steps that resampled.
    """

    log_z: float
    standard_error: float
    log_z_per_step: float
    ess: float
    resampling_rate: float


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode without gradients, undone afterwards.

    This is not ``inference_mode``, under which a proposal could not differentiate the model.
    """
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        for part, training in modes.items():
            part.training = training


def evaluate(
    smc: SMC,
    sequences: Sequences,
    *,
    min_sweeps: int = 64,
    min_repeats: int = 1,
    max_length: int | None = None,
    seed: int = 0,
) -> Score:
    """Sweep all sequences, in batches, and leave the global generator as it was.

    Args:
        smc: The layer.
        sequences: What to score.
        min_sweeps: The sequences are repeated until there are so many sweeps in all,
        min_repeats: and so many of each. A standard error needs two.
        max_length: Longer sequences are scored in pieces, each of which starts afresh.
        seed: Decides the noise.
    """
    rows, starts, lengths = sequences.pieces(max_length or sequences.y.shape[1])
    repeats = max(min_repeats, math.ceil(min_sweeps / len(rows)))
    ess = resampled = 0.0
    order = lengths.repeat_interleave(repeats).argsort(stable=True)
    with evaluating(smc), seeded(seed, "evaluate"):
        log_z = torch.zeros(len(order), dtype=torch.float64, device="cpu")
        for sweeps in order.split(max(1, _PARTICLES_PER_SWEEP // smc.num_particles)):
            piece = sweeps // repeats
            batch = sequences.cut(rows[piece], starts[piece], lengths[piece])
            batch = batch.to(device_of(smc, batch.y))
            out = smc(batch.y, **batch.arguments())
            real = within(batch.lengths, out.ess.shape[1])
            log_z[sweeps.cpu()] = out.log_z.cpu().double()
            ess += float(out.ess[real].sum())
            resampled += float(out.resampled[real].sum())
    by_piece = log_z.reshape(len(rows), repeats)
    total, steps = float(by_piece.mean(1).sum()), int(lengths.sum())
    variance = float(by_piece.var(1).sum()) / repeats if repeats > 1 else math.nan
    return Score(
        log_z=total / len(sequences),
        standard_error=math.sqrt(variance) / len(sequences),
        log_z_per_step=total / steps,
        ess=ess / (steps * repeats),
        resampling_rate=resampled / (steps * repeats),
    )


def exact_log_z(
    model: nn.Module, sequences: Sequences, *, max_length: int | None = None
) -> float | None:
    """The mean log Z of the sequences, cut as ``evaluate`` cuts them; None if it is not known."""
    exact = getattr(model, "exact_log_z", None)
    if exact is None:
        return None
    batch = sequences.cut(*sequences.pieces(max_length or sequences.y.shape[1]))
    batch = batch.to(device_of(model, batch.y))
    with evaluating(model):
        return float(exact(batch.y, **batch.arguments()).double().sum()) / len(sequences)


def device_of(module: nn.Module, fallback: Tensor) -> torch.device:
    """Where a module's tensors are, or ``fallback`` if it has none."""
    return next(itertools.chain(module.parameters(), module.buffers()), fallback).device
