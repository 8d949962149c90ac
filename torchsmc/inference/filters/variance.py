"""The variance of Ẑ from a single sweep."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.step import Step
from torchsmc.inference.common.paths import batch_for, forward_sweep


@dataclass(frozen=True)
class VarianceEstimate:
    """What `one_run_variance` returns; each is `[B]`.

    Attributes:
        log_z: log Ẑ.
        relative_variance: V, such that Ẑ² V is unbiased for Var[Ẑ]. Where it is well under 1 it
            estimates Var[log Ẑ] too. Being unbiased, it can fall below 0.
        num_roots: How many of the first step's particles have descendants with weight. V is
            reliable only if they are many.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=1000)
        >>> _, y = smc.model.simulate(1, 5)
        >>> bool(torchsmc.inference.one_run_variance(smc, y).num_roots > 9)
        True
    """

    log_z: Tensor
    relative_variance: Tensor
    num_roots: Tensor


@torch.no_grad()
def one_run_variance(
    smc: SMC,
    y: Tree,
    *,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> VarianceEstimate:
    """log Ẑ with an estimate of its error, from one sweep (Lee and Whiteley 2018).

        V = 1 − (N / (N − 1))ʳ⁺¹ (1 − Σₑ Wₑ²)

    Here r counts the resamplings, and Wₑ is the final weight of all that descend from the first
    step's particle e. It holds for multinomial resampling, which this sweep uses whatever the
    layer's is. N should be well above r.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=1000)
        >>> _, y = smc.model.simulate(2, 5)
        >>> torchsmc.inference.one_run_variance(smc, y).relative_variance.shape
        torch.Size([2])
    """
    batch, size = batch_for(smc, y, lengths, inputs, mask, static), smc.num_particles
    if size < 2:
        raise ValueError("A variance needs at least two particles.")
    out = forward_sweep(smc, batch, _Rooted, resampler="multinomial").run()
    weights = widen(out.log_weights).softmax(1)
    families = torch.zeros_like(weights).scatter_add(1, out.state.particles[1], weights)
    inflation = (size / (size - 1)) ** (1 + out.resampled.sum(1).to(weights.dtype))
    num_roots = (families > 0).sum(1).masked_fill(out.log_z == -torch.inf, 0)
    variance = (1 - inflation * (1 - families.square().sum(1))).masked_fill(num_roots <= 1, 1)
    if (num_roots <= 1).any():
        warnings.warn(
            f"All particles of sequence {int(num_roots.argmin())} share one ancestor or have no "
            f"weight, so its variance says only that Ẑ is unreliable. Use more particles.",
            stacklevel=1,
        )
    return VarianceEstimate(out.log_z, variance.to(out.log_z.dtype), num_roots)


class _Rooted(Filter):
    """Each particle carries the index of its ancestor at the first step."""

    def start(self, step: Step) -> tuple[tuple[Particles, Tensor], Tensor]:  # type: ignore[override]
        particles, gain = super().start(step)
        return (particles, torch.arange(step.shape[1], device=step.t.device)[None]), gain

    def extend(  # type: ignore[override]
        self, cloud: tuple[Particles, Tensor], step: Step
    ) -> tuple[tuple[Particles, Tensor], Tensor]:
        particles, gain = super().extend(cloud[0], step)
        return (particles, cloud[1]), gain

    def view(self, cloud: tuple[Particles, Tensor]) -> Tree:  # type: ignore[override]
        return cloud[0].x
