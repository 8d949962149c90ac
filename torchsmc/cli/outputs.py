"""What the commands on a stored run write: a tidy table, and a plot beside it."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchsmc.data import write_csv
from torchsmc.training.runs.checkpoints import Run


def table_path(run: Run, args: Namespace, name: str | None = None) -> Path:
    """Where the table goes. Call this before the work, so that a bad path wastes none."""
    path: Path = (args.output or run.folder).expanduser()
    if path.is_dir() or not path.suffix:
        path = path / f"{name or args.command}.csv"
    if path.suffix.lower() != ".csv":
        raise ValueError(f"--output must be a folder or end in .csv, not {path}")
    sources = [args.data, getattr(args, "inputs", None), run.config["data"].get("path")]
    for source in (Path(source).expanduser().resolve() for source in sources if source):
        if source in (path.resolve(), path.resolve().parent):
            raise ValueError(f"{path} would overwrite or join the data; choose another --output")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def tidy(
    key: Mapping[str, object],
    steps: np.ndarray,
    times: np.ndarray | None,
    names: Sequence[str],
    values: Mapping[str, Tensor],
) -> pd.DataFrame:
    """A row for each step and variable, from `values` that are all `[T, D]`."""
    columns = {**key, "step": steps.repeat(len(names))}
    if times is not None:
        columns["time"] = times.repeat(len(names))
    columns["variable"] = np.tile(np.array(names, object), len(steps))
    return pd.DataFrame(columns | {name: value.flatten().numpy() for name, value in values.items()})


def summary_columns(mean: Tensor, quantiles: Tensor, levels: Sequence[float]) -> dict[str, Tensor]:
    return {"mean": mean} | {f"q{level}": q for level, q in zip(levels, quantiles, strict=True)}


def save(path: Path, table: pd.DataFrame, figure: Figure, **more_figures: Figure) -> None:
    write_csv(table, path)
    figures = {path.with_suffix(".png"): figure}
    figures |= {path.with_name(f"{path.stem}_{key}.png"): f for key, f in more_figures.items()}
    for target, drawing in figures.items():
        drawing.savefig(target, dpi=130)
    print(f"Wrote {path} ({len(table):,} rows) and {', '.join(map(str, figures))}")
