"""Random-weight SMC: an unbiased estimate of each weight serves as well as the weight."""

import math
from functools import partial
from typing import Any

from torch import Tensor

from torchsmc.core.base.tree import Tree, align
from torchsmc.core.distributions.laws import Law
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.guiding import own_density
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.inference.common.paths import batch_for
from torchsmc.inference.common.pausing import run_with_pauses
from torchsmc.models.diffusion import Diffusion, DiffusionStep


def random_weight_smc(
    smc: SMC,
    y: Tree,
    *,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    history: bool = False,
    oversampling: float = 2.0,
    progress: bool = True,
) -> Result:
    """Filter a partly observed `models.Diffusion`, with an unbiased Ẑ and no time grid.

    The transition density in each weight is replaced by the Poisson estimate

        N(b; a, Δ) · exp(A(b) − A(a) − LΔ) · Πⱼ (1 − (φ(Wⱼ) − L) / λ),    λ = oversampling · (U − L)

    where Wⱼ is a Brownian bridge at the times of a Poisson process of rate λ. No factor is negative
    and none is clipped: a φ outside the model's bounds [L, U] raises an error.

    The layer's proposal gets a Gaussian Euler step as its `prior`; without a proposal, that step
    is used. `inputs [B, T]` are the time gaps. A larger `oversampling` gives steadier weights at
    more cost. The other arguments and the result are the layer's. After Ctrl-C, the result's
    `lengths` are the steps done.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.SineDiffusion(), num_particles=32)
        >>> _, y = smc.model.simulate(2, 5)
        >>> random_weight_smc(smc, y).log_z.shape
        torch.Size([2])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    if not isinstance(smc.model, Diffusion):
        raise TypeError(f"The layer's model must be a Diffusion, not a {type(smc.model).__name__}.")
    if isinstance(batch.inputs, dict):
        raise TypeError("random_weight_smc takes the time gaps [B, T] as inputs, not a dict.")
    if not 1 <= oversampling < math.inf:
        raise ValueError(f"oversampling must be at least 1, not {oversampling}.")
    # The number of Poisson times is random, so the step has no fixed program to compile.
    kind = partial(_PoissonFilter, oversampling)
    sweep = lay_out(smc, batch, kind, extra=batch.t == 0, compiled=False)
    return run_with_pauses("random_weight_smc", sweep, every=8, history=history, shown=progress)


class _PoissonFilter(Filter):
    def __init__(self, oversampling: float, *parts: Any) -> None:
        super().__init__(*parts)
        self.oversampling = oversampling

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        gaps, is_first = step.data["inputs"], step.data["extra"]
        if gaps is not None:
            # A sequence of one step idles on that step's gap, which is free to be zero.
            gaps = gaps.masked_fill(align(is_first, gaps), 1)
        return super().extend(particles, step.changed(data=step.data | {"inputs": gaps}))

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        if not isinstance(prior, DiffusionStep):
            return super().propose(prior, past, step)
        euler = prior.euler()
        x, log_ratio = super().propose(euler, past, step)
        return x, log_ratio + prior.log_estimate(x, self.oversampling) - own_density(euler, x)
