"""Timing, and running a measurement in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def measure(run: Callable[[], float], *, seconds: float = 1.5, least: int = 5) -> dict[str, Any]:
    """The first call's seconds, then the median seconds and the values of further calls."""
    times, values = [], []
    while len(times) < least + 2 or sum(times[2:]) < seconds:
        start = time.perf_counter()
        values.append(run())
        times.append(time.perf_counter() - start)
    return {"first": times[0], "median": statistics.median(times[2:]), "values": values[:200]}


def in_new_process(script: str, *arguments: object, **environment: str) -> Any:
    """The JSON on the last line that the script prints. Thread pools and caches start afresh."""
    command = [sys.executable, script, *map(str, arguments)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])
