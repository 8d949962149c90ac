"""Runs a task on a stored run, and writes its tidy table with the plots beside it."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torchsmc.data import write_csv
from torchsmc.tasks.reports import Report
from torchsmc.training import open_run


def write(task: Callable[..., Report], args: Namespace, name: str) -> None:
    """Every option that is not about opening the run or writing is a keyword of `task`."""
    options = {k: v for k, v in vars(args).items() if k not in ("run", "allow", "output")}
    run = open_run(args.run, allow=args.allow)
    sources = [args.data, options.get("inputs"), run.config["data"].get("path")]
    path = _table_path(args.output or run.folder, name, sources)  # First: a bad one wastes no work.
    table, figures = task(run, **options)
    write_csv(table, path)
    plots = {path.with_name(f"{path.stem}{ending}.png"): plot for ending, plot in figures.items()}
    for target, drawing in plots.items():
        drawing.savefig(target, dpi=130)
    print(f"Wrote {path} ({len(table):,} rows) and {', '.join(map(str, plots))}")


def _table_path(output: Path, name: str, sources: list[Path | str | None]) -> Path:
    path = output.expanduser()
    if path.is_dir() or not path.suffix:
        path = path / f"{name}.csv"
    if path.suffix.lower() != ".csv":
        raise ValueError(f"--output must be a folder or end in .csv, not {path}")
    for source in (Path(source).expanduser().resolve() for source in sources if source):
        if source in (path.resolve(), path.resolve().parent):
            raise ValueError(f"{path} would overwrite or join the data; choose another --output")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
