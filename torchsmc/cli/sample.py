"""New sequences drawn from the trained model, in the data's own units."""

from argparse import Namespace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsmc.cli import arguments, outputs, stored
from torchsmc.cli.stored import Subject
from torchsmc.data import levels_from_log_returns
from torchsmc.data.tables.times import continue_times
from torchsmc.plots import plot_piano_rolls, plot_samples
from torchsmc.training import open_run
from torchsmc.training.config.seeding import seeded
from torchsmc.training.runs.checkpoints import Run

_EXAMPLES = """
  torchsmc sample runs/sales
  torchsmc sample runs/chorales --count 16 --steps 64 --seed 1"""

_MOST_STEPS_BY_DEFAULT = 1000
_MOST_DRAWN = 8


def main(argv: list[str]) -> None:
    parser = arguments.make_parser("sample", __doc__, _EXAMPLES)
    parser.add_argument(
        "--count", type=arguments.positive, default=4, help="how many sequences (default: 4)"
    )
    parser.add_argument(
        "--steps",
        type=arguments.positive,
        help=f"their length (default: that of the real series, up to {_MOST_STEPS_BY_DEFAULT})",
    )
    parser.add_argument(
        "--series",
        nargs=1,
        metavar="ID",
        help="the real series that lends its times, inputs and first level (default: the first)",
    )
    arguments.add_inputs(parser)
    args = parser.parse_args(argv)
    run = open_run(args.run, allow=args.allow)
    path = outputs.table_path(run, args)
    real = stored.choose_subjects(run, args.data, args.series)[0]
    num_steps, inputs = _steps_and_inputs(run, real, args)
    with seeded(args.seed, "sample"):
        y = stored.flat(run.layer().model.simulate(args.count, num_steps, inputs=inputs)[1], 2)
    if stored.has_log_returns(run):
        y = levels_from_log_returns(y, _first_levels(real))

    steps = real.steps[0] + np.arange(num_steps)
    times = real.times
    if times is not None:
        times = np.concatenate([times, continue_times(times, steps[-1] + 1 - len(times))])[steps]
    names = real.raw.columns
    tables = [
        outputs.tidy({"sample": number}, steps, times, names, {"value": values})
        for number, values in enumerate(y)
    ]
    if real.raw.piano_roll:
        figure = plot_piano_rolls(y, title="Samples")
    else:
        figure = plot_samples(
            y[:_MOST_DRAWN],
            observed=real.raw.values[0, steps[0] : steps[-1] + 1],
            times=steps if times is None else times,
            names=names,
            title=f"Samples beside series {real.id}",
        )
    outputs.save(path, pd.concat(tables), figure)


def _steps_and_inputs(run: Run, real: Subject, args: Namespace) -> tuple[int, Tensor | None]:
    stored.check_inputs_option(real, args.inputs)
    num_steps, inputs = args.steps or min(real.y.shape[1], _MOST_STEPS_BY_DEFAULT), real.inputs
    if args.inputs is not None:
        inputs = stored.read_inputs(run, args.inputs, real, args.steps).values
        num_steps = inputs.shape[1]
    if inputs is None:
        return num_steps, None
    if inputs.shape[1] < num_steps:
        raise ValueError(
            f"the data has inputs for {inputs.shape[1]} steps; give {num_steps} with --inputs FILE"
        )
    return num_steps, inputs[:, :num_steps].expand(args.count, -1, -1)


def _first_levels(real: Subject) -> Tensor:
    """`[D]`: the first level of each column that is not missing."""
    levels = real.raw.values[0].double()
    first = (~levels.isnan()).to(torch.uint8).argmax(dim=0, keepdim=True)
    return levels.gather(0, first)[0]
