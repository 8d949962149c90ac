"""Whole paths of a model: drawing one from a sweep, and the density of given ones."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsmc.blocks.needs import check_state_shape, implied, with_point_masses
from torchsmc.core.base.noise import fresh_noise
from torchsmc.core.base.precision import at_least_single, widen
from torchsmc.core.base.tree import Tree, align, leaves, tree_map
from torchsmc.core.distributions.densities import into_support, log_density
from torchsmc.core.distributions.laws import Law, map_parts
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch, make_batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.resampling import invert_cdf
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import audit
from torchsmc.core.stepping.schedule import Schedule
from torchsmc.core.stepping.settings import make_settings
from torchsmc.core.sweeping.sweep import Sweep

# The states `[B, T, *]` under "x". Where a model's memory takes in draws of the missing
# observations, those are latent too, and the completed observations stand under "y".
Path: TypeAlias = dict[str, Tree]


def imputes(batch: Batch) -> bool:
    """Whether paths for `batch` have a part "y"."""
    return batch.model.reads_observations and batch.has_missing()


def forward_sweep(
    smc: SMC, batch: Batch, kind: Callable[..., Filter] = Filter, **changes: Any
) -> Sweep:
    """`lay_out`, for a sweep that takes no gradient."""
    return lay_out(smc, batch, kind, gradient="pathwise", recompute=False, truncate=None, **changes)


def batch_for(
    smc: SMC, y: Tree, lengths: Tensor | None, inputs: Tree, mask: Tree, static: Tree
) -> Batch:
    """The checked arguments of a method that takes a layer and a batch of sequences."""
    if not isinstance(smc, SMC):
        raise TypeError(
            f"Expected a layer, torchsmc.SMC(model, num_particles=...), not a {type(smc).__name__}."
        )
    return make_batch(smc.model, y, lengths=lengths, inputs=inputs, mask=mask, static=static)


def copies_of_sequence(
    count: int, y: Tree, inputs: Tree, mask: Tree, static: Tree
) -> tuple[Tree, Tree, Tree, Tree]:
    """The arguments for one sequence, which have no batch axis, as a batch of `count` copies."""

    def copies(name: str, value: Any) -> Tree:
        if isinstance(value, Mapping):
            return {key: copies(name, part) for key, part in value.items()}
        if value is None and name != "y":
            return None
        if not isinstance(value, Tensor) or not (value.dim() or name == "static"):
            found = "a scalar" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            shape = "" if name == "static" else " [T, ...]"
            raise TypeError(f"{name} must be a tensor{shape} for one sequence, not {found}.")
        return value.expand(count, *value.shape)

    return copies("y", y), copies("inputs", inputs), copies("mask", mask), copies("static", static)


def select_sequences(batch: Batch, index: Tensor) -> Batch:
    """The batch of the sequences at `index`, which may repeat."""
    fields = {name: v for name, v in vars(batch).items() if name not in ("model", "dtype")}
    return replace(batch, **tree_map(lambda leaf: leaf[index], fields))


def step_at(targets: Filter, schedule: Schedule, t: int, size: int, dtype: torch.dtype) -> Step:
    """Step `t` as `size` particles of a sweep see it, for use outside the sweep."""
    row, shape = schedule.row(t), (len(schedule.lengths), size)
    noise = fresh_noise(dtype, row.t.device)
    return targets.bind(Step(t=row.t, shape=shape, dtype=dtype, noise=noise, data=row.data))


def choose_index(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """Indices `[B, M]` in proportion to weights `[B, N]`; of any particle if none has weight."""
    return invert_cdf(widen(log_weights).softmax(-1).nan_to_num(1.0), widen(uniform))


def draw_index(log_weights: Tensor, count: int = 1) -> Tensor:
    """`choose_index`, outside a sweep."""
    return choose_index(log_weights, torch.rand_like(widen(log_weights[:, :1]).expand(-1, count)))


def draw_path(out: Result) -> Path:
    """One path for each sequence of a result with history, drawn by the final weights."""
    assert out.history is not None
    lineage = out.lineages().take_along_dim(draw_index(out.log_weights)[..., None], 1).mT
    clouds = {"x": out.history.particles} | ({"y": out.records["y"]} if "y" in out.records else {})
    return tree_map(lambda cloud: cloud.take_along_dim(align(lineage, cloud), 2)[:, :, 0], clouds)


def checked_path(x: Tree, name: str, batch: Batch) -> Path:
    """A user's states `[B, T, *state]` as a path, with zeros in its padding."""

    def checked(part: Any) -> Tensor:
        if not isinstance(part, Tensor) or part.shape[:2] != batch.t.shape:
            found = tuple(part.shape) if isinstance(part, Tensor) else f"a {type(part).__name__}"
            raise ValueError(
                f"{name} must be a tensor [B, T, *state] with [B, T] = {tuple(batch.t.shape)}, "
                f"or a dict of them, not {found}."
            )
        part = part.detach().masked_fill(~align(batch.valid, part), 0)
        if not part.isfinite().all():
            sequence, step = (~part.isfinite()).nonzero()[0, :2].tolist()
            raise ValueError(f"{name} is not finite at step {step} of sequence {sequence}.")
        return part.to(batch.dtype) if part.is_floating_point() else part

    return {"x": map_parts(checked, x)}


class PathFilter(Filter):
    """A filter whose history is enough for `draw_path`."""

    def absorb(self, x: Tree, likelihood: Law, past: Tree, step: Step) -> Particles:
        y = step.y
        if step.mask is not None and self.model.reads_observations:
            y = self.complete(likelihood, step)
            if step.ledger.history:
                step.record("y", y)
        return model_calls.remember(x, y, past, step)

    def complete(self, likelihood: Law, step: Step) -> Tree:
        """The observation `[B, N, *]`, with draws in place of what is missing."""
        return model_calls.complete(likelihood, step)


class GivenPaths(Filter):
    """Weighs S given paths, each of which an equal share of the particles follows.

    Only their random parts count: each particle's point masses follow from its own past.
    """

    def move(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        x, whole = _given(step)
        prior = model_calls.prior_of(past, step, shape)
        check_state_shape(x, prior)
        method = self.model.written_as("prior", past is None)
        log_prior = audit(log_density(prior, x), method, step)
        x = into_support(prior, with_point_masses(prior, x))
        # A potential sees the gaps, as it does in the filter.
        log_fit = model_calls.log_likelihood(model_calls.likelihood_of(x, past, step), whole)
        return model_calls.remember(x, whole.y, past, step), log_prior + log_fit


class _Recomputing(Filter):
    def __init__(self, certain: Collection[str], *parts: Any) -> None:
        super().__init__(*parts)
        self.first, self.later = "initial" in certain, "transition" in certain

    def move(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        x, whole = _given(step)
        if self.first if shape is None else self.later:
            x = implied(model_calls.prior_of(past, step, shape), x)
        gain = step.t.new_zeros(step.shape, dtype=step.dtype)
        return model_calls.remember(x, whole.y, past, step), gain


def _given(step: Step) -> tuple[Tree, Step]:
    """Each particle's given state, and the step with any completed observation of its path."""

    def spread(leaf: Tensor) -> Tensor:
        given = leaf.transpose(1, 2)
        return given.expand(-1, -1, step.shape[1] // given.shape[1], *given.shape[3:]).flatten(1, 2)

    paths = tree_map(spread, step.data["extra"])
    return paths["x"], step.changed(y=paths["y"], mask=None) if "y" in paths else step


def recomputed(batch: Batch, paths: Path, certain: Collection[str]) -> Path:
    """`paths [B, T, S, *]`, with the point masses of the `certain` methods computed forwards."""
    if not certain:
        return paths
    settings = make_settings(num_particles=leaves(paths)[0].shape[2], ess_threshold=0)
    sweep = _Recomputing(certain, batch.model).lay_out(batch, settings, extra=paths)
    stop = len(sweep.schedule) if "transition" in certain else 1
    history = sweep.window(0, stop, None).run(history=True).history
    assert history is not None
    x = tree_map(lambda new, old: torch.cat([new, old[:, stop:]], 1), history.particles, paths["x"])
    return paths | {"x": x}


def recomputed_one(batch: Batch, path: Path, certain: Collection[str]) -> Path:
    """The same for one path `[B, T, *]` of each sequence."""
    paths = recomputed(batch, tree_map(lambda part: part.unsqueeze(2), path), certain)
    return tree_map(lambda part: part.squeeze(2), paths)


class PathDensity:
    """The model's density along `paths`, whose parts are `[B, T, S, *]`."""

    def __init__(self, batch: Batch, paths: Path, *, compiled: bool) -> None:
        settings = make_settings(num_particles=1, ess_threshold=0, compiled=compiled)
        self.sweep = GivenPaths(batch.model).lay_out(batch, settings, extra=paths)

    @classmethod
    def of_one(cls, batch: Batch, path: Path, *, compiled: bool) -> "PathDensity":
        """The same for S = 1."""
        return cls(batch, tree_map(lambda part: part.unsqueeze(2), path), compiled=compiled)

    def log_joint(self) -> Tensor:
        """log p(x₁:T, y₁:T) `[B]`, for S = 1."""
        return self.sweep.run().log_z

    def log_future(self, particles: Particles, t: int) -> Tensor:
        """log p(xₜ:T, yₜ:T | past) `[B, K]` up to a constant, for K pasts that end before `t`."""
        sweep, shape = self.sweep, leaves(particles.x)[0].shape[:2]
        equal = sweep.schedule.lengths.new_full(
            shape, -math.log(shape[1]), dtype=at_least_single(sweep.dtype)
        )
        state = State(
            particles._replace(log_twist=None), equal, sweep.schedule.lengths.clamp(max=t)
        )
        sweep = replace(sweep, settings=replace(sweep.settings, num_particles=shape[1]))
        return sweep.window(t, len(sweep.schedule), state).run().log_weights
