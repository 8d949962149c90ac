"""The one loop over the step."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource
from torchsmc.core.base.private import active_transform, next_node_number
from torchsmc.core.base.tree import leaves, tree_map
from torchsmc.core.interface.state import State
from torchsmc.core.stepping.kernel import Carry, Fetch, Kernel, Outputs, normalize
from torchsmc.core.stepping.recompute import Replay
from torchsmc.core.stepping.schedule import Row, Schedule
from torchsmc.core.stepping.surroundings import argument_checks
from torchsmc.core.sweeping.collector import Collector, check_fits, size_in_bytes


@dataclass
class Trail:
    """For each stretch of a sweep: its first autograd node, its position, and `Ledger.smooth`."""

    stretches: list[tuple[int, int | None, list[Tensor]]] = field(default_factory=list)
    alarms: list[Callable[[], None]] = field(default_factory=list)

    def alarm(self) -> None:
        """A compiled stretch has given a gradient that is not finite."""
        for listener in self.alarms:
            listener()

    def begin(self, position: int | None, smooth: list[Tensor] | None) -> None:
        """Close the last stretch. `position` is None for one that looks after its own gradient."""
        if smooth is not None:
            if self.stretches:
                self.stretches[-1][2].extend(smooth)
            smooth.clear()
            self.stretches.append((next_node_number(), position, []))


def run_loop(
    kernel: Kernel, schedule: Schedule, state: State | None, noise: NoiseSource, legs: Any = None
) -> tuple[Carry, Outputs, Trail]:
    """Take every step of `schedule`. Returns the last carry and the outputs `[rows, B, *]`.

    The programs that take steps are added to the list `legs`, if it is given.
    """
    settings, end, trail = kernel.settings, len(schedule), Trail()
    special_final = kernel.targets.special_final_step and schedule.ends
    smooth: list[Tensor] | None = [] if torch.is_grad_enabled() else None
    direct = schedule.lengths.is_cpu and not kernel.audit and not active_transform()
    recomputes = settings.recompute and smooth is not None and not active_transform()
    replay = Replay(kernel) if recomputes else None
    collector = Collector(end, kernel.batch_size * settings.num_particles)
    compiled = _compiled_path() if settings.compiled else None

    def start_eagerly(waiting: Carry | None = None) -> tuple[Carry, Outputs]:
        trail.begin(0, smooth)
        with argument_checks(False):
            own = replace(kernel, smooth=smooth, direct=direct)
            carry, outputs = own.start(
                schedule.row(0), noise.at(0), special_final and end == 1, waiting
            )
        _check_memory(kernel, carry, outputs, end)
        trail.begin(None, smooth)
        return carry, tree_map(lambda leaf: leaf[None], outputs)

    trail.begin(None, smooth)
    first, carry = int(state is None or schedule.starts), None
    if state is not None:
        active = None if schedule.rows.active is None else schedule.rows.active[0]
        due = kernel.is_due(normalize(state.log_weights.detach())[2], active)
        carry = Carry(tree_map(Tensor.clone, state.particles), state.log_weights, due)
    if carry is None or first:
        # Other noise may depend on how often it is asked for.
        if compiled and carry is None and end - special_final > 1 and type(noise) is NoiseSource:
            stretch = compiled.Stretch(0, 1, noise, trail.alarm)
            carry, outputs = compiled.start_compiled(kernel, schedule, stretch, legs, start_eagerly)
            _check_memory(kernel, carry, outputs, end)
        else:
            carry, outputs = start_eagerly(carry)
        collector.add_steps(outputs, 1, keep=settings.compiled and end > 1)

    # A program is compiled for fixed types, so it takes over once those have settled.
    settled = first + (settings.compiled and _may_change_type(schedule, first, kernel, carry))
    cuts = range(settings.truncate, end, settings.truncate) if settings.truncate else range(0)
    edges = {first, min(settled, end), *cuts, max(first, end - special_final), end}
    for start, stop in pairwise(sorted(edges)):
        if start in cuts:
            carry = tree_map(Tensor.detach, carry)
        final = special_final and stop == end
        if compiled and not final and start >= settled:
            trail.begin(None, smooth)
            stretch = compiled.Stretch(start, stop, noise, trail.alarm)
            if block := compiled.run_compiled(kernel, carry, schedule, stretch, legs):
                carry, outputs = block
                collector.add_steps(outputs, stop - start, keep=True)
                continue
        wary = replace(kernel, smooth=smooth, direct=direct)
        trusting = replace(wary, copies=False)
        with argument_checks(False):
            for position, row in enumerate(schedule.iterate(start, stop), start):
                if settings.has_ended and position and _is_over(kernel, carry, schedule, position):
                    break
                trail.begin(None if replay else position, smooth)
                own = wary if position == start or kernel.findings.mutates else trusting
                carry, outputs = _eager_step(own, carry, row, noise.at(position), final, replay)
                collector.add_step(outputs)
    trail.begin(None, smooth)
    return carry, collector.read(), trail


@cache
def _compiled_path() -> Any:
    from torchsmc.core.compiled import run  # Tracing tools are slow to import.

    return run


def _is_over(kernel: Kernel, carry: Carry, schedule: Schedule, position: int) -> bool:
    """Whether every sequence has ended, or has no step from `position` on."""
    assert kernel.settings.has_ended is not None
    stops = schedule.lengths + (0 if schedule.delays is None else schedule.delays)
    ended = kernel.settings.has_ended(carry.particles, carry.log_weights)
    return bool((ended | (stops <= position) | (schedule.lengths == 0)).all())


def _may_change_type(schedule: Schedule, position: int, kernel: Kernel, carry: Carry) -> bool:
    if position == len(schedule) or not kernel.targets.may_change_type(carry.particles):
        return False
    return bool(schedule.rows.t[position].max() == 1)


def _eager_step(
    kernel: Kernel, carry: Carry, row: Row, fetch: Fetch, final: bool, replay: Replay | None
) -> tuple[Carry, Outputs]:
    """One step. With `replay`, it is recomputed in the backward pass."""
    # Asking whether any sequence is due would stall an accelerator, so there it always selects.
    selects = kernel.settings.ess_threshold > 0 and (
        not carry.due.is_cpu or any(carry.due.tolist())
    )
    ancestors = kernel.select(carry, row, fetch) if selects else None
    if replay is None:
        return kernel.advance(carry, ancestors, row, fetch, final)
    return replay.advance(kernel, (carry, ancestors, row), fetch, final)


def _check_memory(kernel: Kernel, carry: Carry, outputs: Outputs, num_steps: int) -> None:
    kept = size_in_bytes(outputs)
    if any(leaf.requires_grad for leaf in leaves(carry)):
        kept += size_in_bytes(carry)
    check_request(kernel, kept * num_steps, num_steps, carry.log_weights.device)


def check_request(kernel: Kernel, needed: int, num_steps: int, device: torch.device) -> None:
    """Refuse a sweep that needs more than all the memory there is."""
    size = f"B × N × T = {kernel.batch_size:,} × {kernel.settings.num_particles:,} × {num_steps:,}"
    check_fits(
        needed,
        f"A sweep {'with history ' if kernel.history else ''}at {size}",
        "Use fewer sequences or particles, or run without history and under torch.no_grad().",
        device,
    )
