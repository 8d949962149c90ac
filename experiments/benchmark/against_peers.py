"""Times torchsmc against JAX, PyDPF and a filter written by hand, and checks that all agree.

    pip install ".[benchmark]" && pip install --no-deps --ignore-requires-python pydpf
    python experiments/benchmark/against_peers.py [--returns gbp_usd_1981_1985.csv]

For each workload, torchsmc and a peer take turns in a new process. A peer that is not installed is
left out.
"""

import argparse
import importlib
import importlib.util
import json
import math
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import workloads
from timing import in_new_process, measure

TURNS = 5
# PyDPF resamples at every step, which changes the mean of log Ẑ. "always" is the check against it.
RUNNERS = {
    "compiled": ("with_torchsmc", {"compiled": True, "threshold": 0.5}),
    "eager": ("with_torchsmc", {"compiled": False, "threshold": 0.5}),
    "always": ("with_torchsmc", {"compiled": False, "threshold": 1.0}),
    "jax": ("with_jax", {}),
    "pydpf": ("with_pydpf", {}),
    "by hand": ("by_hand", {}),
}
# What is timed, against what, which package that needs, and what must agree with it.
CONTESTS = [("compiled", "jax", "smcx", "compiled"), ("eager", "pydpf", "pydpf", "always")]
STREAM_CONTESTS = [("compiled", "by hand", "torch", "compiled")]
WORKLOADS = [*workloads.FILTERS, *workloads.TRAINING, *workloads.STREAMS]


def make_run(runner: str, workload: str, returns: Path | None) -> Callable[[], float]:
    name, options = RUNNERS[runner]
    library = importlib.import_module(name)
    if workload in workloads.FILTERS:
        return library.filtering(workloads.returns(returns), workloads.FILTERS[workload], **options)
    if workload in workloads.STREAMS:
        size, count = workloads.STREAMS[workload]
        return library.streaming(workloads.returns(returns)[:count], size, **options)
    batch_size, size = workloads.TRAINING[workload]
    return library.training(*workloads.training_problem(batch_size), size, **options)


def contest(runners: list[str], workload: str, returns: Path | None) -> dict[str, Any]:
    """Each runner's median seconds and values. They take turns, so a slow spell hits them alike."""
    runs = {runner: make_run(runner, workload, returns) for runner in dict.fromkeys(runners)}
    turns: dict[str, list[dict[str, Any]]] = {runner: [] for runner in runs}
    for turn in range(TURNS):
        for runner, run in runs.items():
            turns[runner].append(measure(run, least=1, seconds=0.25, warmups=int(turn == 0)))
    return {
        runner: {
            "median": statistics.median(turn["median"] for turn in taken),
            "values": [value for turn in taken for value in turn["values"]][:200],
        }
        for runner, taken in turns.items()
    }


def disagreement(ours: list[float], theirs: list[float]) -> float:
    """The difference of the mean log Ẑ, in standard errors."""
    error = math.sqrt(sum(statistics.variance(v) / len(v) for v in (ours, theirs)))
    return abs(statistics.mean(ours) - statistics.mean(theirs)) / error


def report(workload: str, returns: Path | None, cold: bool) -> bool:
    """Print a workload's figures, and say whether the libraries agree on log Ẑ."""
    command = [__file__, "--workloads", workload, *(["--returns", returns] if returns else [])]
    agree = True
    stream = workloads.STREAMS.get(workload)
    scale = 1e3 / (stream[1] if stream else 1)  # A stream's time is given for one step.
    for own, peer, package, checked in STREAM_CONTESTS if stream else CONTESTS:
        runners = [own, peer, checked] if importlib.util.find_spec(package) else [own]
        found = in_new_process(*command, "--contest", *runners)
        line = f"{workload:13}{own:9}{scale * found[own]['median']:9.3f} ms"
        if peer in found:
            errors = disagreement(found[checked]["values"], found[peer]["values"])
            agree &= errors < 5
            line += f" | {peer:8}{scale * found[peer]['median']:9.3f} ms"
            line += f" | ratio {found[own]['median'] / found[peer]['median']:.2f}"
            line += f" | log Ẑ {errors:.1f} standard errors apart"
        print(line, flush=True)
    if cold:
        with tempfile.TemporaryDirectory() as cache:
            first, second = (
                in_new_process(*command, "--first-call", TORCHINDUCTOR_CACHE_DIR=cache)
                for _ in range(2)
            )
        print(f"{workload:13}first call: {first:.0f} s cold, {second:.1f} s from the cache")
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--returns", type=Path, help="a CSV file of returns; else simulated ones")
    parser.add_argument("--workloads", nargs="+", default=WORKLOADS)
    parser.add_argument("--quick", action="store_true", help="one small workload, eagerly")
    parser.add_argument("--cold", action="store_true", help="also time compiling with no cache")
    parser.add_argument("--contest", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--first-call", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    workload, returns = options.workloads[0], options.returns
    if options.contest:
        print(json.dumps(contest(options.contest, workload, returns)))
    elif options.first_call:
        print(measure(make_run("compiled", workload, returns), least=1, seconds=0)["first"])
    elif options.quick:
        timed = measure(make_run("eager", "train-small", None), least=1, seconds=0)
        print(f"eager train-small: {1e3 * timed['median']:.0f} ms")
    elif not all([report(workload, returns, options.cold) for workload in options.workloads]):  # noqa: C419
        raise SystemExit("The libraries disagree on log Ẑ.")


if __name__ == "__main__":
    main()
