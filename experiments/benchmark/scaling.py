"""Claim: time is linear in T, N and B; memory is flat in T; recomputing saves memory.

    python experiments/benchmark/scaling.py --output scaling.png

Memory is the rise of the process's peak resident size over a short warm-up call (Linux only).
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
import with_torchsmc
import workloads
from matplotlib.figure import Figure
from timing import in_new_process, measure
from unseen_models import chorale_layer

import torchsmc

USUAL = {"T": 100, "N": 128, "B": 8}
FACTORS = 1, 3, 10


def seconds(sizes: dict[str, int], compiled: bool) -> float:
    """One training step of the 8-dimensional workload."""
    _, parameters = workloads.training_problem(1)
    y = np.random.default_rng(0).normal(size=(sizes["B"], sizes["T"], 8)).astype(np.float32)
    run = with_torchsmc.training(y, parameters, sizes["N"], compiled=compiled, threshold=0.5)
    return measure(run, least=3, seconds=0)["median"]


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def peak_rise(problem: str, mode: str, num_steps: int) -> float:
    if problem == "filter":
        smc, y = torchsmc.SMC(with_torchsmc.Pound(), num_particles=10**6), torch.randn(1, num_steps)
    else:
        smc, y = chorale_layer(64, 8), (torch.rand(4, num_steps, 88) < 0.05).float()
    smc.recompute = mode == "recompute"
    if mode == "compiled":
        smc.compile()
    for part in (y[:, :3], y):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before, log_z = megabytes("VmRSS"), smc(part).log_z.sum()
        if log_z.requires_grad:
            log_z.backward()
    return megabytes("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("scaling.png"))
    parser.add_argument("--quick", action="store_true", help="tiny eager sizes, and no memory")
    parser.add_argument("--memory", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.memory:
        print(json.dumps(peak_rise(*options.memory[:2], int(options.memory[2]))))
        return

    usual = dict.fromkeys(USUAL, 2) if options.quick else USUAL
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, axis in zip(figure.subplots(1, 3, sharey=True), usual, strict=True):
        sizes = [usual[axis] * factor for factor in FACTORS]
        for mode in ["eager"] if options.quick else ["eager", "compiled"]:
            times = [1e3 * seconds(usual | {axis: size}, mode == "compiled") for size in sizes]
            print(f"{mode}: ten times {axis} takes {times[-1] / times[0]:.1f} times as long")
            axes.loglog(sizes, times, "o-", label=mode)
        axes.loglog(sizes, [times[0] * factor for factor in FACTORS], "k:", label="linear")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set_xlabel(axis)
    figure.axes[0].set_ylabel("ms for log Ẑ and its gradient")
    figure.axes[0].legend()
    figure.savefig(options.output, dpi=100)

    runs = [("filter", mode, steps) for mode in ("eager", "compiled") for steps in (30, 300)]
    runs += [("vrnn", mode, 2000) for mode in ("eager", "recompute", "compiled")]
    for run in [] if options.quick else runs:
        rise = in_new_process(__file__, "--memory", *run)
        print("{}, {}, T = {}:".format(*run), f"{rise:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
