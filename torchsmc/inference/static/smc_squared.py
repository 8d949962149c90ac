"""SMC²: data tempering in which each parameter particle runs a particle filter of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks.needs import require_fixed_context
from torchsmc.core.base.tree import Tree, choose, tree_map
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.interface.state import State
from torchsmc.core.stepping.kernel import normalize
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.paths import copies_of_sequence, forward_sweep
from torchsmc.inference.mcmc.chain_models import ChainModels, check_chain_axis
from torchsmc.inference.static.model import Cloud, StaticModel
from torchsmc.inference.static.movers import Mover
from torchsmc.inference.static.replicates import cross_check
from torchsmc.inference.static.stages import StaticResult, run_tempering
from torchsmc.inference.static.targets import Tempering

# A move that leaves θ alone is accepted this often when log Ẑ has a variance of about 1.4.
_LEAST_ACCEPTANCE = 0.4


@dataclass(frozen=True)
class SMCSquaredResult(StaticResult):
    """A `StaticResult`, with the filter of each parameter particle.

    Attributes:
        states: `[runs · N, M, *state]`, where M is the number of inner particles at the end.
        state_log_weights: `[runs · N, M]`, normalized for each θ.

    Example:
        >>> import torch, torchsmc
        >>> def make_model(theta): return torchsmc.models.RunningExample(r=theta[:, None])
        >>> prior = torch.distributions.LogNormal(torch.zeros(1), 0.5)
        >>> out = smc_squared(make_model, prior, torch.ones(2, 1), num_particles=16)
        >>> weights = (out.log_weights[:, None] + out.state_log_weights).exp()
        >>> torch.einsum("nm,nmd->d", weights, out.states).shape  # the mean of the last state
        torch.Size([1])
    """

    states: Tree
    state_log_weights: Tensor


def smc_squared(
    make_model: Callable[[Tensor], SequenceModel],
    prior: Distribution,
    y: Tree,
    *,
    num_particles: int,
    num_inner_particles: int = 32,
    max_inner_particles: int | None = None,
    proposal: Proposal | None = None,
    twist: Twist | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    ess_target: float = 0.5,
    num_moves: int | None = None,
    num_runs: int = 1,
    compiled: bool = False,
    progress: bool = True,
) -> SMCSquaredResult:
    """The posterior of a sequence model's parameters, and the evidence, as the data come in.

    Each of N values of θ is weighed by its own filter's estimate of p(yₜ | y₁:ₜ₋₁, θ), and moved by
    PMMH steps. The targets are exact for any number M of inner particles. M doubles, up to
    `max_inner_particles` (by default 32 times the first M), when the filters' noise holds the
    moves up. The model needs no density; a θ at which it fails is rejected and counted.

    `make_model(theta [C, P])` serves all values in one batch, and `y [T, *]`, `inputs`, `mask` and
    `static` are one sequence, as for `pmmh`. The result's `log_evidences [T]` are log p(y₁:ₜ);
    under a twist all but the last belong to the twisted targets. `compiled` takes the fast path,
    which compiles anew for each M. See `data_tempered_smc` for the rest.

    Example:
        >>> import torch, torchsmc
        >>> def make_model(theta):
        ...     return torchsmc.models.RunningExample(phi=theta[:, None], learn=False)
        >>> prior = torch.distributions.Uniform(-torch.ones(1), torch.ones(1))
        >>> y = torch.tensor([[0.3], [1.1], [2.4]])
        >>> smc_squared(make_model, prior, y, num_particles=64).log_evidences.shape
        torch.Size([3])
    """
    first = positive_int(num_inner_particles, "num_inner_particles")
    most = 32 * first if max_inner_particles is None else max_inner_particles
    if positive_int(most, "max_inner_particles") < first:
        raise ValueError(f"max_inner_particles={most} is under num_inner_particles={first}.")
    options = {"num_particles": first, "proposal": proposal, "twist": twist}
    models = ChainModels(
        make_model, copies_of_sequence(1, y, inputs, mask, static), options, compiled
    )

    def run(size: int, **more: Any) -> tuple[StaticResult, Cloud]:
        model = _FilterLikelihoods(prior, models, most)
        targets = Tempering(model, Mover("ensemble", num_moves), ess_target=ess_target)
        return run_tempering(targets, "smc_squared", num_particles=size, progress=progress, **more)

    result, cloud = run(num_particles, num_runs=num_runs)
    cross_check(result, lambda size: run(size, num_runs=2, judged=False)[0])
    particles, log_weights = cloud.memory
    return SMCSquaredResult(
        **vars(result),
        states=tree_map(lambda leaf: leaf.flatten(0, 1), particles.x),
        state_log_weights=log_weights.flatten(0, 1),
    )


class _FilterLikelihoods(StaticModel):
    """Factor t is a filter's estimate of p(yₜ | y₁:ₜ₋₁, θ); the memory is that filter's state.

    To double M, each filter is pooled with a fresh one. That needs no weight: the pool's Ẑ is the
    mean of the two, so under its target one half is weighted by its own Ẑ and the other is not.
    Moves then build their filters in the same way, from halves that join at the same steps.
    """

    is_noisy = True

    def __init__(self, prior: Distribution, models: ChainModels, largest_size: int) -> None:
        super().__init__(prior, models.num_steps)
        self.models, self.largest_size = models, largest_size
        self.first_size = models.options["num_particles"]
        self.doublings: list[int] = []  # the steps before which M doubled
        self.should_grow = False

    @property
    def size(self) -> int:
        return self.first_size << len(self.doublings)

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tree]:
        sweep = self._sweep(theta)
        steps, memory = self._filter(sweep, len(self.doublings), self.factor + 1)
        return steps[:, :-1].sum(1), steps[:, -1], memory

    def advance(self, cloud: Cloud) -> Cloud:
        if self.should_grow:
            self.doublings.append(self.factor + 1)
            self.should_grow = False
        return super().advance(cloud)

    def next_terms(self, theta: Tensor, past: Tensor, memory: Tree) -> tuple[Tensor, Tensor, Tree]:
        sweep = self._sweep(theta)
        if self.factor in self.doublings:
            steps, other = self._filter(sweep, len(self.doublings) - 1, self.factor)
            past, memory = _pool((past, memory), (steps.sum(1).to(past), other))
        steps, memory = _continue(sweep, self.size, self.factor, self.factor + 1, memory)
        return past, steps[:, 0], memory

    def review(self, cloud: Cloud, temperature: float) -> None:
        if not self.should_grow and 2 * self.size <= self.largest_size:
            again = self.evaluate(cloud.position)
            log_ratio = again.log_target(temperature) - cloud.log_target(temperature)
            self.should_grow = bool(log_ratio.clamp(max=0).exp().nanmean() < _LEAST_ACCEPTANCE)

    def _sweep(self, theta: Tensor) -> Sweep:
        dtype, device = self.models.placement
        smc, batch = self.models.build(theta.to(device, dtype), eager=self.is_eager)
        if self.factor < 2:
            check_chain_axis(smc, batch)
            require_fixed_context(batch, "smc_squared")
        sweep = forward_sweep(smc, batch)
        sweep.targets.raises_on_faults = False
        return sweep

    def _filter(self, sweep: Sweep, level: int, stop: int) -> tuple[Tensor, Tree]:
        """Terms `[K, *]` of log Ẑ before step `stop`, and the state, after `level` doublings."""
        size = self.first_size << level
        if not level:
            return _continue(sweep, size, 0, stop, None)
        start = self.doublings[level - 1]
        halves = (self._filter(sweep, level - 1, start) for _ in range(2))
        log_z, memory = _pool(*((steps.sum(1), memory) for steps, memory in halves))
        steps, memory = _continue(sweep, size, start, stop, memory)
        return torch.cat([log_z[:, None], steps], 1), memory


def _continue(sweep: Sweep, size: int, start: int, stop: int, memory: Tree) -> tuple[Tensor, Tree]:
    """The steps of log Ẑ from `start` to `stop`, and the filters' state after them."""
    times = torch.full_like(sweep.schedule.lengths, start)
    state = None if memory is None else State(memory[0], memory[1], times)
    sweep = replace(sweep, settings=replace(sweep.settings, num_particles=size))
    out = sweep.window(start, stop, state).run()
    return out.log_z_steps, (out.state.particles, out.state.log_weights)


def _pool(one: Tree, other: Tree) -> tuple[Tensor, Tree]:
    """Two filters, each log Ẑ `[K]` and a state, as one. Which comes first is left to chance."""
    swap = torch.rand_like(one[0]) < 0.5
    pair = choose(swap, other, one), choose(swap, one, other)
    particles = tree_map(lambda *leaves: torch.cat(leaves, 1), *(state[0] for _, state in pair))
    joined = torch.cat([log_z[:, None] + state[1] for log_z, state in pair], 1)
    log_weights, log_total, _ = normalize(joined)
    return log_total - math.log(2), (particles, log_weights.to(one[1][1]))
