"""Means and quantiles of the hidden state at each step, given the data up to that step."""

from argparse import Namespace
from collections.abc import Iterator, Sequence

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Categorical
from torch.nn.functional import one_hot

from torchsmc import SMC, StateSpaceModel
from torchsmc.cli import arguments, outputs, stored
from torchsmc.cli.stored import Subject
from torchsmc.core.interface.result import weighted_quantiles
from torchsmc.inference import backward_sample, fixed_lag
from torchsmc.inference.common.paths import is_markov
from torchsmc.plots import plot_filtering
from torchsmc.training import open_run
from torchsmc.training.config.seeding import seeded

_EXAMPLES = """
  torchsmc filter runs/sales
  torchsmc filter runs/sales --data new_sales.csv --particles 5000 --quantiles 0.025 0.975
  torchsmc filter runs/sales --smooth
  torchsmc filter runs/shops --series north south --output states.csv"""

# T × N × D of the history that is held at once.
_MAX_NUMBERS = 2**23
_BACKWARD_CANDIDATES = 8


def main(argv: list[str]) -> None:
    parser = arguments.make_parser("filter", __doc__, _EXAMPLES)
    arguments.add_filtering(parser, num_particles=1000)
    parser.add_argument(
        "--smooth",
        nargs="?",
        const="auto",
        choices=["auto", "backward", "fixed-lag"],
        help="use the later data too (auto: backward for a Markov model, else fixed-lag)",
    )
    parser.add_argument(
        "--lag",
        type=arguments.positive,
        default=20,
        help="how many later steps the fixed-lag smoother uses (default: %(default)s)",
    )
    args = parser.parse_args(argv)
    run = open_run(args.run, allow=args.allow)
    path = outputs.table_path(run, args, "smooth" if args.smooth else "filter")
    smc, levels = stored.filtering_layer(run, args), sorted(set(args.quantiles))
    span = max(1, _MAX_NUMBERS // (args.particles * run.dims["state"]))

    tables = []
    figures: list[Figure] = []  # of the first series only
    for subject in stored.with_progress(stored.choose_subjects(run, args.data, args.series)):
        with seeded(args.seed, f"filter {subject.id}"), torch.no_grad():
            clouds = _smoothed(smc, subject, args) if args.smooth else _filtered(smc, subject, span)
            names, mean, quantiles = _summarize(clouds, levels, _count_categories(smc))
        times = None if subject.times is None else subject.times[subject.steps]
        columns = outputs.summary_columns(mean, quantiles, levels)
        tables.append(outputs.tidy({"series": subject.id}, subject.steps, times, names, columns))
        if not figures:
            lower, upper = quantiles.where(quantiles.isfinite(), mean)[[0, -1]]
            figure = plot_filtering(
                mean,
                lower,
                upper,
                times=subject.steps if times is None else times,
                names=names,
                band_label=f"{100 * levels[0]:g}% to {100 * levels[-1]:g}%",
                title=f"{'Smoothed' if args.smooth else 'Filtered'} state of series {subject.id}",
            )
            figures.append(figure)
    outputs.save(path, pd.concat(tables), *figures)


def _filtered(smc: SMC, subject: Subject, span: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Particles `[T, N, *state]` and their weights `[T, N]`, `span` steps at a time."""
    state = None
    for start in range(0, subject.y.shape[1], span):
        out = stored.sweep_span(smc, subject, slice(start, start + span), state, history=True)
        assert out.history is not None
        state = out.state
        yield out.history.particles[0], out.filtering_log_weights()[0].exp()


def _smoothed(smc: SMC, subject: Subject, args: Namespace) -> Iterator[tuple[Tensor, Tensor]]:
    """The same given later observations too, all steps at once."""
    if args.smooth == "backward" or (args.smooth == "auto" and is_markov(smc.model)):
        paths = backward_sample(
            smc,
            subject.y,
            inputs=subject.inputs,
            num_samples=smc.num_particles,
            num_candidates=_BACKWARD_CANDIDATES,
        )[0].transpose(0, 1)
        yield paths, torch.full(paths.shape[:2], 1 / smc.num_particles)
    else:
        out = stored.sweep_span(smc, subject, slice(None), history=True)
        smoothed = fixed_lag(out, lag=args.lag)
        yield smoothed.particles[0], smoothed.log_weights[0].exp()


def _count_categories(smc: SMC) -> int | None:
    """The number of states of a hidden Markov model."""
    initial = smc.model.initial() if isinstance(smc.model, StateSpaceModel) else None
    return initial.param_shape[-1] if isinstance(initial, Categorical) else None


def _summarize(
    clouds: Iterator[tuple[Tensor, Tensor]], levels: Sequence[float], categories: int | None
) -> tuple[list[str], Tensor, Tensor]:
    """Names, means `[T, D]` and quantiles `[Q, T, D]`. Categories get their probabilities."""
    means, quantiles = [], []
    for particles, weights in clouds:
        values = stored.flat(one_hot(particles.long(), categories) if categories else particles, 2)
        means.append(stored.weighted_mean(values, weights))
        quantiles.append(weighted_quantiles(values, weights, levels))
    mean, quantile = torch.cat(means), torch.cat(quantiles, dim=1)
    if categories:
        return [f"P(x={k})" for k in range(categories)], mean, quantile.fill_(torch.nan)
    return [f"x{d}" for d in range(mean.shape[1])], mean, quantile
