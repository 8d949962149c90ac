"""Estimates with their uncertainty: filtering bands and forecast fans."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from torchsmc.plots.panels import BLACK, BLUE, Array, finish, make_panels, time_axis, with_columns


def plot_filtering(
    mean: Array,
    lower: Array,
    upper: Array,
    *,
    truth: Array | None = None,
    times: Array | None = None,
    names: Sequence[str] | None = None,
    band_label: str = "band",
    max_panels: int = 6,
    title: str | None = None,
) -> Figure:
    """One sequence's filtering or smoothing mean between two quantiles, a panel a dimension.

    `mean`, `lower`, `upper` and the true states `truth` are `[T, *state]`; `times` is `[T]`.

    >>> import torch
    >>> mean = torch.zeros(20, 2)
    >>> len(plot_filtering(mean, mean - 1, mean + 1).axes)
    2
    """
    given = {"mean": mean, "lower": lower, "upper": upper, "truth": truth}
    curves = {
        key: with_columns(array, key, "T") for key, array in given.items() if array is not None
    }
    if len({curve.shape for curve in curves.values()}) > 1:
        shapes = {key: list(curve.shape) for key, curve in curves.items()}
        raise ValueError(f"The curves must all have one shape, not {shapes}.")
    num_steps, width = curves["mean"].shape
    x = time_axis(times, num_steps)
    figure, panels = make_panels(width, names, max_panels, title)
    for d, panel in enumerate(panels):
        low, high = curves["lower"][:, d], curves["upper"][:, d]
        panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label=band_label)
        marker = "o" if num_steps == 1 else None
        panel.plot(x, curves["mean"][:, d], color=BLUE, linewidth=1.2, marker=marker, label="mean")
        if truth is not None:
            panel.plot(x, curves["truth"][:, d], ".", color=BLACK, markersize=3, label="true state")
    return finish(figure, x, "step" if times is None else None)


def plot_forecast(
    quantiles: Array,
    levels: Sequence[float],
    *,
    past: Array | None = None,
    times: Array | None = None,
    names: Sequence[str] | None = None,
    max_panels: int = 6,
    title: str | None = None,
) -> Figure:
    """A fan of forecasts `quantiles [Q, H, *]` at the Q `levels`, after the data `past [T, *]`.

    Levels are paired from the outside in, and one left in the middle is a line. `times` is
    `[T + H]`.

    >>> import torch
    >>> fan = torch.tensor([-1.0, 0.0, 1.0])[:, None] * torch.arange(1, 6).sqrt()
    >>> len(plot_forecast(fan, [0.16, 0.5, 0.84], past=torch.zeros(10)).axes)
    1
    """
    fan = with_columns(quantiles, "quantiles", "Q, H")
    count, horizon, width = fan.shape
    seen = np.empty((0, width)) if past is None else with_columns(past, "past", "T")
    if len(levels) != count or seen.shape[1] != width:
        raise ValueError(
            f"quantiles of shape {list(fan.shape)} need {count} levels and a past of {width} "
            f"columns, not {len(levels)} and {seen.shape[1]}."
        )
    fan, levels = fan[np.argsort(levels)], sorted(levels)
    x = time_axis(times, len(seen) + horizon)
    ahead = x[len(seen) :]
    figure, panels = make_panels(width, names, max_panels, title)
    for d, panel in enumerate(panels):
        if len(seen):
            panel.plot(x[: len(seen)], seen[:, d], ".-", color=BLACK, ms=2, lw=0.8, label="data")
        for q in range(count // 2):
            label = f"{100 * levels[q]:g}% to {100 * levels[-1 - q]:g}%"
            low, high = fan[q, :, d], fan[-1 - q, :, d]
            alpha = 0.2 + 0.3 * q / (count // 2)
            if horizon == 1:
                panel.vlines(ahead, low, high, color=BLUE, alpha=alpha, lw=6, label=label)
            else:
                panel.fill_between(ahead, low, high, color=BLUE, alpha=alpha, lw=0, label=label)
        if count % 2:
            middle = levels[count // 2]
            label = "median" if middle == 0.5 else f"{100 * middle:g}%"
            panel.plot(ahead, fan[count // 2, :, d], ".-", color=BLUE, markersize=3, label=label)
    return finish(figure, x, "step" if times is None else None)
