"""The hidden state of each series under a stored run, filtered or smoothed."""

import inspect
from collections.abc import Iterator
from functools import partial
from typing import Unpack

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Categorical
from torch.nn.functional import one_hot

from torchsmc import SMC, StateSpaceModel
from torchsmc.blocks.needs import is_markov
from torchsmc.core.filtering.optional_methods import takes_step
from torchsmc.inference import backward_sample, fixed_lag
from torchsmc.plots import plot_filtering
from torchsmc.tasks.reports import Filtering, Report, Rows, report_each, summarize
from torchsmc.tasks.subjects import Subject, flat, sweep_span
from torchsmc.training.runs.checkpoints import Run

# T × N × D of the history that is held at once.
_MAX_NUMBERS = 2**23
_BACKWARD_CANDIDATES = 8


def estimate_states(
    run: Run, *, smooth: str | None, lag: int, **options: Unpack[Filtering]
) -> Report:
    """Means and quantiles of the state at each step. Categories get their probabilities."""
    span = max(1, _MAX_NUMBERS // (options["particles"] * run.dims["state"]))

    def describe(smc: SMC, subject: Subject, levels: list[float]) -> tuple[Rows, Tensor]:
        model = inspect.unwrap(smc.model)  # type: ignore[arg-type]
        known = isinstance(model, StateSpaceModel) and not takes_step(model.initial)
        initial = model.initial() if known else None
        categories = initial.param_shape[-1] if isinstance(initial, Categorical) else None
        clouds = _smoothed(smc, subject, smooth, lag) if smooth else _filtered(smc, subject, span)
        if categories:
            clouds = ((one_hot(x.long(), categories), weights) for x, weights in clouds)
        summary = torch.cat([summarize(flat(x, 2), weights, levels) for x, weights in clouds], 1)
        names = [f"x{d}" for d in range(summary.shape[2])]
        if categories:
            names, summary[1:] = [f"P(x={k})" for k in range(categories)], torch.nan
        times = None if subject.times is None else subject.times[subject.steps]
        return Rows(subject.steps, times, names), summary

    plot = partial(_plot, "Smoothed" if smooth else "Filtered")
    return report_each("filter", run, describe, plot, options)


def _filtered(smc: SMC, subject: Subject, span: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Particles `[T, N, *state]` and their weights `[T, N]`, `span` steps at a time."""
    state = None
    for start in range(0, subject.y.shape[1], span):
        out = sweep_span(smc, subject, slice(start, start + span), state, history=True)
        assert out.history is not None
        state = out.state
        yield out.history.particles[0], out.filtering_log_weights()[0].exp()


def _smoothed(smc: SMC, subject: Subject, how: str, lag: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The same given later observations too, all steps at once."""
    if how == "backward" or (how == "auto" and is_markov(smc.model)):
        paths = backward_sample(
            smc,
            subject.y,
            inputs=subject.inputs,
            num_samples=smc.num_particles,
            num_candidates=_BACKWARD_CANDIDATES,
        )[0].transpose(0, 1)
        yield paths, torch.full(paths.shape[:2], 1 / smc.num_particles)
    else:
        out = sweep_span(smc, subject, slice(None), history=True)
        smoothed = fixed_lag(out, lag=lag)
        yield smoothed.particles[0], smoothed.log_weights[0].exp()


def _plot(kind: str, subject: Subject, rows: Rows, summary: Tensor, levels: list[float]) -> Figure:
    mean, lower, upper = summary.where(summary.isfinite(), summary[0])[[0, 1, -1]]
    times = rows.steps if rows.times is None else rows.times
    band = f"{100 * levels[0]:g}% to {100 * levels[-1]:g}%"
    title = f"{kind} state of series {subject.id}"
    return plot_filtering(
        mean, lower, upper, times=times, names=rows.names, band_label=band, title=title
    )
