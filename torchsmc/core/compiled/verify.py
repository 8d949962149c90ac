"""Holds a new program against the eager step, before its results are trusted."""

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource, Slot, random_state_restorer
from torchsmc.core.compiled.program import Program, Stretch
from torchsmc.core.compiled.scan import with_role
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.flat import ANCESTORS, FlatStep, Named

# A draw that lies within rounding of a boundary may rightly fall on its other side.
_TOLERATED_SHARE = 0.01


class _ExampleNoise(NoiseSource):
    def __init__(self, step: FlatStep, device: torch.device) -> None:
        super().__init__(1, device)
        self._examples = {slot: step.inputs[name] for name, slot in step.slots.items()}

    def draw(self, slot: Slot, start: int, stop: int) -> Tensor:
        return self._examples[slot][None]


def verify(program: Program, step: FlatStep, device: torch.device) -> None:
    """Raise unless one step of `program` gives the eager results and gradients."""
    stretch = Stretch(0, 1, _ExampleNoise(step, device))
    rewind = random_state_restorer(device)
    values = step.inputs | step.gradients
    if ANCESTORS in values:
        values[ANCESTORS] = step.select(values)
    expected = step.advance(values)
    gradients = step.differentiate(values, expected)
    narrow = torch.is_autocast_enabled(device.type)

    rewind()
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        inputs = _one_row(step.inputs)
        results, saved = program.forward(inputs, stretch)
        _compare(results, expected, "values", narrow)
        if program.plan.backward is not None:
            found = program.plain_backward(inputs, saved, _one_row(step.gradients), stretch)
            _compare(found, gradients, "gradients", narrow)


def _one_row(values: Named) -> Named:
    return values | {name: value[None] for name, value in with_role("row/", values).items()}


def _compare(found: Named, expected: Named, what: str, narrow: bool) -> None:
    finite = {name: value.nan_to_num(0, 0, 0) for name, value in expected.items()}
    # A gradient may be a sum that cancels, whose error is on the scale of the other gradients.
    shared = max(
        (
            float(value.abs().max())
            for value in finite.values()
            if value.numel() and value.is_floating_point()
        ),
        default=0.0,
    )
    for name, wanted in expected.items():
        got = found[name].reshape(wanted.shape)
        if wanted.is_floating_point() and wanted.numel():
            precision = torch.finfo(torch.bfloat16 if narrow else wanted.dtype).eps
            scale = 1 + float(finite[name].abs().max())
            slack = 10 * max(precision, 1e-12) ** 0.5 * scale + 100 * precision * shared
            wrong = ~((got - wanted).abs() <= slack) & wanted.isfinite()
        else:
            wrong = got != wanted
        if int(wrong.sum()) > _TOLERATED_SHARE * wrong.numel():
            raise Untraceable(
                f"the compiled step's {what} differ from the eager step's. Does a step use "
                f"Python's or NumPy's random numbers, or keep state of its own?"
            )
