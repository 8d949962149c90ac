"""ESS and spread of log Ẑ for each proposal on the nonlinear benchmark, at N = 100.

    python experiments/nonlinear_proposals.py [--runs DIR] [--quick]

It first trains the two learned proposals under three seeds, unless DIR already holds those runs.
"""

import argparse
import math
import tempfile
from pathlib import Path

import torch
from torch import Tensor

import torchsmc
from torchsmc import proposals
from torchsmc.cli.main import main as command

FIXED = {
    "bootstrap": None,
    "Laplace": proposals.LaplaceProposal(),
    "EKF": proposals.ExtendedKalmanProposal(),
    "UKF": proposals.UnscentedKalmanProposal(),
    "nested, M = 32": proposals.NestedProposal(num_candidates=32),
}
LEARNED = {"inclusive KL": "nonlinear_inclusive_kl", "amortized": "nonlinear_amortized"}
QUICK = ["trainer.max_steps=1", "data.num_steps=3", "data.num_train=4", "smc.compile=false"]
DATA_SEED = 12345  # not one that a run draws its sequences from


def trained(experiment: str, seed: int, runs: Path, quick: bool) -> torchsmc.Proposal | None:
    """The proposal of one run of a shipped experiment."""
    folder = runs / f"{experiment}_{seed}"
    if not (folder / "metrics.json").exists():
        options = [f"experiment={experiment}", f"seed={seed}", f"output_dir={folder}", "threads=1"]
        command(["train", *options, "logging.diagnostics_budget=0", *(QUICK if quick else [])])
    return torchsmc.load(folder).proposal


@torch.no_grad()
def measure(proposal: torchsmc.Proposal | None, y: Tensor, replicates: int) -> Tensor:
    """`[sequences, 3]`: the mean ESS, and the mean and SD of log Ẑ over replicates."""
    model = torchsmc.models.NonlinearBenchmark()
    smc = torchsmc.SMC(model, proposal=proposal, num_particles=100, ess_threshold=1)
    out = smc(y.repeat_interleave(replicates, 0))
    log_z = out.log_z.view(len(y), replicates)
    return torch.stack([out.ess.view(len(y), -1).mean(1), log_z.mean(1), log_z.std(1)], 1)


def cell(values: Tensor, digits: int = 1) -> str:
    """The mean of `values [seeds, sequences]`, with a standard error over both axes."""
    variance = values.mean(0).var() / values.shape[1]
    if len(values) > 1:
        variance = variance + values.mean(1).var() / len(values)
    return f"{values.mean():.{digits}f} ± {math.sqrt(variance):.{digits}f}"


def tabulate(runs: Path, quick: bool) -> None:
    seeds, num_sequences, num_steps, replicates = (1, 2, 3, 2) if quick else (3, 30, 100, 10)
    rows = {name: [proposal] for name, proposal in FIXED.items()}
    for name, experiment in LEARNED.items():
        rows[name] = [trained(experiment, seed, runs, quick) for seed in range(seeds)]

    torch.manual_seed(DATA_SEED)
    model = torchsmc.models.NonlinearBenchmark()
    _, y = model.simulate(num_sequences, num_steps)
    with torch.no_grad():
        reference = torchsmc.SMC(model, num_particles=20_000)(y).log_z
    print("| proposal | ESS | SD of log Ẑ | SD over the bootstrap's | nats under log Z |")
    print("|---" * 5 + "|")
    baseline = None
    for name, versions in rows.items():
        ess, mean, spread = torch.stack([measure(p, y, replicates) for p in versions]).unbind(-1)
        baseline = spread if baseline is None else baseline
        # The ratio of two means, with each sequence's share of its error by the delta method.
        ratio = spread.mean() / baseline.mean()
        shares = ratio + (spread - ratio * baseline) / baseline.mean()
        cells = cell(ess), cell(spread, 2), cell(shares, 2), cell(reference - mean)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/nonlinear"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tabulate(Path(scratch) if arguments.quick else arguments.runs, arguments.quick)


if __name__ == "__main__":
    main()
