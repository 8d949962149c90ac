"""Figures that show a filter degenerate: its effective sample size and its genealogy."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchsmc.plots.panels import (
    BLUE,
    GREY,
    ORANGE,
    Array,
    finish,
    make_panels,
    time_axis,
    to_numpy,
)


def plot_ess(
    ess: Array,
    *,
    num_particles: int,
    threshold: float | None = None,
    lengths: Array | None = None,
    times: Array | None = None,
    title: str | None = None,
) -> Figure:
    """The effective sample size 1 / Σᵢ (wₜⁱ)² along time, from `ess [T]` or `[B, T]`.

    A batch is drawn as its mean, with a band from the 10% to the 90% quantile, without the
    padding beyond `lengths [B]`. `threshold` is the layer's `ess_threshold`.

    >>> import torch
    >>> plot_ess(1 + 7 * torch.rand(3, 20), num_particles=8, threshold=0.5).axes[0].get_ylabel()
    'ESS of 8 particles'
    """
    values = np.atleast_2d(to_numpy(ess))
    if values.ndim != 2:
        raise ValueError(f"ess must have shape [T] or [B, T], not {list(values.shape)}.")
    x = time_axis(times, values.shape[1])
    if lengths is not None:
        inside = np.arange(values.shape[1]) < to_numpy(lengths)[:, None]
        values, x = np.where(inside, values, np.nan)[:, inside.any(0)], x[inside.any(0)]
    figure, (panel,) = make_panels(1, None, 1, title)
    if len(values) > 1:
        low, high = np.nanquantile(values, [0.1, 0.9], axis=0)
        panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="10% to 90%")
    label = "mean" if len(values) > 1 else "ESS"
    panel.plot(x, np.nanmean(values, axis=0), color=BLUE, linewidth=1.2, label=label)
    if threshold:
        panel.axhline(threshold * num_particles, color=ORANGE, ls="--", label="resamples below")
    panel.set(ylim=(0, 1.03 * num_particles), ylabel=f"ESS of {num_particles} particles")
    return finish(figure, x, "step" if times is None else None)


def plot_genealogy(
    ancestors: Array, *, positions: Array | None = None, title: str | None = None
) -> Figure:
    """Each particle joined to its parent, with the lines that reach the last step in colour.

    `ancestors [T, N]` is one sequence of `out.history.ancestors`. `positions [T, N]`, such as one
    dimension of the particles, gives the heights; by default they are the particles' indices.

    >>> import torch
    >>> figure = plot_genealogy(torch.tensor([[0, 1, 2], [0, 0, 2], [0, 1, 1]]))
    >>> figure.legends[0].get_texts()[-1].get_text()
    'survives (1 of the first 3)'
    """
    parents = to_numpy(ancestors).astype(int)
    if parents.ndim != 2 or (positions is not None and positions.shape != parents.shape):
        raise ValueError(
            f"ancestors and positions must both have shape [T, N], not {list(parents.shape)} "
            f"and {positions if positions is None else list(positions.shape)}."
        )
    indices, steps = np.meshgrid(range(parents.shape[1]), range(len(parents)))
    heights = indices if positions is None else to_numpy(positions)
    survives = steps == len(parents) - 1
    for t in range(len(parents) - 1, 0, -1):
        survives[t - 1, parents[t, survives[t]]] = True
    points = np.stack([steps, heights], axis=-1)
    edges = np.stack([points[steps[1:] - 1, parents[1:]], points[1:]], axis=-2)

    figure, (panel,) = make_panels(1, None, 1, title)
    dead, alive = list(edges[~survives[1:]]), list(edges[survives[1:]])
    label = f"survives ({survives[0].sum()} of the first {parents.shape[1]})"
    panel.add_collection(LineCollection(dead, color=GREY, linewidth=0.6, label="dies out"))
    panel.add_collection(LineCollection(alive, color=BLUE, linewidth=1.1, label=label))
    panel.plot(steps[-1], heights[-1], ".", color=BLUE, markersize=4)
    panel.autoscale_view()
    panel.set_ylabel("particle" if positions is None else "state")
    return finish(figure, steps[:, 0], "step")
