"""Sequential Monte Carlo over the variables of a graphical model."""

from torchsmc.core.result import Result
from torchsmc.core.sweep import sweep
from torchsmc.models.pairwise import PairwiseModel


def graphical_smc(
    model: PairwiseModel, *, num_particles: int, num_runs: int = 1, ess_threshold: float = 0.5
) -> Result:
    """Estimate the partition function Z = Σₓ γ(x) of a pairwise model, and draw from γ / Z.

    `log_z [runs]` has an unbiased exponential, and its gradient is a consistent estimate of
    ∇ log Z. `trajectories() [runs, N, V]` are the labels, weighted by `log_weights`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.PairwiseModel.ising(4, 5, coupling=0.4)
        >>> graphical_smc(model, num_particles=64).trajectories().shape
        torch.Size([1, 64, 20])
    """
    if not isinstance(model, PairwiseModel):
        raise TypeError(f"model must be a PairwiseModel, not a {type(model).__name__}.")
    return sweep(
        model,
        num_steps=model.num_variables,
        num_particles=num_particles,
        batch_size=num_runs,
        ess_threshold=ess_threshold,
        gradient="stop_gradient",
        history=True,
    )
