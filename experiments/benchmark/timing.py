"""Timing, and running a measurement in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def measure(
    run: Callable[[], float], *, seconds: float = 1.5, least: int = 5, warmups: int = 1
) -> dict[str, Any]:
    """The first call's seconds, the median seconds after the warm-ups, and all the values."""
    times, values = [], []
    while len(times) < warmups + least or sum(times[warmups:]) < seconds:
        start = time.perf_counter()
        values.append(run())
        times.append(time.perf_counter() - start)
    return {"first": times[0], "median": statistics.median(times[warmups:]), "values": values}


def in_new_process(*arguments: object, **environment: str) -> Any:
    """The JSON on the last line that a script prints. Thread pools and caches start afresh."""
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])
