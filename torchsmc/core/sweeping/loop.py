"""The one loop over the step."""

from itertools import pairwise

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource
from torchsmc.core.base.tree import leaves, tree_map
from torchsmc.core.interface.result import State
from torchsmc.core.stepping.checks import step_settings
from torchsmc.core.stepping.kernel import Carry, Fetch, Kernel, Outputs, normalize
from torchsmc.core.stepping.recompute import recomputed
from torchsmc.core.stepping.schedule import Row, Schedule
from torchsmc.core.sweeping.collector import Collector, check_fits, size_in_bytes
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.fingerprint import Fingerprint


def run_loop(
    kernel: Kernel, schedule: Schedule, state: State | None, noise: NoiseSource
) -> tuple[Carry, Outputs]:
    """Take every step of `schedule`. Returns the last carry and the outputs `[rows, B, *]`."""
    settings, end = kernel.settings, len(schedule)
    special_final = kernel.targets.special_final_step and schedule.ends
    own = _tensors_of(kernel) if settings.recompute and torch.is_grad_enabled() else None
    collector = Collector(end, kernel.batch_size * settings.num_particles)
    with step_settings(kernel.dtype):
        if state is None:
            carry, outputs = kernel.start(schedule.row(0), noise.at(0), special_final and end == 1)
            _check_memory(kernel, carry, outputs, end)
            collector.add_step(outputs)
        else:
            due = kernel.is_due(normalize(state.log_weights)[2], schedule.row(0).active)
            carry = Carry(state.particles, state.log_weights, due)

        first = 1 if state is None else 0
        cuts = range(settings.truncate, end, settings.truncate) if settings.truncate else range(0)
        edges = {first, *cuts, max(first, end - special_final), end}
        for start, stop in pairwise(sorted(edges)):
            if start in cuts:
                carry = tree_map(Tensor.detach, carry)
            final = special_final and stop == end
            block = None
            if settings.compiled and not final:
                from torchsmc.core.compiled.run import (
                    run_compiled,  # Tracing tools are slow to import.
                )

                block = run_compiled(kernel, carry, schedule, start, stop, noise)
            if block is not None:
                carry, outputs = block
                collector.add_steps(outputs, stop - start)
                continue
            for position, row in enumerate(schedule.iterate(start, stop), start):
                carry, outputs = _eager_step(kernel, carry, row, noise.at(position), final, own)
                collector.add_step(outputs)
    return carry, collector.read()


def _eager_step(
    kernel: Kernel, carry: Carry, row: Row, fetch: Fetch, final: bool, own: list[Tensor] | None
) -> tuple[Carry, Outputs]:
    """One step. Given the modules' `own` tensors, it is recomputed in the backward pass."""
    # Asking whether any sequence is due would stall an accelerator, so there it always selects.
    selects = kernel.settings.ess_threshold > 0 and (
        not carry.due.is_cpu or any(carry.due.tolist())
    )
    ancestors = kernel.select(carry, row, fetch) if selects else None
    if own is None:
        return kernel.advance(carry, ancestors, row, fetch, final)

    def advance(arguments: tuple[Carry, Tensor | None, Row]) -> tuple[Carry, Outputs]:
        with step_settings(kernel.dtype):
            return kernel.advance(*arguments, fetch, final)

    return recomputed(advance, (carry, ancestors, row), own)


def _tensors_of(kernel: Kernel) -> list[Tensor]:
    try:
        return Fingerprint(kernel.targets).tensors
    except Untraceable:
        return list(kernel.targets.parameters())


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
