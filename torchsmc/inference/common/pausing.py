"""One sweep, paused now and then for a progress bar and for Ctrl-C."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, tree_map, within
from torchsmc.core.gradients.rule import Pathwise, StopGradient
from torchsmc.core.interface.result import History, Result
from torchsmc.core.sweeping.sweep import Sweep
from torchsmc.inference.common.progress import Reached, drive

_ALONG_TIME = "log_z_steps", "ess", "resampled", "records"


def run_with_pauses(name: str, sweep: Sweep, *, every: int, history: bool, shown: bool) -> Result:
    """Run `every` steps at a time. After Ctrl-C, `lengths` are the steps that it has done."""
    total, settings = len(sweep.schedule), sweep.settings
    if settings.truncate or type(settings.gradient) not in (Pathwise, StopGradient):
        every = total  # These gradients need to see the whole sweep.
    pieces: list[Tree] = []

    def windows() -> Iterator[Reached[Result]]:
        state = None
        for start in range(0, total, every):
            out = sweep.window(start, start + every, state).run(history=history)
            fields = {field: getattr(out, field) for field in _ALONG_TIME}
            pieces.append(fields | {"history": out.history and vars(out.history)})
            state = out.state
            yield Reached(out, min(start + every, total))

    last, _ = drive(name, windows(), total=total, shown=shown, if_stopped="after {done} steps")
    return _join(last.value, pieces[: math.ceil(last.done / every)], sweep.schedule.num_steps)


def _join(last: Result, pieces: list[Tree], num_steps: int) -> Result:
    def padded(*parts: Tensor) -> Tensor:
        rest = num_steps - sum(part.shape[1] for part in parts)
        return torch.cat([*parts, parts[0].new_zeros(len(parts[0]), rest, *parts[0].shape[2:])], 1)

    fields, lengths = tree_map(padded, *pieces), last.state.t
    if (history := fields["history"]) is not None:
        if (ancestors := history["ancestors"]) is not None:
            identity = torch.arange(ancestors.shape[2], device=lengths.device)
            history["ancestors"] = ancestors.where(within(lengths, num_steps)[..., None], identity)
        fields["history"] = History(**history)
    return replace(last, log_z=fields["log_z_steps"].sum(1), lengths=lengths, **fields)
