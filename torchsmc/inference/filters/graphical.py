"""Sequential Monte Carlo over the variables of a graphical model."""

import torch

from torchsmc.core.interface.result import Result
from torchsmc.core.stepping.schedule import make_schedule
from torchsmc.core.stepping.settings import make_settings, positive_int
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.pausing import run_with_pauses
from torchsmc.models.pairwise import PairwiseModel


def graphical_smc(
    model: PairwiseModel,
    *,
    num_particles: int,
    num_runs: int = 1,
    ess_threshold: float = 0.5,
    progress: bool = True,
) -> Result:
    """Estimate the partition function Z = Σₓ γ(x) of a pairwise model, and draw from γ / Z.

    `log_z [runs]` has an unbiased exponential, and its gradient is a consistent estimate of
    ∇ log Z. `trajectories() [runs, N, V]` are the labels, weighted by `log_weights`. After
    Ctrl-C, `lengths` are the variables taken in.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.PairwiseModel.ising(4, 5, coupling=0.4)
        >>> graphical_smc(model, num_particles=64).trajectories().shape
        torch.Size([1, 64, 20])
    """
    if not isinstance(model, PairwiseModel):
        raise TypeError(f"model must be a PairwiseModel, not a {type(model).__name__}.")
    size, unary = positive_int(num_runs, "num_runs"), model.unary
    lengths = torch.full((size,), len(unary), device=unary.device)
    settings = make_settings(
        num_particles=num_particles, ess_threshold=ess_threshold, gradient="stop_gradient"
    )
    sweep = Sweep(model, make_schedule(None, lengths, len(unary)), settings, unary.dtype)
    return run_with_pauses("graphical_smc", sweep, every=32, history=True, shown=progress)
