"""One sweep, paused now and then for a progress bar and for Ctrl-C."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, tree_map
from torchsmc.core.gradients.rule import Pathwise, StopGradient
from torchsmc.core.interface.result import History, Result
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.schedule import Schedule
from torchsmc.core.stepping.settings import Settings
from torchsmc.core.sweeping.sweep import run_sweep
from torchsmc.inference.common.progress import progress_bar

_ALONG_TIME = "log_z_steps", "ess", "resampled", "records"


def run_with_pauses(
    name: str,
    targets: FeynmanKac,
    schedule: Schedule,
    settings: Settings,
    *,
    every: int,
    dtype: torch.dtype,
    history: bool,
    progress: bool,
) -> Result:
    """`run_sweep`, `every` steps at a time. After Ctrl-C, `lengths` are the steps it has done."""
    if settings.truncate or type(settings.gradient) not in (Pathwise, StopGradient):
        every = len(schedule)  # These gradients need to see the whole sweep.
    pieces: list[Tree] = []
    # Replaced at a stroke, so that Ctrl-C never finds the two out of step.
    reached: tuple[Result, int] | None = None
    try:
        with progress_bar(name, len(schedule), shown=progress) as bar:
            for start in range(0, len(schedule), every):
                window = schedule.window(start, start + every)
                state = None if reached is None else reached[0].state
                out = run_sweep(
                    targets, window, settings, dtype=dtype, state=state, history=history
                )
                fields = {field: getattr(out, field) for field in _ALONG_TIME}
                pieces.append(fields | {"history": out.history and vars(out.history)})
                reached = out, len(pieces)
                bar.update(len(window))
    except KeyboardInterrupt:
        if reached is None:
            raise
        warnings.warn(f"{name} was interrupted after {reached[1] * every} steps.", stacklevel=1)
    assert reached is not None
    return _join(reached[0], pieces[: reached[1]], schedule.num_steps)


def _join(last: Result, pieces: list[Tree], num_steps: int) -> Result:
    def padded(*parts: Tensor) -> Tensor:
        rest = num_steps - sum(part.shape[1] for part in parts)
        return torch.cat([*parts, parts[0].new_zeros(len(parts[0]), rest, *parts[0].shape[2:])], 1)

    fields, lengths = tree_map(padded, *pieces), last.state.t
    if (history := fields["history"]) is not None:
        if (ancestors := history["ancestors"]) is not None:
            taken = torch.arange(num_steps, device=lengths.device) < lengths[:, None]
            identity = torch.arange(ancestors.shape[2], device=lengths.device)
            history["ancestors"] = ancestors.where(taken[..., None], identity)
        fields["history"] = History(**history)
    return replace(last, log_z=fields["log_z_steps"].sum(1), lengths=lengths, **fields)
