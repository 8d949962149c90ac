"""Claim: compiled, torchsmc is as fast as JAX; eager, it is within 1.5 of PyDPF; and all agree.

    pip install ".[benchmark]" && pip install --no-deps --ignore-requires-python pydpf
    python experiments/benchmark/against_peers.py [--returns gbp_usd_1981_1985.csv]

Each library runs each workload in turn, in a new process. A peer that is not installed is left out.
"""

import argparse
import importlib
import importlib.util
import json
import math
import statistics
import tempfile
from pathlib import Path
from typing import Any

import workloads
from timing import in_new_process, measure

# PyDPF resamples at every step, which changes the mean of log Ẑ, so the eager run does too.
RUNNERS = {
    "compiled": ("with_torchsmc", {"compiled": True, "threshold": 0.5}),
    "eager": ("with_torchsmc", {"compiled": False, "threshold": 1.0}),
    "jax": ("with_jax", {}),
    "pydpf": ("with_pydpf", {}),
}
PAIRS = [("compiled", "jax", "smcx"), ("eager", "pydpf", "pydpf")]  # ours, theirs, its package


def run_one(runner: str, workload: str, returns: Path | None, least: int) -> dict[str, Any]:
    name, options = RUNNERS[runner]
    library = importlib.import_module(name)
    if workload in workloads.FILTERS:
        run = library.filtering(workloads.returns(returns), workloads.FILTERS[workload], **options)
    else:
        batch_size, size = workloads.TRAINING[workload]
        run = library.training(*workloads.training_problem(batch_size), size, **options)
    return measure(run, least=least, seconds=0.3 * least)


def disagreement(ours: list[float], theirs: list[float]) -> float:
    """The difference of the mean log Ẑ, in standard errors."""
    error = math.sqrt(sum(statistics.variance(v) / len(v) for v in (ours, theirs)))
    return abs(statistics.mean(ours) - statistics.mean(theirs)) / error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--returns", type=Path, help="a CSV file of returns; else simulated ones")
    parser.add_argument("--workloads", nargs="+", default=[*workloads.FILTERS, *workloads.TRAINING])
    parser.add_argument("--quick", action="store_true", help="one small workload, eagerly")
    parser.add_argument("--cold", action="store_true", help="also time compiling with no cache")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(run_one(*options.one, options.returns, 5)))
        return
    if options.quick:
        print(
            f"eager train-small: {1e3 * run_one('eager', 'train-small', None, 1)['median']:.0f} ms"
        )
        return

    def timed(runner: str, workload: str, **environment: str) -> dict[str, Any]:
        data = ["--returns", options.returns] if options.returns else []
        return in_new_process(__file__, "--one", runner, workload, *data, **environment)

    agree = True
    for workload in options.workloads:
        for own, peer, package in PAIRS:
            line = f"{workload:13}{own:9}"
            with tempfile.TemporaryDirectory() as cache:
                cold = options.cold and own == "compiled"
                environment = {"TORCHINDUCTOR_CACHE_DIR": cache} if cold else {}
                compiling = timed(own, workload, **environment)["first"] if cold else None
                ours = timed(own, workload, **environment)
            line += f"{1e3 * ours['median']:9.1f} ms, log Ẑ {statistics.mean(ours['values']):.2f}"
            if importlib.util.find_spec(package):
                theirs = timed(peer, workload)
                errors = disagreement(ours["values"], theirs["values"])
                agree &= errors < 5
                line += f" | {peer:6}{1e3 * theirs['median']:9.1f} ms, {errors:.1f} SE apart"
                line += f" | ratio {ours['median'] / theirs['median']:.2f}"
            if compiling is not None:
                line += f" | first call {compiling:.0f} s cold, {ours['first']:.1f} s cached"
            print(line, flush=True)
    if not agree:
        raise SystemExit("The libraries disagree on log Ẑ.")


if __name__ == "__main__":
    main()
