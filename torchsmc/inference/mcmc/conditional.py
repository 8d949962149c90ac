"""The conditional sweep, in which one particle follows a retained path."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.blocks import needs
from torchsmc.core.base.tree import Tree, choose, tree_map
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.laws import Law, event_shapes
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.parts import WeightedProposal
from torchsmc.core.interface.resampling import Multinomial, Resampler
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.paths import (
    Path,
    PathDensity,
    PathFilter,
    choose_index,
    draw_path,
    forward_sweep,
)
from torchsmc.inference.mcmc.conditional_resampling import has_conditional_form, resample_keeping

# Without the Markov property each draw of an ancestor reads the whole rest of the sequence.
_ANCESTOR_DRAWS = 16
_START_PARTICLES = 512
_START_PARTICLE_STEPS = 2**22
_START_ATTEMPTS = 20


class Retaining(NamedTuple):
    """Particles, and which one in each sequence is on the retained path."""

    particles: Particles
    retained: Tensor  # [B, N]


class ConditionalFilter(PathFilter):
    """Takes the path and a flag `[B, T]` for the sequences that retain it from its extra data.

    After resampling, the retained path goes on from one of the offspring of its last particle.
    With ancestor sampling it goes on from any particle, by w · p(rest of the path | past) / ψ,
    and takes its point masses from there.
    """

    def __init__(
        self, ancestor_sampling: bool, future: PathDensity | None, stride: int, *parts: Any
    ) -> None:
        super().__init__(*parts)
        self.ancestor_sampling = ancestor_sampling
        self.future, self.stride = future, stride
        self.offset = int(torch.randint(stride, ())) if stride > 1 else 0

    def start(self, step: Step) -> tuple[Retaining, Tensor]:  # type: ignore[override]
        retained, step = self._retain(step.t.new_zeros(step.shape, dtype=step.dtype), step)
        particles, gain = super().start(step)
        return Retaining(particles, retained), gain

    def extend(self, cloud: Retaining, step: Step) -> tuple[Retaining, Tensor]:  # type: ignore[override]
        log_chances = self._log_chances(cloud, step)
        retained, step = self._retain(log_chances, step)
        particles, gain = super().extend(cloud.particles, step)
        return Retaining(particles, retained), gain.where(~log_chances.isnan(), math.nan)

    def view(self, cloud: Retaining) -> Tree:  # type: ignore[override]
        return cloud.particles.x

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        kept = step.previous.particles.retained.long().argmax(1, keepdim=True)
        ancestors = resample_keeping(resampler, log_weights, kept, step.noise)
        conditional = step.data["extra"]["conditional"]
        if conditional is None:
            return ancestors
        return ancestors.where(conditional, resampler(log_weights, step.noise))

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        given = step.data["extra"]["path"]["x"]
        needs.check_state_shape(given, prior)
        # Elsewhere the path keeps its past, and a tensor may be the draw of a simulator.
        if self.ancestor_sampling and step.previous is not None:
            given = needs.with_point_masses(prior, given)
        return super().propose(prior, past, step.changed(data={**step.data, "given": given}))

    def draw(self, proposal: Law, step: Step) -> Tree:
        return self._pin(step.data["given"], super().draw(proposal, step), step)

    def complete(self, likelihood: Law, step: Step) -> Tree:
        drawn, given = super().complete(likelihood, step), step.data["extra"]["path"].get("y")
        return drawn if given is None else self._pin(given, drawn, step)

    def _pin(self, given: Tree, drawn: Tree, step: Step) -> Tree:
        given = tree_map(lambda own, part: part.to(own.dtype).expand_as(own), drawn, given)
        return choose(step.data["pinned"], given, drawn)

    def _retain(self, log_chances: Tensor, step: Step) -> tuple[Tensor, Step]:
        place = choose_index(log_chances, step.noise.uniform((step.shape[0], 1)))
        retained = torch.arange(step.shape[1], device=place.device) == place
        conditional = step.data["extra"]["conditional"]
        pinned = retained if conditional is None else retained & conditional
        return retained, step.changed(data={**step.data, "pinned": pinned})

    def _log_chances(self, cloud: Retaining, step: Step) -> Tensor:
        """For each resampled particle, the log chance that the retained path goes on from it."""
        particles, previous = cloud.particles, step.previous
        if not self.ancestor_sampling or (self.stride > 1 and step.t % self.stride != self.offset):
            return torch.zeros_like(previous.log_weights).where(cloud.retained, -math.inf)
        log_chances = previous.log_weights.masked_fill(previous.resampled[:, None], 0)
        if particles.log_twist is not None:
            log_chances = log_chances - particles.log_twist
        if self.future is not None:
            return log_chances + self.future.log_future(particles, int(step.t))
        prior = model_calls.whole_prior_of(
            particles.past,
            self.bind(step),
            event_shapes(particles.x),
            needed_by="ancestor sampling",
        )
        return log_chances + log_density(prior, step.data["extra"]["path"]["x"])


class PathSampler:
    """Sweeps of a layer over one batch, with or without a retained path, for a `method`."""

    def __init__(
        self,
        method: str,
        smc: SMC,
        batch: Batch,
        *,
        ancestor_sampling: bool = False,
        ancestor_stride: int | None = None,
    ) -> None:
        self.smc, self.batch, self.ancestor_sampling = smc, batch, ancestor_sampling
        self.method, self.raises_on_faults = method, True
        own = settings_of(smc, gradient="pathwise")
        self.compiled = own.compiled
        self.resampler = own.resampler if has_conditional_form(own.resampler) else Multinomial()
        if isinstance(smc.proposal, WeightedProposal):
            raise ValueError(
                f"{type(smc.proposal).__name__} has no density, so it cannot weigh a retained "
                f"path. Use another proposal, or pimh."
            )
        if ancestor_stride is None:
            ancestor_stride = math.ceil(int(batch.lengths.max()) / _ANCESTOR_DRAWS)
        self.stride = positive_int(ancestor_stride, "ancestor_stride")
        self.certain: frozenset[str] | None = None  # known once a path has been examined

    def examine(self, path: Path) -> Tensor:
        """Refuse a model that cannot retain `path`. Returns `[B]`, -inf where it is impossible."""
        parts, user = needs.WEIGHTS, self.method
        if self.smc.proposal is not None:
            parts, user = needs.DENSITY, f"{user} with a proposal"
        elif self.ancestor_sampling:
            parts, user = parts | {"transition"}, f"{user} with ancestor_sampling=True"
        log_joint, self.certain = needs.examine(parts, self.batch, path, user)
        return log_joint

    def point_masses(self, path: Path) -> frozenset[str]:
        """The methods that give any. A resumed chain learns that here, and keeps its noise."""
        if self.certain is None:
            with torch.random.fork_rng(devices=[]):
                self.examine(path)
        return self.certain or frozenset()

    def sweep(
        self, reference: Path | None = None, conditional: Tensor | None = None
    ) -> tuple[Path, Tensor]:
        """A new path and log Ẑ `[B]`. Sequences where `conditional [B]` is False retain nothing."""
        out = self._run(reference, conditional, history=True)
        return draw_path(out), out.log_z

    def log_z(self, reference: Path | None = None) -> Tensor:
        """log Ẑ `[B]` alone."""
        return self._run(reference, None, history=False).log_z

    def first_path(self) -> Path:
        """A path near the posterior, from a sweep with more particles than a chain needs."""
        affordable = min(_START_PARTICLES, _START_PARTICLE_STEPS // self.batch.t.numel())
        size = max(affordable, self.smc.num_particles)
        path = living_path(self._lay_out(PathFilter, num_particles=size, compiled=False))[0]
        self.examine(path)
        return path

    def _run(self, reference: Path | None, conditional: Tensor | None, history: bool) -> Result:
        if reference is None:
            return self._lay_out(PathFilter).run(history=history)
        future, stride, model = None, 1, self.smc.model
        if self.ancestor_sampling and not needs.is_markov(model, self.point_masses(reference)):
            stride = self.stride
            future = PathDensity.of_one(self.batch, reference, compiled=self.compiled)
        flags = None if conditional is None else conditional[:, None].expand_as(self.batch.t)
        return self._lay_out(
            partial(ConditionalFilter, self.ancestor_sampling, future, stride),
            extra={"path": reference, "conditional": flags},
            compiled=self.compiled and future is None,  # A sweep inside a step cannot be traced.
        ).run(history=history)

    def _lay_out(self, kind: Callable[..., PathFilter], **changes: Any) -> Sweep:
        sweep = forward_sweep(self.smc, self.batch, kind, resampler=self.resampler, **changes)
        sweep.targets.raises_on_faults = self.raises_on_faults
        return sweep


def living_path(sweep: Sweep) -> tuple[Path, Tensor]:
    """A path and its log Ẑ for each sequence, from the first run in which that has weight."""
    found = None
    for _ in range(_START_ATTEMPTS):
        out = sweep.run(history=True)
        latest = draw_path(out), out.log_z
        found = latest if found is None else choose(found[1] > -math.inf, found, latest)
        if (found[1] > -math.inf).all():
            return found
    sequence = int(found[1].argmin())  # type: ignore[index]
    step = int(out.log_z_steps[sequence].argmin())
    raise ValueError(
        f"No path to start from: in {_START_ATTEMPTS} sweeps every particle of sequence {sequence} "
        f"lost its weight, lastly at step {step}. Use more particles or a better proposal."
    )
