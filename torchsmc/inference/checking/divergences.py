"""How far the paths that a layer draws are from the posterior.

One path drawn from one sweep has the density  q(x) = p(x, y) · E[1 / Ẑ],  where the expectation is
over conditional sweeps that retain x. The bounds here follow from that and Jensen's inequality.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from torchsmc.blocks import needs
from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.distributions.densities import log_mean_exp
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.stepping.settings import make_settings, positive_int
from torchsmc.inference.common.paths import (
    Path,
    batch_for,
    copies_of_sequence,
    select_sequences,
)
from torchsmc.inference.common.progress import Reached, drive
from torchsmc.inference.common.reliability import warn_if_few_carry
from torchsmc.inference.mcmc.conditional import PathSampler
from torchsmc.inference.mcmc.conditional_resampling import has_conditional_form
from torchsmc.inference.mcmc.path_chains import possible_path, whole_path

_PARTICLE_STEPS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate and its standard error, which is NaN after a single run.

    Example:
        >>> import torch
        >>> from torchsmc.inference import Estimate
        >>> print(Estimate.of_mean(torch.tensor([1.0, 2.0, 6.0])))
        3 ± 1.5
    """

    value: Tensor
    standard_error: Tensor

    @classmethod
    def of_mean(cls, runs: Tensor) -> "Estimate":
        """The mean of independent `runs [R, *]`."""
        mean, count = runs.mean(0), len(runs)
        return cls(mean, ((runs - mean).square().sum(0) / (count * (count - 1))).sqrt())

    def __str__(self) -> str:
        if self.value.dim():
            return repr(self)
        return f"{float(self.value):.6g} ± {float(self.standard_error):.2g}"


@dataclass(frozen=True)
class Sandwich:
    """Estimates whose expectations lie under and over log Z.

    Attributes:
        lower, upper: The two bounds.
        gap: Their difference, which bounds KL(q ‖ posterior) + KL(posterior ‖ q) from above.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=2)
        >>> bounds = torchsmc.inference.bread(smc, *smc.model.simulate(256, 10))
        >>> bool(bounds.lower.value < bounds.upper.value)
        True
    """

    lower: Estimate
    upper: Estimate
    gap: Estimate


def sandwich(lower: Tensor, upper: Tensor) -> Sandwich:
    """The means of R independent pairs of bounds, `[R]` each."""
    return Sandwich(*map(Estimate.of_mean, (lower, upper, upper - lower)))


@torch.no_grad()
def bread(
    smc: SMC,
    x: Tree,
    y: Tree,
    *,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> Sandwich:
    """Bound the mean log Z of simulated sequences from both sides (BREAD).

        E_SMC[log Ẑ]  ≤  log Z  ≤  E_CSMC[log Ẑ],  retaining a draw x from the posterior

    `x [B, T, *state]` and `y` must come from `smc.model.simulate`, which makes each x such a draw.
    The bounds hold for the mean over the sequences, and the standard errors are across them.
    The model's likelihood and update must not draw; only a proposal calls for a density of x.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=64)
        >>> x, y = smc.model.simulate(100, 10)
        >>> bool(torchsmc.inference.bread(smc, x, y).gap.value < 1)
        True
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    _warn_of_other_resampler(smc)
    sampler = PathSampler("bread", smc, batch)
    return sandwich(sampler.log_z(), sampler.log_z(possible_path(x, "x", sampler)))


@torch.no_grad()
def smc_log_density(
    smc: SMC,
    x: Tree,
    y: Tree,
    *,
    num_runs: int = 128,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> Estimate:
    """log q(x) `[B]`: the log density with which the layer draws the paths `x [B, T, *state]`.

        q(x) = p(x, y) · E_CSMC[1 / Ẑ | x]

    The mean is over `num_runs` conditional sweeps. The exponential of the value is unbiased.
    The model must have a density, and none of its methods may draw.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=4)
        >>> torchsmc.inference.smc_log_density(smc, *smc.model.simulate(3, 5)).value.shape
        torch.Size([3])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    _warn_of_other_resampler(smc)
    path = whole_path(x, "x", batch)
    with torch.random.fork_rng(devices=[]):
        log_joint = needs.require(needs.DENSITY, batch, path, "smc_log_density")
    runs = _log_densities(smc, batch, path, log_joint, positive_int(num_runs, "num_runs"))
    warn_if_few_carry(runs.T, "sweeps", "Use more runs, or more particles.")
    value = log_mean_exp(runs)
    return Estimate(value, Estimate.of_mean((runs - value).exp()).standard_error)


@torch.no_grad()
def aide(
    smc: SMC,
    gold: SMC,
    y: Tree,
    *,
    num_runs: int = 256,
    num_meta_runs: int = 1,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    progress: bool = True,
) -> Estimate:
    """Bound the symmetric KL divergence between the paths of two layers from above (AIDE).

        KL(q ‖ p) + KL(p ‖ q)  ≤  E_q[log q̂(x) − log p̂(x)] + E_p[log p̂(x) − log q̂(x)]

    It needs no exact posterior draw, and so works on real data. A layer with one particle is its
    proposal, and its density is exact. Ctrl-C returns the estimate from the runs so far.
    It needs what `bread` needs if the layers share one model, and else the models' densities.

    Args:
        smc, gold: The layer under test, and one that is trusted, usually with many particles.
        y: One sequence `[T, *observation]`. `inputs`, `mask` and `static` have no batch axis.
        num_runs: Paths drawn from each layer. More give a smaller standard error.
        num_meta_runs: Sweeps in each estimate of a density. More give a tighter bound.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.LinearGaussian()
        >>> rough, gold = (torchsmc.SMC(model, num_particles=n) for n in (1, 64))
        >>> bool(torchsmc.inference.aide(rough, gold, model.simulate(1, 5)[1][0]).value > 1)
        True
    """
    num_meta_runs = positive_int(num_meta_runs, "num_meta_runs")
    y, inputs, mask, static = copies_of_sequence(
        positive_int(num_runs, "num_runs"), y, inputs, mask, static
    )
    sides = [(layer, batch_for(layer, y, None, inputs, mask, static)) for layer in (smc, gold)]
    for layer, _ in sides:
        _warn_of_other_resampler(layer)
    times = sides[0][1].t
    cost = max(smc.num_particles, gold.num_particles) * times.shape[1]

    def groups() -> Iterator[Reached[Tensor]]:
        terms: list[Tensor] = []
        for runs in _chunks(torch.arange(num_runs, device=times.device), cost):
            one, other = ((layer, select_sequences(batch, runs)) for layer, batch in sides)
            there = _log_ratio(one, other, num_meta_runs)
            terms.append(there + _log_ratio(other, one, num_meta_runs))
            yield Reached(torch.cat(terms), int(runs[-1]) + 1)

    last, _ = drive(
        "aide", groups(), total=num_runs, shown=progress, if_stopped="after {done} runs"
    )
    return Estimate.of_mean(last.value)


def _log_ratio(own: tuple[SMC, Batch], other: tuple[SMC, Batch], num_meta_runs: int) -> Tensor:
    """log q̂_own(x) − log q̂_other(x) `[B]`, for paths x that `own` draws."""
    path, log_z = PathSampler("aide", *own).sweep()
    if (log_z == -math.inf).any():
        raise ValueError(
            f"Every particle lost its weight in a sweep with N = {own[0].num_particles}, so that "
            f"layer drew no path and the divergence is infinite. Use more particles."
        )
    if own[0].model is other[0].model:
        PathSampler("aide", *own).examine(path)
        own_joint = other_joint = torch.zeros_like(log_z)  # They would cancel.
    else:
        own_joint, other_joint = (
            needs.require(needs.DENSITY, batch, path, "aide with two models")
            for _, batch in (own, other)
        )
    # The sweep that drew x is itself a conditional sweep given x, and the bound needs it.
    own_runs = _log_densities(*own, path, own_joint, num_meta_runs - 1, log_z)
    other_runs = _log_densities(*other, path, other_joint, num_meta_runs)
    return log_mean_exp(own_runs) - log_mean_exp(other_runs)


def _log_densities(
    smc: SMC, batch: Batch, path: Path, log_joint: Tensor, count: int, *known: Tensor
) -> Tensor:
    """`log_joint` − log Ẑ `[runs, B]` for `count` conditional sweeps, and for `known` log Ẑ."""
    size = len(batch.t)
    log_z = list(known)
    sequences = torch.arange(size, device=batch.t.device).repeat(count)
    for index in _chunks(sequences, smc.num_particles + batch.t.shape[1]):
        sampler = PathSampler("smc_log_density", smc, select_sequences(batch, index))
        log_z.append(sampler.log_z(tree_map(itemgetter(index), path)))
    return (log_joint - torch.cat(log_z).reshape(-1, size)).where(log_joint > -math.inf, -math.inf)


def _chunks(index: Tensor, cost_each: int) -> Iterator[Tensor]:
    if len(index):
        yield from index.split(max(_PARTICLE_STEPS_AT_ONCE // cost_each, 1))


def _warn_of_other_resampler(smc: SMC) -> None:
    resampler = make_settings(num_particles=1, resampler=smc.resampler).resampler
    if not has_conditional_form(resampler):
        warnings.warn(
            f"{resampler!r} has no conditional form, so this result is for the same layer with "
            f"multinomial resampling.",
            stacklevel=1,
        )
