"""Runs a stretch of steps on the compiled path."""

from torchsmc.core.kernel import Carry, Kernel, Outputs
from torchsmc.core.noise import NoiseSource
from torchsmc.core.schedule import Schedule


def run_compiled(
    kernel: Kernel, carry: Carry, schedule: Schedule, start: int, stop: int, noise: NoiseSource
) -> tuple[Carry, Outputs] | None:
    """The carry and the outputs `[stop - start, B, *]`; None if the steps must run eagerly."""
    return None
