"""Estimates of p(xₜ | y₁:T) that do not collapse onto a few ancestors as the genealogy does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.blocks.needs import WEIGHTS, examine, is_markov
from torchsmc.core.base.tree import Tree, align, choose, leaves, take, tree_map
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.laws import Law, event_shapes, has_point_masses
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.summaries import only_weighted, weighted_quantiles, weighted_sum
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.stepping.surroundings import step_settings
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.paths import (
    Path,
    PathDensity,
    PathFilter,
    batch_for,
    draw_index,
    draw_path,
    forward_sweep,
    recomputed,
    step_at,
)
from torchsmc.inference.common.progress import Reached, drive

_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Marginals:
    """Weighted particles for each step by itself. Named parts give dicts throughout.

    Attributes:
        particles: `[B, T, N, *state]`, zero in padding.
        log_weights: `[B, T, N]`, normalized.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=32)
        >>> out = smc(smc.model.simulate(2, 10)[1], history=True)
        >>> torchsmc.inference.fixed_lag(out, lag=3).quantiles([0.05, 0.95]).shape
        torch.Size([2, 2, 10, 1])
    """

    particles: Tree
    log_weights: Tensor

    def mean(self) -> Tree:
        """`[B, T, *state]`."""
        return tree_map(lambda leaf: weighted_sum(leaf, self.log_weights.exp()), self.particles)

    def variance(self) -> Tree:
        """`[B, T, *state]`, entry by entry."""

        def variance(leaf: Tensor, mean: Tensor) -> Tensor:
            weights = self.log_weights.exp()
            gaps = only_weighted(leaf.to(mean.dtype), weights) - mean.unsqueeze(2)
            return weighted_sum(gaps.square(), weights)

        return tree_map(variance, self.particles, self.mean())

    def quantiles(self, levels: Sequence[float]) -> Tree:
        """`[len(levels), B, T, *state]`, entry by entry."""
        weights = self.log_weights.exp()
        return tree_map(lambda leaf: weighted_quantiles(leaf, weights, levels), self.particles)


def fixed_lag(out: Result, *, lag: int) -> Marginals:
    """Estimate p(xₜ | y₁:ₜ₊lag) for each t, from a result with history, for any model.

    Step t's particles are the ancestors of those `lag` steps later, and have their weights. A
    lag of 0 is filtering. A longer one comes closer to p(xₜ | y₁:T), with fewer distinct particles.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.RunningExample(), num_particles=32)
        >>> out = smc(smc.model.simulate(2, 10)[1], history=True)
        >>> torchsmc.inference.fixed_lag(out, lag=3).mean().shape
        torch.Size([2, 10, 1])
    """
    if not hasattr(lag, "__index__") or lag < 0:
        raise ValueError(f"lag must be a whole number of steps, not {lag!r}.")
    log_weights = out.filtering_log_weights()
    if out.history is None or out.history.ancestors is None:
        raise ValueError("This gradient rule blends particles, so they have no ancestors.")
    refuse_dead(out)
    num_steps, size = log_weights.shape[1:]
    steps = torch.arange(num_steps, device=log_weights.device)
    index = torch.arange(size, device=steps.device).expand_as(log_weights).clone()
    # Ancestors in padding are the identity, so a window may run past a sequence's own end.
    for ahead in range(min(lag, num_steps - 1), 0, -1):
        index[:, :-ahead] = out.history.ancestors[:, ahead:].gather(2, index[:, :-ahead])
    ends = torch.minimum(steps + lag, out.lengths[:, None] - 1).clamp(min=0)
    return Marginals(
        tree_map(lambda leaf: leaf.take_along_dim(align(index, leaf), 2), out.history.particles),
        log_weights.take_along_dim(ends[..., None], 1),
    )


@torch.no_grad()
def backward_sample(
    smc: SMC,
    y: Tree,
    *,
    num_samples: int,
    num_candidates: int | None = None,
    lengths: Tensor | None = None,
    inputs: Tree = None,
    mask: Tree = None,
    static: Tree = None,
    progress: bool = True,
) -> Tree:
    """Draw S paths `[B, S, T, *state]` from p(x₁:T | y₁:T): filter forwards, then sample backwards.

        xₜ = xₜⁱ  with chance  ∝  wₜⁱ f(xₜ₊₁ | xₜⁱ)

    For a model that is not Markov, the density of the whole rest of the path stands in place of f,
    and the call takes T² / 2 steps. Paths are equally weighted, and zero in padding. After
    Ctrl-C their remaining steps follow the genealogy.

    The transition must have a density. Without the Markov property, no later method may draw.
    A transition with point masses is not Markov in its random parts, which are what is drawn here.

    Args:
        num_samples: S.
        num_candidates: None weighs all N particles for each path, at a cost of S·N a step. With K,
            the candidates are the path's own ancestor and K − 1 draws by the filter's weights.
            That has the same limit, costs S·K, and needs no bound on f. Try 8.

    Example:
        >>> import torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.LinearGaussian(), num_particles=32)
        >>> _, y = smc.model.simulate(2, 10)
        >>> torchsmc.inference.backward_sample(smc, y, num_samples=5, num_candidates=8).shape
        torch.Size([2, 5, 10, 1])
    """
    batch = batch_for(smc, y, lengths, inputs, mask, static)
    num_samples = positive_int(num_samples, "num_samples")
    if num_candidates is not None:
        positive_int(num_candidates, "num_candidates")
    sweep = forward_sweep(smc, batch, _Remembering)
    out = sweep.run(history=True)
    refuse_dead(out)
    with torch.random.fork_rng(devices=[]):
        certain = _require_densities(batch, draw_path(out))
    backward = _Backward(out, batch, sweep, num_samples, is_markov(smc.model, certain))
    end = len(sweep.schedule)

    def steps() -> Iterator[Reached[int]]:
        for t in reversed(range(end)):
            backward.fill(t, backward.last if t == end - 1 else backward.parents(t, num_candidates))
            yield Reached(t, end - t)

    stopped = "at step {value}, before which the paths follow the genealogy"
    last, _ = drive("backward_sample", steps(), total=end, shown=progress, if_stopped=stopped)
    for t in reversed(range(last.value)):
        backward.fill(t, backward.ancestors_at(t))
    x = recomputed(batch, backward.paths, certain)["x"]
    return tree_map(lambda leaf: leaf.masked_fill(~align(batch.valid, leaf), 0).transpose(1, 2), x)


def _require_densities(batch: Batch, path: Path) -> frozenset[str]:
    """Refuse a model whose paths cannot be rejoined. Returns what must then be recomputed."""
    parts = {"transition"} if is_markov(batch.model) else {"transition", "likelihood", "update"}
    certain = examine(parts, batch, path, "backward_sample").certain - {"initial"}
    if certain:
        examine(WEIGHTS, batch, path, "backward_sample with point masses")
    return certain


def transition_density(x: Tree, x_next: Tree, step: Step, needed_by: str) -> Tensor:
    """log f(x_next | x) of a Markov model, where `x` is `[B, K, *]` and K need not be N."""
    step = step.changed(shape=tuple(leaves(x)[0].shape[:2]))
    prior = model_calls.whole_prior_of(x, step, event_shapes(x), needed_by=needed_by)
    if has_point_masses(prior):
        raise ValueError(
            f"{step.model.written_as('prior', False)} returns a point mass, so a state can follow "
            f"only its own ancestor, and {needed_by} needs others. Use backward_sample."
        )
    return log_density(prior, x_next)


class _Remembering(PathFilter):
    """Keeps each step's memories too."""

    def absorb(self, x: Tree, likelihood: Law, past: Tree, step: Step) -> Particles:
        particles = super().absorb(x, likelihood, past, step)
        if particles.memory is not None:
            step.record("memory", particles.past)
        return particles


class _Backward:
    """S paths `[B, T, S, *]`, filled in from the end."""

    def __init__(
        self, out: Result, batch: Batch, sweep: Sweep, num_samples: int, markov: bool
    ) -> None:
        assert out.history is not None and out.history.ancestors is not None
        self.batch, self.sweep, self.markov = batch, sweep, markov
        self.log_weights, self.ancestors = out.filtering_log_weights(), out.history.ancestors
        self.cloud = Particles(out.history.particles, out.records.get("memory"))
        self.parts: Path = {"x": self.cloud.x} | {n: v for n, v in out.records.items() if n == "y"}
        self.last = draw_index(out.log_weights, num_samples)
        self.indices: dict[int, Tensor] = {}
        self.paths = tree_map(
            lambda part: part[:, :, :1].repeat_interleave(num_samples, 2), self.parts
        )

    def fill(self, t: int, parents: Tensor) -> None:
        """Set step t of the paths. A sequence that ends here takes its final draw."""
        self.indices[t] = choose(t + 1 < self.batch.lengths, parents, self.last)
        for path, part in zip(leaves(self.paths), leaves(self.parts), strict=True):
            path[:, t] = take(part[:, t], self.indices[t])

    def ancestors_at(self, t: int) -> Tensor:
        """For each path, the particle `[B, S]` of step t that its next state descends from."""
        return self.ancestors[:, t + 1].gather(1, self.indices[t + 1])

    def parents(self, t: int, num_candidates: int | None) -> Tensor:
        """For each path, a particle `[B, S]` of step t."""
        batch_size, num_samples = self.last.shape
        log_weights = self.log_weights[:, t]
        count = num_candidates or log_weights.shape[1]
        chosen = []
        numbers = torch.arange(num_samples, device=log_weights.device)
        width = sum(leaf[:, t, :1].numel() for leaf in leaves(self.cloud.x))
        for paths in numbers.split(max(_PAIRS_AT_ONCE // width // count, 1)):
            shape = batch_size, len(paths), count
            if num_candidates is None:
                candidates = torch.arange(count, device=paths.device).expand(shape)
                log_chances = log_weights[:, None] + self._log_links(t, paths, None)
            else:
                candidates = draw_index(log_weights, len(paths) * count).reshape(shape)
                candidates[..., 0] = self.ancestors_at(t)[:, paths]
                log_chances = self._log_links(t, paths, candidates)
            self._refuse_faults(log_chances, t)
            place = draw_index(log_chances.flatten(0, 1)).reshape(*shape[:2], 1)
            chosen.append(candidates.gather(2, place)[..., 0])
        return torch.cat(chosen, 1)

    def _log_links(self, t: int, paths: Tensor, candidates: Tensor | None) -> Tensor:
        """The log density `[B, S, K]` of each path's rest after each candidate; None is all."""
        batch, cloud = self.batch, tree_map(lambda leaf: leaf[:, t], self.cloud)
        batch_size, size = self.log_weights[:, t].shape
        shape = batch_size, len(paths), size if candidates is None else candidates.shape[2]
        if not self.markov:
            if candidates is None:
                candidates = torch.arange(size, device=paths.device).expand(shape)
            rest = tree_map(lambda part: part[:, :, paths], self.paths)
            density = PathDensity(batch, rest, compiled=self.sweep.settings.compiled)
            return density.log_future(take(cloud, candidates.flatten(1)), t + 1).reshape(shape)
        x_next = tree_map(lambda leaf: leaf[:, t + 1, paths], self.paths["x"])
        assert isinstance(self.sweep.targets, PathFilter)
        step = step_at(self.sweep.targets, self.sweep.schedule, t + 1, size, batch.dtype)
        with step_settings(batch.dtype, batch.t.device):
            if candidates is None:
                # With the paths on a leading axis, the model runs on N states and not on S·N.
                x_next = tree_map(lambda leaf: leaf.transpose(0, 1).unsqueeze(2), x_next)
                links = transition_density(cloud.x, x_next, step, "smoothing")
                return links.transpose(0, 1).expand(shape)
            x = take(cloud.x, candidates.flatten(1))
            x_next = tree_map(lambda leaf: leaf.repeat_interleave(shape[2], 1), x_next)
            return transition_density(x, x_next, step, "smoothing").reshape(shape)

    def _refuse_faults(self, log_chances: Tensor, t: int) -> None:
        faulty = ~(log_chances < torch.inf).flatten(1).all(1) & (t + 1 < self.batch.lengths)
        if faulty.any():
            raise NumericalError(
                f"{self.batch.model.written_as('prior', False)} gave no finite density at step "
                f"{t + 1} of sequence {int(faulty.nonzero()[0])}. If a part of the state has no "
                f"noise, give it as a tensor in a dict, or use fixed_lag."
            )


def refuse_dead(out: Result) -> None:
    """Raise if some sequence has no particle with weight."""
    dead = (out.log_z_steps == -torch.inf).nonzero()
    if len(dead):
        sequence, step = dead[0].tolist()
        raise ValueError(
            f"Every particle of sequence {sequence} lost its weight at step {step}, so there is "
            f"nothing to smooth. Use more particles or a better proposal."
        )
