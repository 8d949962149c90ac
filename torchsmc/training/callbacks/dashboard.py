"""What a run's TensorBoard page looks like: its layout, its figures and its hyperparameters."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from torchsmc import SMC
from torchsmc.training.datamodules.sequences import Sequences

_PROBE_SEQUENCES, _PROBE_STEPS = 32, 256
_SHOWN_DIMENSIONS, _SAMPLES, _PIANO_KEYS = 3, 3, 88
_EVENT_FILES = "events.out.tfevents.*"
_UNLISTED = ("output_dir", "resume", "allow", "checkpoint", "logging", "dims")

# The "Custom scalars" tab. Each string is a regular expression over tags.
LAYOUT = {
    "1 Bound": {
        "validation: learned, bootstrap, exact": ["Multiline", ["^val/(bootstrap_|exact_)?log_z$"]],
        "the same on the watched sequences": ["Multiline", ["^filter/(bootstrap_|exact_)?log_z$"]],
        "per step, training and validation": [
            "Multiline",
            ["^train/bound_per_step$", "^val/log_z_per_step$"],
        ],
    },
    "2 Degeneracy": {
        "effective sample size": ["Multiline", ["^(train|val)/ess$", "^filter/lowest_ess$"]],
        "resampling rate": ["Multiline", ["^(train|val)/resampling_rate$"]],
        "surviving ancestors": ["Multiline", ["^filter/surviving_.*"]],
    },
    "3 Optimization": {
        "gradient norm of each part": ["Multiline", ["^gradient_norm/.*"]],
        "learning rate": ["Multiline", ["^train/learning_rate$"]],
        "skipped steps": ["Multiline", ["^train/skipped_steps$"]],
    },
}


def probe_batch(sequences: Sequences) -> Sequences:
    """The start of a part's first sequences: few enough to sweep often."""
    rows = torch.arange(min(len(sequences), _PROBE_SEQUENCES))
    lengths = sequences.lengths[rows].clamp(max=_PROBE_STEPS)
    return sequences.cut(rows, torch.zeros_like(rows), lengths)


def images(smc: SMC, sequences: Sequences) -> Iterator[tuple[str, np.ndarray]]:
    """Each figure by name, as RGB pixels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    for name, figure in _figures(smc, sequences):
        figure.set_dpi(80)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        yield name, np.asarray(canvas.buffer_rgba())[..., :3]


def _figures(smc: SMC, sequences: Sequences) -> Iterator[tuple[str, Any]]:
    from torchsmc import plots  # Matplotlib is slow to import, and a run may draw nothing.

    out = smc(sequences.y, **sequences.arguments(), history=True)
    assert out.history is not None
    steps = int(sequences.lengths[0])

    def first(values: torch.Tensor) -> torch.Tensor:
        return values[:steps].reshape(steps, -1)[:, :_SHOWN_DIMENSIONS].float()

    yield (
        "ess_along_time",
        plots.plot_ess(
            out.ess,
            num_particles=smc.num_particles,
            threshold=smc.ess_threshold,
            lengths=out.lengths,
        ),
    )
    lower, upper = out.filtering_quantiles([0.05, 0.95])[:, 0]
    mean = out.filtering_mean()[0]
    yield (
        "filtering",
        plots.plot_filtering(first(mean), first(lower), first(upper), band_label="5% to 95%"),
    )
    if out.history.ancestors is not None:
        yield "genealogy", plots.plot_genealogy(out.history.ancestors[0, :steps])
    inputs = sequences.inputs
    inputs = None if inputs is None else inputs[[0] * _SAMPLES, :steps]
    samples = smc.model.simulate(_SAMPLES, steps, inputs=inputs)[1]
    if samples.shape[2:] == (_PIANO_KEYS,) and ((samples == 0) | (samples == 1)).all():
        yield "samples", plots.plot_piano_rolls(samples)
    else:
        shown = torch.stack([first(sample) for sample in samples])
        yield "samples", plots.plot_samples(shown, observed=first(sequences.y[0]))


def log_results(folder: Path, config: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
    """Fill the "HParams" tab, in which the runs of a sweep can be compared."""
    listed = {key: value for key, value in config.items() if key not in _UNLISTED}
    final = {f"final/{name.replace('/', '_')}": metrics[name] for name in metrics if _is_main(name)}
    earlier = set(folder.glob(_EVENT_FILES))
    with SummaryWriter(folder) as writer:
        writer.add_hparams(
            dict(_flat(listed)), final, run_name=".", global_step=int(metrics["step"])
        )
    # Files are read in the order of their names, where one second's 10th comes before its 9th.
    for index, path in enumerate(sorted(set(folder.glob(_EVENT_FILES)) - earlier)):
        if earlier and path < max(earlier):
            path.rename(f"{max(earlier)}.{index}")


def _is_main(name: str) -> bool:
    return name.endswith(("/log_z", "/log_z_per_step")) or (
        name.startswith("test/") and name.endswith(("_log_z", "/ess"))
    )


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, int | float | str) else str(value)
