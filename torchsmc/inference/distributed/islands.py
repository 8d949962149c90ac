"""SMC whose particles are whole particle filters, in one process or across ranks.

Every rank runs the same outer sweep over the islands' labels and weights. A step of it lets each
rank advance its own islands, and shares the gains of their log Ẑ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.blocks.copies import merge
from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import History, Result
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.summaries import weighted_sum
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.kernel import normalize
from torchsmc.core.stepping.schedule import make_schedule
from torchsmc.core.stepping.settings import make_settings, positive_int
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.paths import (
    batch_for,
    forward_sweep,
    select_sequences,
)
from torchsmc.inference.common.progress import Reached, drive
from torchsmc.inference.common.reliability import warn_if_few_carry
from torchsmc.inference.distributed.messages import Ranks
from torchsmc.inference.mcmc.path_chains import layer_identity

# Independent samplers pause this often, for the progress bar and Ctrl-C.
_STEPS_A_ROUND = 64


@dataclass(frozen=True)
class IslandResult:
    """The outcome of M islands of N particles, over R rounds of steps.

    Particles stay on the rank that holds them, so with K islands here they number K·N. They are a
    weighted sample by themselves; `mean` and `gather` use those of all ranks, and all ranks must
    call them together. The other fields are the same on every rank.

    Attributes:
        log_z: `[B]`, whose exponential is unbiased for Z.
        island_log_weights: `[B, M]`, normalized.
        island_ess: `[B, R]`, the islands' ESS after each round.
        resampled: `[B, R]`, whether the round began by resampling the islands.
        particles: `[B, K·N, *state]`.
        log_weights: `[B, K·N]`, normalized.
        trajectories: `[B, K·N, T, *state]` with `history=True`, else None.
        bytes_sent: What this rank sent to the others during the call.
        interrupted: Whether Ctrl-C stopped it. If so, it covers the first R rounds only.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.RunningExample(3), num_particles=8)
        >>> out = island_filter(smc, smc.model.simulate(2, 10)[1], num_islands=4)
        >>> out.mean().shape, out.gather().particles.shape
        (torch.Size([2, 3]), torch.Size([2, 32, 3]))
    """

    log_z: Tensor
    island_log_weights: Tensor
    island_ess: Tensor
    resampled: Tensor
    particles: Tree
    log_weights: Tensor
    trajectories: Tree
    bytes_sent: int
    interrupted: bool
    _ranks: Ranks | None = field(default=None, repr=False)  # None if all islands are here

    def mean(self, function: Callable[[Tree], Tree] | None = None) -> Tree:
        """`[B, *]`: the estimate of E[function(x_T) | y], by default of the last state itself.

        `function` maps particles `[B, n, *state]` to `[B, n, *]`.
        """
        values = self.particles if function is None else function(self.particles)
        weights, ranks = self._global_log_weights().exp(), self._ranks
        if ranks is None:
            return tree_map(lambda leaf: weighted_sum(leaf, weights), values)
        values, weights = tree_map(self._by_island, (values, weights))
        return tree_map(lambda leaf: ranks.gather(weighted_sum(leaf, weights)).sum(0), values)

    def gather(self) -> "IslandResult":
        """The same result with the particles of all ranks, which this sends to all ranks."""
        ranks = self._ranks
        if ranks is None:
            return self
        own = self.particles, self._global_log_weights(), self.trajectories
        particles, log_weights, paths = tree_map(
            lambda leaf: merge(ranks.gather(self._by_island(leaf))), own
        )
        return replace(
            self, particles=particles, log_weights=log_weights, trajectories=paths, _ranks=None
        )

    def _global_log_weights(self) -> Tensor:
        own = slice(None) if self._ranks is None else self._ranks.own
        return self.log_weights + self.island_log_weights[:, own].logsumexp(1, keepdim=True)

    def _by_island(self, leaf: Tensor) -> Tensor:
        assert self._ranks is not None
        return leaf.unflatten(1, (self._ranks.num_own, -1)).transpose(0, 1)


@torch.no_grad()
def island_filter(
    smc: SMC,
    y: Tree,
    *,
    num_islands: int,
    island_threshold: float = 0.5,
    steps_a_round: int = 1,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    history: bool = False,
    distributed: bool = True,
    timeout: float = 120.0,
    progress: bool = True,
) -> IslandResult:
    """Run M copies of the layer as islands, each weighted by its own Ẑ and resampled as a whole.

        Ẑ = Πᵣ Σₘ Ωᵣ₋₁ᵐ · Ẑᵣᵐ / Ẑᵣ₋₁ᵐ,    E[Ẑ] = p(y)

    Under `torchrun`, or with a process group already made, the same call on every rank shares
    the islands among them. Only weights cross between ranks until the islands resample.

    Args:
        smc: Gives each island its N particles, proposal, twist and settings.
        y: `[B, T, *observation]`, with `lengths`, `inputs`, `mask` and `static` as for the layer.
        num_islands: M, over all ranks.
        island_threshold: Islands resample when their ESS falls under this fraction of M.
        steps_a_round: The steps between two looks at the islands' weights.
        history: Keep trajectories, which then travel with their islands.
        distributed: False keeps the call to this process, whatever job it is part of.
        timeout: The seconds to wait for another rank before raising `RankError`.
        progress: Show a bar if the call is long.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.RunningExample(), num_particles=16)
        >>> island_filter(smc, smc.model.simulate(2, 10)[1], num_islands=4).island_ess.shape
        torch.Size([2, 10])
    """
    outer = make_settings(
        num_particles=positive_int(num_islands, "num_islands"), ess_threshold=island_threshold
    )
    checked = batch_for(smc, y, lengths, inputs, mask, static)
    num_rounds = (checked.lengths - 1) // positive_int(steps_a_round, "steps_a_round") + 1
    schedule = make_schedule(None, num_rounds, int(num_rounds.max()))
    ranks = Ranks(num_islands, checked.t.device, distributed=distributed, timeout=timeout)
    call = layer_identity("islands", smc, checked), outer, steps_a_round, history

    rounds: list[tuple[Tensor, Tensor, Tensor]] = []

    def run_rounds(islands: _Islands) -> Iterator[Reached[tuple[Result, _Own]]]:
        sweep, state = Sweep(islands, schedule, outer, checked.dtype), None
        for index in range(len(schedule)):
            out = sweep.window(index, index + 1, state).run()
            rounds.append((out.log_z_steps, out.ess, out.resampled))
            state = out.state
            yield Reached((out, islands.own), index + 1)

    with ranks.together(call):
        islands = _Islands(smc, checked, ranks, steps_a_round, history)
        last, interrupted = drive(
            "island_filter",
            run_rounds(islands),
            total=len(schedule),
            shown=progress and not ranks.rank,
            if_stopped="after {done} rounds",
        )
    (out, own), count = last.value, last.done
    gains, ess, resampled = (torch.cat(column, 1) for column in zip(*rounds[:count], strict=True))
    weights = out.log_weights.T[ranks.own, :, None] + islands.by_island(own.last.log_weights)
    paths = own.trajectories(checked.t.shape[1]) if history else None
    particles, paths = tree_map(lambda x: merge(islands.by_island(x)), (own.last.particles, paths))
    return IslandResult(
        log_z=gains.sum(1),
        island_log_weights=out.log_weights,
        island_ess=ess,
        resampled=resampled,
        particles=particles,
        log_weights=normalize(merge(weights))[0],
        trajectories=paths,
        bytes_sent=ranks.bytes_sent,
        interrupted=interrupted,
        _ranks=ranks if ranks.size > 1 else None,
    )


def independent_samplers(
    smc: SMC,
    y: Tree,
    *,
    num_samplers: int,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    history: bool = False,
    distributed: bool = True,
    timeout: float = 120.0,
    progress: bool = True,
) -> IslandResult:
    """Run M copies of the layer that never interact, and weigh each by its Ẑ.

        E[h] ≈ Σₘ Ẑᵐ ĥᵐ / Σₘ Ẑᵐ

    Unlike the plain average of the ĥᵐ, this converges as M grows, whatever N is. It is
    `island_filter` without resampling, and takes the same arguments. It warns if a few samplers
    carry the whole estimate.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.RunningExample(), num_particles=16)
        >>> independent_samplers(smc, smc.model.simulate(2, 10)[1], num_samplers=4).mean().shape
        torch.Size([2, 1])
    """
    result = island_filter(
        smc,
        y,
        num_islands=positive_int(num_samplers, "num_samplers"),
        island_threshold=0,
        steps_a_round=_STEPS_A_ROUND,
        lengths=lengths,
        inputs=inputs,
        mask=mask,
        static=static,
        history=history,
        distributed=distributed,
        timeout=timeout,
        progress=progress,
    )
    warn_if_few_carry(result.island_log_weights, "samplers", "Use more particles in each.")
    return result


class _Own(NamedTuple):
    """This rank's islands, on the batch axis of one filter."""

    last: Result
    pieces: tuple[tuple[Tree, Tensor], ...]  # of the history: particles and ancestors

    def joined(self) -> tuple[tuple[Tree, Tensor], ...]:
        return (tree_map(lambda *parts: torch.cat(parts, 1), *self.pieces),) if self.pieces else ()

    def trajectories(self, num_steps: int) -> Tree:
        ((particles, ancestors),) = self.joined()
        history = History(particles, self.last.log_weights, ancestors)
        paths = replace(self.last, history=history).trajectories()
        rest = num_steps - ancestors.shape[1]
        return tree_map(
            lambda x: torch.cat([x, x.new_zeros(*x.shape[:2], rest, *x.shape[3:])], 2), paths
        )


class _Islands(FeynmanKac):
    """The outer targets. A particle is an island's label; the islands themselves are in `own`."""

    raises_on_faults = False  # The inner filter has already named any fault.
    own: _Own

    def __init__(
        self, smc: SMC, batch: Batch, ranks: Ranks, steps_a_round: int, history: bool
    ) -> None:
        super().__init__()
        self.ranks, self.steps_a_round, self.history = ranks, steps_a_round, history
        sequences = torch.arange(len(batch.t), device=batch.t.device)
        with ranks.apart():
            self.inner = forward_sweep(
                smc, select_sequences(batch, sequences.repeat(ranks.num_own))
            )

    def start(self, step: Step) -> tuple[Tensor, Tensor]:
        return self._advance(None, (), step)

    def extend(self, labels: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        state, pieces = self.own.last.state, self.own.pieces
        if step.previous.resampled.any():
            own = tree_map(self.by_island, (state.particles, state.log_weights, self.own.joined()))
            taken = tree_map(lambda leaf: leaf.flatten(0, 1), self.ranks.take(own, labels.T))
            state, pieces = State(taken[0], taken[1], state.t), taken[2]
        return self._advance(state, pieces, step)

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        """A surviving island keeps its place, so that only its further copies need to travel."""
        ancestors = resampler(log_weights, step.noise).sort(1).values
        survives = torch.zeros_like(ancestors).scatter(1, ancestors, 1)
        is_first = ancestors.diff(dim=1, prepend=ancestors[:, :1] - 1) > 0
        # Both orders list the further copies and the empty places first, and then the survivors.
        copies = ancestors.gather(1, is_first.long().argsort(dim=1, stable=True))
        return ancestors.scatter(1, survives.argsort(dim=1, stable=True), copies)

    def by_island(self, leaf: Tensor) -> Tensor:
        """`[K, B, *]` from the filter's `[K·B, *]`."""
        return leaf.unflatten(0, (self.ranks.num_own, -1))

    def _advance(self, state: State | None, pieces: Tree, step: Step) -> tuple[Tensor, Tensor]:
        first = int(step.t) * self.steps_a_round
        with self.ranks.apart():
            out = self.inner.window(first, first + self.steps_a_round, state).run(
                history=self.history
            )
        if out.history is not None:
            pieces = (*pieces, (out.history.particles, out.history.ancestors))
        self.own = _Own(out, pieces)
        labels = torch.arange(self.ranks.count, device=step.t.device)
        return labels.expand(step.shape), self.ranks.gather(self.by_island(out.log_z)).T
