"""Markov chains on the paths of a model whose parameters are known."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, choose, leaves
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.inference.common.paths import (
    Path,
    PathFilter,
    batch_for,
    checked_path,
    draw_path,
    forward_sweep,
    imputes,
    recomputed_one,
)
from torchsmc.inference.common.saving import FilePath, data_identity, fingerprint
from torchsmc.inference.mcmc.chain_loop import ChainState, Plan, Transition, run_chains
from torchsmc.inference.mcmc.chains import Chains
from torchsmc.inference.mcmc.conditional import PathSampler, living_path

_LEAST_DRAWS_TO_JUDGE, _FEWEST_MOVES = 100, 5


@dataclass(frozen=True)
class ConditionalDraw:
    """What `conditional_smc` returns.

    Attributes:
        trajectory: `[B, T, *state]`, zero in padding.
        log_z: `[B]`. If the reference is a draw from the posterior, then E[1 / Ẑ] = 1 / Z.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=8)
        >>> x, y = smc.model.simulate(2, 5)
        >>> torchsmc.inference.conditional_smc(smc, y, x).log_z.shape
        torch.Size([2])
    """

    trajectory: Tree
    log_z: Tensor


@torch.no_grad()
def conditional_smc(
    smc: SMC,
    y: Tree,
    reference: Tree,
    *,
    ancestor_sampling: bool = True,
    ancestor_stride: int | None = None,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
) -> ConditionalDraw:
    """One step of `iterated_csmc` from `reference [B, T, *state]`, for a Gibbs sampler of your own.

    If the reference is a draw from p(x₁:T | y₁:T), so is the result, at any number of particles.
    It needs the same of a model as `iterated_csmc`.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=8)
        >>> x, y = smc.model.simulate(2, 5)
        >>> torchsmc.inference.conditional_smc(smc, y, x).trajectory.shape
        torch.Size([2, 5, 1])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    sampler = PathSampler(
        "conditional_smc",
        smc,
        batch,
        ancestor_sampling=ancestor_sampling,
        ancestor_stride=ancestor_stride,
    )
    path, log_z = sampler.sweep(possible_path(reference, "reference", sampler))
    return ConditionalDraw(path["x"], log_z)


def iterated_csmc(
    smc: SMC,
    y: Tree,
    *,
    num_samples: int,
    ancestor_sampling: bool = True,
    ancestor_stride: int | None = None,
    num_warmup: int = 50,
    thin: int = 1,
    initial: Tree = None,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Draw paths from p(x₁:T | y₁:T) by conditional SMC, one chain for each sequence.

    Each iteration is a sweep in which one particle follows the last path. The chain is exact at
    any N ≥ 2, with the layer's proposal, twist, threshold and resampler. A resampler without a
    conditional form ("ssp", or your own) gives way to the multinomial one.

    The model's likelihood and update must not draw. With ancestor sampling or a proposal its
    transition must have a density too, and with a proposal its first state. Point masses need
    none, but a transition that has any is not Markov in its random parts.

    Args:
        smc: The layer. `smc.compile()` speeds the chain up too.
        y, lengths, inputs, mask, static: As for the layer. Repeat a sequence for more chains.
        num_samples: S. The result's `.samples` is `[B, S, T, *state]`, zero in padding.
        ancestor_sampling: Let the retained path x′ change its past, to particle i's in proportion
            to wⁱ p(x′ₜ:T, yₜ:T | pastⁱ) / ψⁱ. Without it the early steps hardly move.
        ancestor_stride: For a model that is not Markov, that weight takes T − t steps, so it is
            computed only every so many steps. The default is T / 16, rounded up.
        num_warmup: Iterations to discard.
        thin: Iterations for each draw that is kept.
        initial: Paths `[B, T, *state]` to start from. By default a larger sweep draws them.
        checkpoint: A file to save to as the chain runs. The same call resumes from it.
        progress: Show a progress bar.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=8)
        >>> _, y = smc.model.simulate(2, 5)
        >>> torchsmc.inference.iterated_csmc(smc, y, num_samples=10, num_warmup=5).samples.shape
        torch.Size([2, 10, 5, 1])
    """
    plan = Plan(num_samples, num_warmup, thin, checkpoint, progress)
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    sampler = PathSampler(
        "iterated_csmc",
        smc,
        batch,
        ancestor_sampling=ancestor_sampling,
        ancestor_stride=ancestor_stride,
    )
    warn_if_immobile(smc.num_particles)
    with torch.no_grad():
        start = None if initial is None else possible_path(initial, "initial", sampler)
    return warn_if_stuck(run_chains(_Conditional(sampler, start), plan), smc, batch)


def pimh(
    smc: SMC,
    y: Tree,
    *,
    num_samples: int,
    num_warmup: int = 50,
    thin: int = 1,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Chains:
    """Particle independent Metropolis-Hastings, one chain for each sequence.

    Each iteration draws a path from a fresh sweep, and accepts it with chance min(1, Ẑ′ / Ẑ). It
    needs no transition density. The arguments and `.samples` are as for `iterated_csmc`.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=32)
        >>> _, y = smc.model.simulate(2, 5)
        >>> torchsmc.inference.pimh(smc, y, num_samples=10, num_warmup=5).accepted.shape
        torch.Size([2, 10])
    """
    plan = Plan(num_samples, num_warmup, thin, checkpoint, progress)
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    return warn_if_stuck(run_chains(_Independent(smc, batch), plan), smc, batch)


def whole_path(x: Tree, name: str, batch: Batch) -> Path:
    """A user's states as a path, refused if the model has more that is latent."""
    path = checked_path(x, name, batch)
    if imputes(batch):
        raise ValueError(
            f"{type(batch.model).__name__} remembers draws of the missing observations, so {name} "
            f"alone does not fix a path. Use data without gaps, or let iterated_csmc draw the path."
        )
    return path


def possible_path(x: Tree, name: str, sampler: PathSampler) -> Path:
    """`whole_path`, refused unless it has posterior mass."""
    path = whole_path(x, name, sampler.batch)
    impossible = sampler.examine(path) == -math.inf
    if impossible.any():
        raise ValueError(f"{name} has zero density in sequence {int(impossible.nonzero()[0])}.")
    return recomputed_one(sampler.batch, path, sampler.point_masses(path))


def warn_if_immobile(num_particles: int) -> None:
    """Warn that a conditional sweep of one particle returns its reference."""
    if num_particles == 1:
        warnings.warn("With one particle the path never moves. Use at least two.", stacklevel=3)


def warn_if_stuck(chains: Chains, smc: SMC, batch: Batch) -> Chains:
    """Return chains of paths, with a warning if a continuous state has hardly ever moved."""
    for index, paths in enumerate(leaves(chains.samples)):
        if paths.shape[1] < _LEAST_DRAWS_TO_JUDGE or not paths.is_floating_point():
            continue
        moves = _changes(paths)
        # Labels, counts and padding may rightly stand still, and so may a known start.
        first = paths[:, 0].reshape(*moves.shape, -1)
        stuck = (moves < _FEWEST_MOVES) & (first != first.round()).any(2)
        if stuck.any():
            clouds = leaves(_free_particles(smc, batch), like=chains.samples)[index]
            stuck &= _changes(clouds[: len(paths)].transpose(1, 2)) > 0
        if stuck.any():
            chain, step = stuck.nonzero()[0].tolist()
            warnings.warn(
                f"The paths have not mixed: step {step} of chain {chain} changed "
                f"{int(moves[chain, step])} times in {paths.shape[1]:,} draws. Use more particles, "
                f"or ancestor sampling.",
                stacklevel=3,
            )
            break
    return chains


def _changes(paths: Tensor) -> Tensor:
    """`[B, T]`: how often each step of `paths [B, S, T, *]` differs from that of the last draw."""
    paths = paths.reshape(*paths.shape[:3], -1)
    return (paths[:, 1:] != paths[:, :-1]).any(3).sum(1)


@torch.no_grad()
def _free_particles(smc: SMC, batch: Batch) -> Tree:
    """`[B, T, N, *]`, never resampled, so that they agree only where the model has no noise."""
    with torch.random.fork_rng(devices=[]):
        sweep = forward_sweep(smc, batch, num_particles=8, ess_threshold=0, compiled=False)
        sweep.targets.raises_on_faults = False
        history = sweep.run(history=True).history
    assert history is not None
    return history.particles


def layer_identity(method: str, smc: SMC, batch: Batch) -> dict[str, Any]:
    """What a checkpoint of a method on a fixed layer must have been saved with."""
    tensors = [value for value in smc.state_dict().values() if isinstance(value, Tensor)]
    return {
        "method": method,
        "num_particles": int(smc.num_particles),
        "ess_threshold": float(smc.ess_threshold),
        **data_identity((batch.y, batch.mask, batch.inputs, batch.lengths), batch.static),
        "weights": fingerprint(tensors),
    }


class _Conditional(Transition):
    def __init__(self, sampler: PathSampler, initial: Path | None) -> None:
        self.sampler, self.initial, self.device = sampler, initial, sampler.batch.t.device
        self.identity = layer_identity("iterated_csmc", sampler.smc, sampler.batch)

    def start(self) -> ChainState:
        return self.initial or self.sampler.first_path()

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        return self.sampler.sweep(state)[0]

    def draw(self, state: ChainState) -> dict[str, Tree]:
        return {"samples": state["x"]}


class _Independent(Transition):
    def __init__(self, smc: SMC, batch: Batch) -> None:
        self.lay_out, self.device = partial(forward_sweep, smc, batch, PathFilter), batch.t.device
        self.identity = layer_identity("pimh", smc, batch)

    def start(self) -> ChainState:
        path, log_z = living_path(self.lay_out())
        return {"samples": path["x"], "log_z": log_z, "accepted": log_z.isfinite()}

    def advance(self, state: ChainState, iteration: int) -> ChainState:
        out = self.lay_out().run(history=True)
        accepted = torch.rand_like(out.log_z).log() < out.log_z - state["log_z"]
        moved = choose(accepted, {"samples": draw_path(out)["x"], "log_z": out.log_z}, state)
        return {**moved, "accepted": accepted}

    def draw(self, state: ChainState) -> dict[str, Tree]:
        return state
