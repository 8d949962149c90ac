"""What all figures share: colours, panels, the time axis and labels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, BLACK, GREY = "#0072B2", "#D55E00", "#222222", "#BBBBBB"
Array = Tensor | np.ndarray


def to_numpy(array: Array) -> np.ndarray:
    return torch.as_tensor(array).detach().cpu().double().numpy()


def with_columns(array: Array, name: str, leading: str) -> np.ndarray:
    """`array` with all axes after the `leading` ones, such as "S, T", flattened into one."""
    values, count = to_numpy(array), len(leading.split(","))
    if values.ndim < count or values.size == 0:
        raise ValueError(f"{name} must have shape [{leading}, *], not {list(values.shape)}.")
    return values.reshape(*values.shape[:count], -1)


def time_axis(times: Array | None, count: int) -> np.ndarray:
    if times is None:
        return np.arange(count)
    if len(times) != count:
        raise ValueError(f"There are {len(times)} times for {count} steps.")
    return to_numpy(times) if isinstance(times, Tensor) else np.asarray(times)


def make_panels(
    count: int, names: Sequence[str] | None, max_panels: int, title: str | None
) -> tuple[Figure, list[Axes]]:
    """One panel for each of the first `max_panels` of `count` columns."""
    if names is not None and len(names) != count:
        raise ValueError(f"There are {len(names)} names for {count} columns.")
    shown = min(count, max_panels)
    across = 1 if shown <= 4 else 2 if shown <= 12 else 3
    down = math.ceil(shown / across)
    size = (4.5 + 3 * across, 1.7 * down + (1.7 if down == 1 else 0.8))
    figure = Figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(down, across, index + 1) for index in range(shown)]
    for index, panel in enumerate(panels):
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0.01)
        if names is not None or count > 1:
            name = f"dimension {index}" if names is None else names[index]
            # Users' names are text, even with dollar signs in them.
            panel.set_title(name, loc="left", fontsize="medium", parse_math=False)
    heading = [title] if title else []
    heading += [f"(the first {shown} of {count})"] if shown < count else []
    if heading:
        figure.suptitle(" ".join(heading), parse_math=False)
    return figure, panels


def finish(figure: Figure, times: np.ndarray, label: str | None) -> Figure:
    """Give all panels the same time axis, and the figure one legend."""
    for panel in figure.axes:
        if panel is not figure.axes[0]:
            panel.sharex(figure.axes[0])
    axis = figure.axes[0].xaxis
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))
    elif times.dtype.kind in "iu":
        axis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    if label:
        figure.axes[-1].set_xlabel(label)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    return figure
