"""Progress bars for long calls."""

import sys

from tqdm import tqdm

_QUIET_SECONDS = 2


def progress_bar(name: str, total: float | None, *, shown: bool, initial: int = 0) -> tqdm:
    """A bar on standard error, which appears only once the call has proved to be long."""
    return tqdm(
        desc=name,
        total=total,
        initial=initial,
        disable=not shown,
        delay=_QUIET_SECONDS,
        dynamic_ncols=True,
        mininterval=0.2 if sys.stderr.isatty() else 10,  # A log file keeps every redraw.
    )
