"""The bound E[log Ẑ] of a trained run, with its standard error and ESS, at any N."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from itertools import product
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from torchsmc import SMC
from torchsmc.cli import arguments, outputs, stored
from torchsmc.inference import bread
from torchsmc.plots import plot_ess
from torchsmc.plots.panels import BLACK, make_panels
from torchsmc.training import open_run
from torchsmc.training.config.layers import variant
from torchsmc.training.config.seeding import seeded
from torchsmc.training.datamodules.sequences import Sequences
from torchsmc.training.module.scoring import evaluate, exact_log_z
from torchsmc.training.runs.checkpoints import Run

_EXAMPLES = """
  torchsmc evaluate runs/sales
  torchsmc evaluate runs/sales --particles 4 32 256 --part train
  torchsmc evaluate runs/sales --data next_year.csv --repeats 50
  torchsmc evaluate runs/sales --bread"""

_SEQUENCES_IN_ESS_PLOT = 32


def _parser() -> ArgumentParser:
    parser = arguments.make_parser("evaluate", __doc__, _EXAMPLES)
    parser.add_argument(
        "--part",
        choices=["train", "val", "test"],
        help="which part of the run's data (default: test, or else val, or else train)",
    )
    parser.add_argument(
        "--particles",
        type=arguments.positive,
        nargs="+",
        metavar="N",
        help="one or more numbers of particles (default: as the run scores that part)",
    )
    parser.add_argument(
        "--repeats",
        type=arguments.positive,
        help="sweeps of each sequence (default: at least 2, and enough for the run's min_sweeps)",
    )
    parser.add_argument(
        "--bread",
        type=arguments.positive,
        nargs="?",
        const=64,
        metavar="COUNT",
        help="also bound log Z from both sides, on COUNT (64) sequences simulated from the model",
    )
    arguments.add_bootstrap(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    run = open_run(args.run, allow=args.allow)
    path = outputs.table_path(run, args)
    part, sequences = _choose_data(run, args)
    settings = run.config["evaluation"]
    scoring = settings.get(part, settings["test"])
    bootstrap = scoring["bootstrap"] if args.bootstrap is None else args.bootstrap
    smc = run.layer(scoring["num_particles"], bootstrap=bootstrap)
    sizes = sorted(set(args.particles or [smc.num_particles]))
    max_length = settings["max_length"]

    scores = _scores(smc, sizes, sequences, settings, args)
    print(f"Mean log Z a sequence ({part}: {len(sequences):,}), after {run.step:,} training steps")
    if max_length and sequences.y.shape[1] > max_length:
        print(f"Scored in pieces of {max_length:,} steps, each of which starts afresh")
    _show(scores)
    tables, figures = {part: scores}, {}
    if args.bread:
        tables["simulated"] = _sandwich(smc, sizes, sequences, run.dims["steps"], args)
        print(f"\nBounds on the mean log Z of {args.bread:,} sequences simulated from the model")
        _show(tables["simulated"])
        figures["bread"] = _plot_bounds(tables["simulated"].query("method != 'gap'"), "simulated")
    layer = variant(smc, num_particles=sizes[-1])
    figures["ess"] = _plot_ess(layer, sequences, max_length, args.seed)
    table = pd.concat(tables, names=["part"]).reset_index(level="part")
    outputs.save(path, table, _plot_bounds(scores, part), **figures)


def _scores(
    smc: SMC, sizes: list[int], sequences: Sequences, settings: dict[str, Any], args: Namespace
) -> pd.DataFrame:
    """The layer beside the bootstrap filter at each N, and the exact value."""
    rows = []
    guided = smc.proposal is not None or smc.twist is not None
    for method, size in product(["learned", "bootstrap"] if guided else ["bootstrap"], sizes):
        score = evaluate(
            variant(smc, num_particles=size, bootstrap=method == "bootstrap"),
            sequences,
            min_sweeps=1 if args.repeats else settings["min_sweeps"],
            min_repeats=args.repeats or 2,
            max_length=settings["max_length"],
            seed=args.seed,
        )
        rows.append({"method": method, "num_particles": size, **asdict(score)})
    return _with_exact(rows, smc, sequences, settings["max_length"])


def _sandwich(
    smc: SMC, sizes: list[int], like: Sequences, num_steps: int, args: Namespace
) -> pd.DataFrame:
    """BREAD's bounds on sequences of the training length, under the first real one's inputs."""
    inputs = None
    if like.inputs is not None:
        num_steps = min(num_steps, int(like.lengths[0]))
        inputs = like.inputs[:1, :num_steps].expand(args.bread, -1, -1)
    rows = []
    with seeded(args.seed, "bread"), torch.no_grad():
        x, y = smc.model.simulate(args.bread, num_steps, inputs=inputs)
        for size in sizes:
            bounds = bread(variant(smc, num_particles=size), x, y, inputs=inputs)
            for method in ("lower", "upper", "gap"):
                estimate = getattr(bounds, method)
                rows.append(
                    {
                        "method": method,
                        "num_particles": size,
                        "log_z": float(estimate.value),
                        "standard_error": float(estimate.standard_error),
                        "log_z_per_step": float(estimate.value) / num_steps,
                    }
                )
    return _with_exact(rows, smc, Sequences.of(y, inputs=inputs), None)


def _with_exact(
    rows: list[dict[str, Any]], smc: SMC, sequences: Sequences, max_length: int | None
) -> pd.DataFrame:
    exact = exact_log_z(smc.model, sequences, max_length=max_length)
    if exact is not None:
        per_step = exact * len(sequences) / int(sequences.lengths.sum())
        rows = [*rows, {"method": "exact", "log_z": exact, "log_z_per_step": per_step}]
    return pd.DataFrame(rows).astype({"num_particles": "Int64"})


def _show(table: pd.DataFrame) -> None:
    print(table.round(4).astype(object).where(table.notna(), "").to_string(index=False))


def _choose_data(run: Run, args: Namespace) -> tuple[str, Sequences]:
    if args.data is None:
        part, parts = args.part or stored.held_out(run), run.parts()
        if part not in parts:
            raise ValueError(f"the run has no {part} part, only {', '.join(parts)}")
        return part, parts[part]
    series = stored.read_table(run, args.data)
    if args.part is not None:
        return args.part, run.prepare(series.split({"val": "valid"}.get(args.part, args.part)))
    return args.data.name, run.prepare(series)


def _plot_bounds(table: pd.DataFrame, part: str) -> Figure:
    figure, (panel,) = make_panels(1, None, 1, f"log Z ({part}), with two standard errors")
    for method, rows in table.groupby("method", sort=False):
        if method == "exact":
            panel.axhline(rows["log_z"].item(), color=BLACK, linestyle="--", label=method)
        else:
            sizes, errors = rows["num_particles"].astype(int), 2 * rows["standard_error"]
            panel.errorbar(sizes, rows["log_z"], errors, marker="o", capsize=3, label=method)
    sizes = table["num_particles"].dropna().unique().astype(int)
    panel.set(xscale="log", xlabel="particles", ylabel="nats a sequence")
    panel.set_xticks(sizes, map(str, sizes))
    panel.set_xlim(sizes.min() / 1.5, sizes.max() * 1.5)
    panel.minorticks_off()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _plot_ess(smc: SMC, sequences: Sequences, max_length: int | None, seed: int) -> Figure:
    rows = torch.arange(min(len(sequences), _SEQUENCES_IN_ESS_PLOT))
    lengths = sequences.lengths[rows].clamp(max=max_length or sequences.y.shape[1])
    batch = sequences.cut(rows, torch.zeros_like(rows), lengths)
    with seeded(seed, "ess"), torch.no_grad():
        ess = smc(batch.y, **batch.arguments()).ess
    return plot_ess(
        ess, num_particles=smc.num_particles, threshold=smc.ess_threshold, lengths=lengths
    )
