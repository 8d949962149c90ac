"""A user's targets with a twist, particles that finish, and caches: what `sweep` steers with."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, align, choose, tree_map, within
from torchsmc.core.gradients.score import Score
from torchsmc.core.interface.batch import Batch
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import History, Result
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.calls import context_of, to_divide_out, twist_of
from torchsmc.core.stepping.checks import (
    audit_draws,
    check_particles,
    check_per_particle,
    note_place,
)
from torchsmc.core.stepping.kernel import ENDED
from torchsmc.core.stepping.schedule import Schedule, make_schedule
from torchsmc.core.stepping.settings import Settings
from torchsmc.core.sweeping.caches import Caches, keeping_places


class Carried(NamedTuple):
    """What a steered particle carries. Each of the `[B, N]` fields is None unless it is needed."""

    own: Tree  # the user's particles, without their caches
    log_twist: Tensor | None
    finished: Tensor | None
    rows: Tensor | None  # where its caches are


class Steered(FeynmanKac):
    """The targets γₜ ψₜ, for one sweep: `encode`, `lay_out`, run, and `conclude`."""

    def __init__(
        self,
        targets: FeynmanKac,
        twist: Callable[[Tree, Step], Tensor] | None,
        finished: Callable[[Tree], Tensor] | None,
        caches: Caches,
    ) -> None:
        super().__init__()
        for name, part in ("twist", twist), ("finished", finished):
            if part is not None and (isinstance(part, type) or not callable(part)):
                raise TypeError(f"{name} must be a function or a module, not {part!r:.80}.")
        self.targets, self.twist, self.finished = targets, twist, finished
        self.caches = caches or None
        self.special_final_step = targets.special_final_step or twist is not None
        self.raises_on_faults = targets.raises_on_faults

    def start(self, step: Step) -> tuple[Carried, Tensor]:
        step = self._bind(step)
        own, gain = self._call("start", step)
        if self.caches is not None:
            self.caches.tensors(step.shape)  # A mistake shows now, not at the first resampling.
        return self._twisted(own, gain, step)

    def extend(self, particles: Carried, step: Step) -> tuple[Carried, Tensor]:
        own, log_twist, finished, rows = particles
        step = self._bind(step)
        if self.caches is not None and rows is not None:
            self.caches.reindex(rows)
        if finished is None:
            moved, gain = self._call("extend", step, self._whole(own))
        else:
            step = _excusing(finished, step)
            moved, gain = self._call("extend", step, self._whole(tree_map(Tensor.clone, own)))
            moved, gain = choose(finished, own, moved), gain.masked_fill(finished, 0)
            _discard_draws(finished, step)
        return self._twisted(moved, gain if log_twist is None else gain - log_twist, step, finished)

    def view(self, particles: Carried) -> Tree:
        return self.targets.view(particles.own)

    def may_change_type(self, particles: Carried) -> bool:
        return self.targets.may_change_type(particles.own)

    def choose_ancestors(self, resampler: Resampler, log_weights: Tensor, step: Step) -> Tensor:
        ancestors = self.targets.choose_ancestors(resampler, log_weights, self._bind(step))
        # Whoever overrides the choice may care about the order.
        usual = type(self.targets).choose_ancestors is FeynmanKac.choose_ancestors
        return keeping_places(ancestors) if self.caches is not None and usual else ancestors

    def encode(
        self, data: Tree, lengths: Tensor, num_steps: int, dtype: torch.dtype, state: State | None
    ) -> Tree:
        """The context of a `Twist`, which finds the sweep's data as `batch.y`."""
        if not isinstance(self.twist, torch.nn.Module) or not hasattr(self.twist, "encode"):
            return None
        valid = within(lengths, num_steps)
        first = torch.zeros_like(lengths) if state is None else state.t.clamp(min=0)
        model: Any = self.targets
        batch = Batch(
            y=tree_map(lambda leaf: leaf.masked_fill(~align(valid, leaf), 0), data),
            mask=tree_map(lambda leaf: align(valid, leaf).expand(leaf.shape), data),
            inputs=None,
            lengths=lengths,
            t=first[:, None] + torch.arange(num_steps, device=lengths.device),
            model=model,
            dtype=dtype,
        )
        return context_of(self.twist, batch)

    def lay_out(
        self, data: Tree, lengths: Tensor, num_steps: int, settings: Settings, state: State | None
    ) -> tuple[Schedule, Settings, State | None]:
        """The schedule, settings and state of the sweep over these targets."""
        settings = self._adapted(settings)
        if state is None:
            return make_schedule(data, lengths, num_steps), settings, None
        own, weights = (self.caches or Caches(None)).claim(state), state.log_weights
        # A run that has ended has ψ = 1, whether or not it was twisted.
        log_twist = None if self.twist is None else torch.zeros_like(weights)
        carried = Carried(own, log_twist, self._finished(own, weights), self._rows(weights))
        remaining = lengths.masked_fill(self._had_ended(state), 0)
        if not remaining.any():  # The loop needs a step. This one changes nothing, nor counts.
            remaining = (torch.arange(len(lengths)).to(lengths) == lengths.argmax()).long()
            settings = replace(settings, ess_threshold=0)
        schedule = make_schedule(data, remaining, num_steps, state.t)
        return schedule, settings, State(carried, weights, state.t)

    def conclude(self, result: Result, state: State | None) -> Result:
        """The result in the user's terms, given the `state` that the sweep began from."""
        carried, t = result.state.particles, result.state.t
        waiting = torch.ones_like(t, dtype=torch.bool)
        if self.finished is not None:
            records = dict(result.records)
            before_end = (records.pop(ENDED).cumsum(1) == 0).sum(1)
            lengths = result.lengths.minimum(before_end + 1)
            lengths = lengths if state is None else lengths.masked_fill(self._had_ended(state), 0)
            t = t - (result.lengths - lengths)
            result = _cut(replace(result, records=records), lengths)
            waiting = ~_has_ended(carried, result.log_weights)
        state = State(carried.own, result.log_weights, t)
        if self.caches is not None:
            overrun = bool((waiting & (result.lengths < result.lengths.max())).any())
            state = self.caches.hand_over(state, overrun=overrun)
        return replace(result, state=state)

    def _adapted(self, settings: Settings) -> Settings:
        rule, cached = settings.gradient, self.caches is not None
        if not rule.copies_particles and (cached or self.finished is not None):
            raise ValueError(f"{rule!r} blends particles, so they can have no cache, nor finish.")
        if cached and isinstance(rule, Score):
            raise ValueError("gradient='score' runs a second sweep, which a cache does not allow.")
        if cached and settings.compiled:
            warnings.warn("A sweep with a cache runs eagerly. Compile the network.", stacklevel=1)
        return replace(
            settings,
            has_ended=None if self.finished is None else _has_ended,
            in_place=cached,
            compiled=settings.compiled and not cached,
        )

    def _bind(self, step: Step) -> Step:
        (data, context), previous = step.data, step.previous
        previous = previous and previous._replace(particles=previous.particles.own)
        return step.changed(data=data, twist_context=context, previous=previous)

    def _call(self, name: str, step: Step, *arguments: Tree) -> tuple[Tree, Tensor]:
        method = f"{type(self.targets).__name__}.{name}"
        note_place(method, step)
        result = getattr(self.targets, name)(*arguments, step)
        audit_draws(method, step)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{method} must return a pair: the particles and their log weights.")
        own = result[0] if self.caches is None else self.caches.take_out(result[0], method)
        return check_particles(own, method, step), check_per_particle(result[1], method, step)

    def _twisted(
        self, own: Tree, gain: Tensor, step: Step, earlier: Tensor | None = None
    ) -> tuple[Carried, Tensor]:
        finished, rows = self._finished(own, gain), self._rows(gain)
        if finished is not None and earlier is not None:
            finished = finished | earlier
        if (twist := self.twist) is None:
            return Carried(own, None, finished, rows), gain
        if finished is not None:
            step = _excusing(finished, step)
        method = "The twist" if step.audited is None else _name_of(twist)
        log_twist = twist_of(method, lambda x, step: twist(self._whole(x), step), own, step)
        log_twist = log_twist if finished is None else log_twist.masked_fill(finished, 0)
        return Carried(own, to_divide_out(log_twist, step), finished, rows), gain + log_twist

    def _whole(self, own: Tree) -> Tree:
        return own if self.caches is None else self.caches.put_in(own)

    def _rows(self, like: Tensor) -> Tensor | None:
        if self.caches is None:
            return None
        return torch.arange(like.shape[1], device=like.device).expand(like.shape)

    def _finished(self, own: Tree, like: Tensor) -> Tensor | None:
        if self.finished is None:
            return None
        flags = self.finished(own)
        is_tensor = isinstance(flags, Tensor)
        if not is_tensor or flags.dtype != torch.bool or flags.shape != like.shape:
            found = f"{flags.dtype} of shape {tuple(flags.shape)}" if is_tensor else repr(flags)
            raise ValueError(
                f"finished must give booleans [B, N] = {tuple(like.shape)}, not {found:.80}."
            )
        return flags

    def _had_ended(self, state: State) -> Tensor:
        own = state.particles
        own = own if self.caches is None else self.caches.without(own)
        carried = Carried(own, None, self._finished(own, state.log_weights), None)
        return (state.t >= 0) & _has_ended(carried, state.log_weights)


def _has_ended(particles: Carried, log_weights: Tensor) -> Tensor:
    if particles.finished is None:
        return log_weights.new_zeros(len(log_weights), dtype=torch.bool)
    return (particles.finished | (log_weights == -math.inf)).all(1)


def _name_of(twist: Any) -> str:
    return getattr(twist, "__qualname__", f"{type(twist).__name__}.forward")


def _excusing(finished: Tensor, step: Step) -> Step:
    """What a method makes of finished particles is thrown away, so a NaN there is no fault."""
    if step.ledger.smooth is not None:
        step.ledger.smooth.append(~finished.any())
    if step.audited is None:
        return step
    weightless = step.weightless
    return step.changed(weightless=finished if weightless is None else finished | weightless)


def _discard_draws(finished: Tensor, step: Step) -> None:
    ledger = step.ledger
    ledger.faults[:] = [flags & ~finished for flags in ledger.faults]
    ledger.draws[:] = [score.masked_fill(finished, 0) for score in ledger.draws]


def _cut(result: Result, lengths: Tensor) -> Result:
    """The result with padding after `lengths`, whether or not the loop went on."""
    valid = within(lengths, result.ess.shape[1])

    def padded(tree: Tree) -> Tree:
        return tree_map(lambda leaf: leaf.masked_fill(~align(valid, leaf), 0), tree)

    # Only rounding is taken off. A score's baseline must not depend on when the sweep stopped.
    steps = result.log_z_steps - result.log_z_steps.detach().masked_fill(valid, 0)
    history = result.history
    if history is not None and history.ancestors is not None:
        identity = torch.arange(history.ancestors.shape[2], device=lengths.device)
        ancestors = history.ancestors.where(valid[..., None], identity)
        history = History(padded(history.particles), padded(history.log_weights), ancestors)
    others = {name: padded(getattr(result, name)) for name in ("ess", "resampled", "records")}
    return replace(
        result,
        log_z=steps.sum(1),
        log_z_steps=steps,
        lengths=lengths,
        history=history,
        **others,
    )
