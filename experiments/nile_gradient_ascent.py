"""The two variances of the Nile's local level model, by gradient ascent on log Ẑ.

python experiments/nile_gradient_ascent.py [--data nile.csv] [--seed 0] [--quick]

Without --data the series comes from statsmodels.
"""

import argparse

import torch
from torch import Tensor

import torchsmc

MAXIMUM_LIKELIHOOD = {"noise": 15099.0, "level": 1469.1}


def flows(path: str | None) -> Tensor:
    """The yearly flows `[T, 1]`."""
    if path is not None:
        return torchsmc.data.read_series(path).values[0].float()
    from statsmodels.datasets import nile

    return torch.tensor(nile.load().data["volume"].to_numpy(), dtype=torch.float32)[:, None]


def fit(y: Tensor, *, num_steps: int, num_runs: int, num_particles: int) -> dict[str, float]:
    """The variances, averaged over the later steps. Both start at half the variance of `y`."""
    model = torchsmc.models.LinearGaussian(
        initial_covariance=1e7,
        transition_matrix=1.0,
        transition_covariance=float(y.var()) / 2,
        emission_covariance=float(y.var()) / 2,
        learn=["transition_covariance", "emission_covariance"],
    )
    smc = torchsmc.SMC(
        model,
        proposal=torchsmc.proposals.LocallyOptimalProposal(),
        num_particles=num_particles,
        gradient="stop_gradient",
    )
    parts = {"noise": model.emission_covariance, "level": model.transition_covariance}
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.6)
    visited = []
    for _ in range(num_steps):
        optimizer.zero_grad()
        (-smc(y.expand(num_runs, -1, -1)).log_z.mean()).backward()
        optimizer.step()
        visited.append([part.matrix().item() for part in parts.values()])
    averages = torch.tensor(visited[num_steps // 2 :]).mean(0)
    return dict(zip(parts, averages.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    found = fit(
        flows(args.data),
        num_steps=8 if args.quick else 80,
        num_runs=16,
        num_particles=64 if args.quick else 1024,
    )
    for name, exact in MAXIMUM_LIKELIHOOD.items():
        error = found[name] / exact - 1
        print(f"{name} variance {found[name]:.0f}, maximum likelihood {exact:.0f}: {error:+.1%}")


if __name__ == "__main__":
    main()
