"""Particle marginal Metropolis-Hastings, and the choice of its number of particles."""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.stepping.settings import positive_int
from torchsmc.inference.common.paths import (
    batch_for,
    copies_of_sequence,
    forward_sweep,
)
from torchsmc.inference.common.saving import FilePath
from torchsmc.inference.mcmc.chain_loop import Plan, run_chains
from torchsmc.inference.mcmc.chain_models import ChainModels, EstimatedLikelihood
from torchsmc.inference.mcmc.chains import Chains
from torchsmc.inference.mcmc.metropolis import Metropolis, warn_if_unmixed
from torchsmc.inference.mcmc.walker import Walker


def pmmh(
    make_model: Callable[[Tensor], SequenceModel],
    prior: Distribution,
    y: Tree,
    *,
    num_particles: int,
    num_samples: int,
    num_chains: int,
    num_warmup: int | None = None,
    thin: int = 1,
    initial: Tensor | None = None,
    correlation: float = 0.0,
    trajectories: bool = False,
    proposal: Proposal | None = None,
    twist: Twist | None = None,
    resampler: str | Resampler = "systematic",
    ess_threshold: float | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    compiled: bool | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Draw parameters from p(θ | y) by Metropolis-Hastings, with Ẑ in place of the likelihood.

        accept θ′ with chance  min(1, Ẑ(θ′) p(θ′) q(θ | θ′) / (Ẑ(θ) p(θ) q(θ′ | θ)))

    The chains are exact at any N, and mix well where log Ẑ has a standard deviation near 1: see
    `choose_num_particles`. They move in an unconstrained space, and the warm-up tunes q. Ctrl-C
    returns the draws so far.

    The model needs no density, and may draw for itself. A θ at which it raises or gives NaN is
    rejected for that chain alone, and a warning counts these. If no θ works, the error is raised.

    Args:
        make_model: From θ `[C, P]` to one model for all chains, whose parameters have the shape
            `[C, 1, *]`, as `theta[:, 0:1]` has. Every θ that it gets has prior mass.
        prior: With event shape `[P]`. `ProductPrior` joins priors of different families.
        y: One sequence `[T, *observation]`. `inputs`, `mask` and `static` have no batch axis.
        num_particles: N.
        num_samples: S. The result's `.samples` is `[C, S, P]`, after warm-up.
        num_chains: C. They share one sweep, and pool what they learn in the warm-up. A lone
            chain makes it as eight, if `make_model` takes that many θ.
        num_warmup: Iterations that tune q and are discarded; by default 150 (P + 1), and more
            for one or two chains.
        thin: Iterations for each draw that is kept.
        initial: θ `[P]` or `[C, P]` to start from. By default the best of a few random points.
        correlation: ρ in [0, 1). Above 0 the sweep's noise takes Crank-Nicolson steps
            u′ = ρ u + √(1 − ρ²) ε, and particles are sorted before resampling. The errors of
            Ẑ(θ′) and Ẑ(θ) then largely cancel, and far fewer particles do. Try
            1 − 1 / Var[log Ẑ], or 0.99.
        trajectories: Also draw x₁:T with each θ, into `.trajectories [C, S, T, *state]`.
        proposal, twist, resampler, ess_threshold: As for `SMC`. The threshold defaults to 0.5,
            and to 1 with a correlation.
        compiled: Use the fast path of `SMC.compile`. By default, if the run is long enough to pay.
        checkpoint: A file to save to as the chains run. The same call resumes from it.
        progress: Show a progress bar.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Uniform
        >>> def make_model(theta):
        ...     return torchsmc.models.LinearGaussian(transition_matrix=theta[:, None])
        >>> chains = torchsmc.inference.pmmh(
        ...     make_model, Uniform(-torch.ones(1), torch.ones(1)), torch.randn(4, 1),
        ...     num_particles=16, num_samples=10, num_chains=4, num_warmup=10,
        ... )
        >>> chains.samples.shape
        torch.Size([4, 10, 1])
    """
    if not isinstance(correlation, numbers.Real) or not 0 <= correlation < 1:
        raise ValueError(f"correlation must be at least 0 and under 1, not {correlation!r}.")
    if ess_threshold is None:
        # Whether a step resamples would otherwise flip with the noise, and Ẑ jump with it.
        ess_threshold = 1.0 if correlation else 0.5
    options = {"num_particles": num_particles, "proposal": proposal, "twist": twist}
    options |= {"resampler": resampler, "ess_threshold": ess_threshold}
    data = copies_of_sequence(positive_int(num_chains, "num_chains"), y, inputs, mask, static)
    models = ChainModels(make_model, data, options)
    walker = Walker(models.space(prior), num_chains, initial)
    plan = Plan(num_samples, walker.warmup(num_warmup), thin, checkpoint, progress)
    models = models.for_plan(plan, compiled)
    extras = {"correlation": float(correlation), "trajectories": bool(trajectories)}
    likelihood = EstimatedLikelihood(models, correlation, trajectories)
    transition = Metropolis(walker, likelihood, plan, models.identity("pmmh") | extras)
    return warn_if_unmixed(run_chains(transition, plan))


@torch.no_grad()
def choose_num_particles(
    smc: SMC,
    y: Tree,
    *,
    target_sd: float = 1.2,
    num_runs: int = 64,
    max_particles: int = 100_000,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> int:
    """About the N at which log Ẑ of one sequence `y [T, *]` has the standard deviation `target_sd`.

    The layer's model should stand near the posterior mean. From the layer's own N, the variance of
    `num_runs` sweeps is measured and N rescaled by Var[log Ẑ] ∝ 1 / N, until that holds still.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=32)
        >>> y = smc.model.simulate(1, 20)[1][0]
        >>> torchsmc.inference.choose_num_particles(smc, y, target_sd=0.5) > 8
        True
    """
    if not target_sd > 0 or positive_int(num_runs, "num_runs") < 2:
        raise ValueError("target_sd must be positive, and num_runs at least 2.")
    y, inputs, mask, static = copies_of_sequence(num_runs, y, inputs, mask, static)
    batch = batch_for(smc, y, None, inputs, mask, static)
    size, too_few = min(smc.num_particles, positive_int(max_particles, "max_particles")), 0
    while True:
        log_z = forward_sweep(smc, batch, num_particles=size, compiled=False).run().log_z
        excess = float(log_z.var().nan_to_num(math.inf, math.inf)) / target_sd**2
        if excess > 1 and size == max_particles:
            raise ValueError(
                f"With {size:,} particles log Ẑ still has a standard deviation of "
                f"{target_sd * math.sqrt(excess):.2f}. Use a better proposal or twist, or "
                f"correlation=0.99 in pmmh."
            )
        too_few = size if excess > 1 else too_few
        # The rule holds only near the target, so N changes by a limited factor at a time.
        wanted = min(max(math.ceil(size * min(max(excess, 1 / 8), 8)), too_few + 1), max_particles)
        if size / 1.5 <= wanted <= size * 1.5 and (wanted < max_particles or excess <= 1):
            return wanted
        size = wanted
