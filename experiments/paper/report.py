"""What the paper's scripts share: their options, their verdicts and their output folder."""

import argparse
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor


@dataclass(frozen=True)
class Mean:
    """The mean of independent replicates, with its standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, replicates: Tensor) -> "Mean":
        values = replicates.double()
        return cls(values.mean().item(), values.std().item() / math.sqrt(len(values)))

    def agrees_with(self, exact: float) -> bool:
        """Whether `exact` lies within five standard errors."""
        return abs(self.value - exact) < 5 * self.error

    def exceeds(self, other: "Mean") -> bool:
        """Whether this is larger than an independent mean by three standard errors."""
        return self.value - other.value > 3 * math.hypot(self.error, other.error)

    def __str__(self) -> str:
        digits = max(0, 1 - math.floor(math.log10(self.error))) if self.error > 0 else 3
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


@dataclass
class Report:
    """Runs experiments, prints their verdicts and keeps their figures and tables."""

    quick: bool
    output: Path
    seed: int
    verdicts: list[bool] = field(default_factory=list)

    def run(self, experiment: Callable[["Report"], None]) -> None:
        """Run under a fresh seed, so that an experiment gives the same alone as among others."""
        print(f"\n{Path(inspect.getfile(experiment)).name}")
        self.output.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(self.seed)
        with torch.no_grad():
            experiment(self)

    def check(self, claim: str, holds: bool | Tensor, *measured: object) -> None:
        self.verdicts.append(bool(holds))
        verdict = "holds" if holds else "FAILS"
        print(f"  {verdict}: {claim}: {', '.join(map(str, measured))}", flush=True)

    def save_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=100)

    def save_table(self, name: str, header: list[str], rows: list[list[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        (self.output / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, end="")


def panels(rows: int, columns: int, **options: object) -> Figure:
    """A figure whose `.axes` are a grid, row by row."""
    size = max(3.3 * columns, 5.5), 0.8 + 2.3 * rows
    figure = Figure(figsize=size, layout="constrained")
    figure.subplots(rows, columns, **options)
    return figure


def main(description: str, *experiments: Callable[[Report], None]) -> None:
    """The command line. It exits with an error if a claim fails."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="the same checks on smaller runs")
    parser.add_argument("--output", type=Path, default=Path("outputs/paper"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)
    report = Report(**vars(parser.parse_args()))
    for experiment in experiments:
        report.run(experiment)
    held, total = sum(report.verdicts), len(report.verdicts)
    print(f"\n{held} of {total} claims hold. The figures and tables are in {report.output}.")
    if held < total:
        raise SystemExit(1)
