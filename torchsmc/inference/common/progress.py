"""The one driver of long calls: a progress bar, and Ctrl-C that keeps what has been reached."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from tqdm import tqdm

Value = TypeVar("Value")

_QUIET_SECONDS = 2


@dataclass(frozen=True)
class Reached(Generic[Value]):
    """How far a call has come. Later work must leave `value` as it is."""

    value: Value
    done: int
    note: str = ""


def drive(
    name: str,
    stages: Iterable[Reached[Value]],
    *,
    total: int | None,
    shown: bool,
    if_stopped: str,
    initial: int = 0,
) -> tuple[Reached[Value], bool]:
    """The last of `stages`, and whether Ctrl-C cut them short. Before the first, it is raised.

    `if_stopped` ends the warning "… was interrupted", and may use `{done}` and `{value}`. The bar
    appears on standard error once the call has proved to be long.
    """
    reached = None
    interval = 0.2 if sys.stderr.isatty() else 10  # A log file keeps every redraw.
    looks = {"delay": _QUIET_SECONDS, "dynamic_ncols": True, "mininterval": interval}
    try:
        with tqdm(desc=name, total=total, initial=initial, disable=not shown, **looks) as bar:
            for reached in stages:
                bar.set_postfix_str(reached.note, refresh=False)
                bar.update(reached.done - bar.n)
    except KeyboardInterrupt:
        if reached is None:
            raise
        warnings.warn(f"{name} was interrupted {if_stopped.format(**vars(reached))}.", stacklevel=1)
        return reached, True
    assert reached is not None
    return reached, False
