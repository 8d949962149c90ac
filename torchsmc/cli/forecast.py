"""Quantiles of the observations that follow the data, in the data's own units and dates."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Distribution

from torchsmc import SMC, SequenceModel, Step
from torchsmc.cli import arguments, outputs, stored
from torchsmc.cli.stored import Subject
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.simulation import forecast
from torchsmc.core.interface.result import weighted_quantiles
from torchsmc.data import levels_from_log_returns
from torchsmc.data.tables.times import continue_times
from torchsmc.plots import plot_forecast, plot_piano_rolls
from torchsmc.training import open_run
from torchsmc.training.config.seeding import seeded
from torchsmc.training.runs.checkpoints import Run

_EXAMPLES = """
  torchsmc forecast runs/sales --steps 12
  torchsmc forecast runs/sales --data this_year.csv --quantiles 0.1 0.5 0.9
  torchsmc forecast runs/demand --inputs planned_prices.csv"""

_DEFAULT_STEPS = 12


def main(argv: list[str]) -> None:
    parser = arguments.make_parser("forecast", __doc__, _EXAMPLES)
    parser.add_argument(
        "--steps",
        type=arguments.positive,
        help=f"how far ahead (default: {_DEFAULT_STEPS}, or all the rows of --inputs)",
    )
    arguments.add_inputs(parser)
    arguments.add_filtering(parser, num_particles=4000)
    args = parser.parse_args(argv)
    run = open_run(args.run, allow=args.allow)
    path = outputs.table_path(run, args)
    smc, levels = stored.filtering_layer(run, args), sorted(set(args.quantiles))
    draw = _future_levels if stored.has_log_returns(run) else _future_values

    tables = []
    figures: list[Figure] = []  # of the first series only
    for subject in stored.with_progress(stored.choose_subjects(run, args.data, args.series)):
        steps, times, inputs = _horizon(run, subject, args)
        with seeded(args.seed, f"forecast {subject.id}"), torch.no_grad():
            paths, log_weights = draw(smc, subject, len(steps), inputs)
        weights = log_weights.exp().expand(len(steps), -1)
        mean = stored.weighted_mean(paths, weights)
        quantiles = weighted_quantiles(paths, weights, levels)
        columns = outputs.summary_columns(mean, quantiles, levels)
        key = {"series": subject.id}
        tables.append(outputs.tidy(key, steps, times, subject.raw.columns, columns))
        if not figures:
            figures.append(_plot(subject, mean, quantiles, levels, times))
    outputs.save(path, pd.concat(tables), *figures)


def _horizon(
    run: Run, subject: Subject, args: Namespace
) -> tuple[np.ndarray, np.ndarray | None, Tensor | None]:
    """The new steps' numbers, times and inputs."""
    stored.check_inputs_option(subject, args.inputs)
    count, times, inputs = args.steps or _DEFAULT_STEPS, None, None
    if subject.inputs is not None:
        if args.inputs is None:
            names = ", ".join(subject.raw.input_columns)
            raise ValueError(f"give the future values of the inputs ({names}) with --inputs FILE")
        future = stored.read_inputs(run, args.inputs, subject, args.steps)
        count, inputs = int(future.lengths[0]), future.values
        if future.times is not None and subject.times is not None:
            times = future.times[0]
            dated = {times.dtype.kind == "M", subject.times.dtype.kind == "M"}
            if len(dated) > 1 or times[0] <= subject.times[-1]:
                raise ValueError(f"the times in {args.inputs} must come after those of the data")
    if times is None and subject.times is not None:
        times = continue_times(subject.times, count)
    return subject.steps[-1] + 1 + np.arange(count), times, inputs


def _future_values(
    smc: SMC, subject: Subject, count: int, inputs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """One path `[H, N, D]` from each particle, and the log weights `[N]`."""
    state = stored.sweep_span(smc, subject, slice(None)).state
    _, y = forecast(smc.model, state, count, inputs=inputs)
    return stored.flat(y[0], 2), state.log_weights[0]


def _future_levels(
    smc: SMC, subject: Subject, count: int, inputs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The same for a model of log returns, whose paths start at each column's last known level."""
    levels = subject.raw.values[0].double()
    rows = torch.arange(len(levels))[:, None]
    last_known = rows.where(~levels.isnan(), 0).amax(dim=0)
    if last_known.min() == 0:
        name = subject.raw.columns[int(last_known.argmin())]
        raise ValueError(f"column {name!r} of series {subject.id!r} has no level to start from")
    # Return number k leads from level k to level k + 1.
    complete = int(last_known.min())
    state = stored.sweep_span(smc, subject, slice(complete)).state
    model, unseen = smc.model, torch.zeros(())
    if complete < subject.y.shape[1]:
        model = _SumsUnseenReturns(model, last_known.reshape(subject.y.shape[2:]))
        total = subject.y.new_zeros(1, smc.num_particles, *subject.y.shape[2:])
        particles = Particles(state.particles.x, (state.particles.past, total))
        layer = SMC(model, num_particles=smc.num_particles)
        state = replace(state, particles=particles)
        state = stored.sweep_span(layer, subject, slice(complete, None), state).state
        unseen = stored.flat(state.particles.memory[1][0], 1)
    _, returns = forecast(model, state, count, inputs=inputs)
    start = levels.gather(0, last_known[None]) * unseen.exp()
    paths = levels_from_log_returns(stored.flat(returns[0], 2).transpose(0, 1), start)
    return paths.transpose(0, 1), state.log_weights[0]


class _SumsUnseenReturns(SequenceModel):
    """A model whose memory also sums each column's returns from step `since` on.

    Those returns are missing, so the filter draws them, given the other columns.
    """

    def __init__(self, inner: SequenceModel, since: Tensor) -> None:
        super().__init__()
        self.inner, self.since = inner, since

    def prior(self, memory: Tree, step: Step) -> Distribution:
        return self.inner.prior(memory[0], step)

    def likelihood(self, x: Tensor, memory: Tree, step: Step) -> Distribution:
        return self.inner.likelihood(x, memory[0], step)

    def update(self, x: Tensor, y: Tensor, memory: Tree, step: Step) -> Tree:
        past, total = memory
        return self.inner.update(x, y, past, step), total + y * (step.t >= self.since)


def _plot(
    subject: Subject, mean: Tensor, quantiles: Tensor, levels: list[float], times: np.ndarray | None
) -> Figure:
    count, total = len(mean), int(subject.raw.lengths[0])
    start = max(0, total - max(5 * count, 40))
    past, title = subject.raw.values[0, start:], f"Forecast of series {subject.id}"
    if subject.raw.piano_roll:
        name = f"the piece, then each note's probability for {count} steps"
        return plot_piano_rolls(torch.cat([past, mean])[None], names=[name], title=title)
    axis = np.arange(start, total + count)
    if subject.times is not None and times is not None:
        axis = np.concatenate([subject.times[start:], times])
    names = subject.raw.columns
    return plot_forecast(quantiles, levels, past=past, times=axis, names=names, title=title)
