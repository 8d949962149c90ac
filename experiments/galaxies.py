"""A Dirichlet-process mixture of the velocities of 82 galaxies.

python experiments/galaxies.py (galaxies.csv | --quick) [--picture galaxies.png]

The file is `galaxies` of the R package MASS, as one column in km/s.
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsmc
from torchsmc.data import read_series


def draw(velocities: Tensor, grid: Tensor, density: Tensor, chances: Tensor) -> Figure:
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    left.hist(velocities.numpy(), bins=range(5, 41), density=True, color="0.85", label="data")
    left.plot(grid, density, label="predictive density")
    left.set(xlabel="velocity (1,000 km/s)", ylabel="density")
    left.legend(frameon=False)
    right.bar(range(len(chances)), chances)
    right.set(xlabel="number of clusters", ylabel="posterior probability", xlim=(0.5, 15.5))
    right.set_xticks(range(1, 16, 2))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("path", nargs="?")
    source.add_argument("--quick", action="store_true", help="a small run on made-up data")
    parser.add_argument("--picture", help="where to save the plot")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if arguments.quick:
        velocities, num_particles, num_runs = 20 + 4 * torch.randn(12), 20, 2
    else:
        values = read_series(arguments.path, columns=[0]).values
        velocities, num_particles, num_runs = values.flatten().float() / 1000, 1000, 10

    model = torchsmc.models.DirichletProcessMixture(
        mean=20.0, mean_weight=0.02, shape=2.0, rate=1.0
    )
    smc = torchsmc.SMC(model, proposal=model.optimal_proposal(), num_particles=num_particles)
    # The data are exchangeable, and sorted data are the worst order for a filter.
    orders = torch.rand(num_runs, len(velocities)).argsort(1)
    out = smc(velocities[orders], history=True)

    counts = out.trajectories().amax(2) + 1
    weights = out.log_weights.exp()
    for name, runs in {
        "log Ẑ": out.log_z,
        "mean number of clusters": (weights * counts).sum(1),
    }.items():
        print(f"{name}: {runs.mean():.2f} ± {runs.std() / math.sqrt(num_runs):.2f}")
    if arguments.picture:
        shares, grid = out.log_z.softmax(0), torch.linspace(5, 40, 176)
        density = shares @ model.predictive_log_density(out, grid).exp()
        chances = counts.flatten().bincount((shares[:, None] * weights).flatten())
        draw(velocities, grid, density, chances).savefig(arguments.picture, dpi=90)


if __name__ == "__main__":
    main()
