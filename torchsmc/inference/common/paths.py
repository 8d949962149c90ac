"""Whole paths of a model: drawing one from a sweep, and the density of given ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks.needs import check_state_shape
from torchsmc.core.base.precision import at_least_single, widen
from torchsmc.core.base.tree import Tree, align, tree_map
from torchsmc.core.distributions.densities import into_support, log_density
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
from torchsmc.core.stepping.settings import make_settings
from torchsmc.core.sweeping.sweep import Sweep

# The states `[B, T, *]` under "x". Where a model's memory takes in draws of the missing
# observations, those are latent too, and the completed observations stand under "y".
Path: TypeAlias = dict[str, Tensor]


def imputes(batch: Batch) -> bool:
    """Whether paths for `batch` have a part "y"."""
    return batch.model.reads_observations and batch.has_missing()


def forward_sweep(
    smc: SMC, batch: Batch, kind: Callable[..., Filter] = Filter, **changes: Any
) -> Sweep:
    """`lay_out`, for a sweep that takes no gradient."""
    return lay_out(smc, batch, kind, gradient="pathwise", recompute=False, truncate=None, **changes)


def batch_for(
    smc: SMC, y: Tensor, lengths: Tensor | None, inputs: Tensor | None, mask: Tensor | None
) -> Batch:
    """The checked arguments of a method that takes a layer and a batch of sequences."""
    if not isinstance(smc, SMC):
        raise TypeError(
            f"Expected a layer, torchsmc.SMC(model, num_particles=...), not a {type(smc).__name__}."
        )
    return make_batch(smc.model, y, lengths=lengths, inputs=inputs, mask=mask)


def copies_of_sequence(
    count: int, y: Tensor, inputs: Tensor | None, mask: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """`y`, `inputs` and `mask` of one sequence, each `[T, *]`, as a batch of `count` copies."""
    for name, value in {"y": y, "inputs": inputs, "mask": mask}.items():
        if (name == "y" or value is not None) and not (isinstance(value, Tensor) and value.dim()):
            found = "a scalar" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise TypeError(f"{name} must be a tensor [T, ...] for one sequence, not {found}.")
    return tree_map(lambda leaf: leaf.expand(count, *leaf.shape), (y, inputs, mask))


def select_sequences(batch: Batch, index: Tensor) -> Batch:
    """The batch of the sequences at `index`, which may repeat."""
    names = "y", "mask", "inputs", "lengths", "t"
    fields = {name: getattr(batch, name) for name in names}
    return replace(batch, **tree_map(lambda leaf: leaf[index], fields))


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


def checked_path(x: Tensor, name: str, batch: Batch) -> Path:
    """A user's states `[B, T, *state]` as a path, with zeros in its padding."""
    if not isinstance(x, Tensor) or x.shape[:2] != batch.y.shape[:2]:
        found = tuple(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise ValueError(
            f"{name} must be a tensor [B, T, *state] with [B, T] = {tuple(batch.y.shape[:2])}, "
            f"not {found}."
        )
    x = x.detach().masked_fill(~align(batch.valid, x), 0)
    if not x.isfinite().all():
        sequence, step = (~x.isfinite()).nonzero()[0, :2].tolist()
        raise ValueError(f"{name} is not finite at step {step} of sequence {sequence}.")
    return {"x": x.to(batch.dtype) if x.is_floating_point() else x}


class PathFilter(Filter):
    """A filter whose history is enough for `draw_path`."""

    def absorb(self, x: Tensor, likelihood: Distribution, past: Tree, step: Step) -> Particles:
        y = step.y
        if step.mask is not None and self.model.reads_observations:
            y = self.complete(likelihood, step)
            if step.ledger.history:
                step.record("y", y)
        return model_calls.remember(x, y, past, step)

    def complete(self, likelihood: Distribution, step: Step) -> Tensor:
        """The observation `[B, N, *]`, with draws in place of what is missing."""
        return model_calls.complete(likelihood, step)


class GivenPaths(Filter):
    """Weighs S given paths, each of which an equal share of the particles follows."""

    def propose(self, prior: Distribution, past: Tree, step: Step) -> tuple[Tensor, Tensor]:
        x = self._spread("x", step)
        check_state_shape(x, prior)
        log_prior = log_density(prior, x)
        method = self.model.written_as("prior", past is None)
        return into_support(prior, x), audit(log_prior, method, step)

    def bind(self, step: Step) -> Step:
        step = super().bind(step)
        if "y" not in step.data["extra"]:
            return step
        return step.changed(y=self._spread("y", step), mask=None)

    def _spread(self, part: str, step: Step) -> Tensor:
        given = step.data["extra"][part].transpose(1, 2)
        share = step.shape[1] // given.shape[1]
        return given.expand(-1, -1, share, *given.shape[3:]).flatten(1, 2)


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
        sweep, shape = self.sweep, particles.x.shape[:2]
        equal = particles.x.new_full(shape, -math.log(shape[1]), dtype=at_least_single(sweep.dtype))
        state = State(
            particles._replace(log_twist=None), equal, sweep.schedule.lengths.clamp(max=t)
        )
        sweep = replace(sweep, settings=replace(sweep.settings, num_particles=shape[1]))
        return sweep.window(t, len(sweep.schedule), state).run().log_weights
