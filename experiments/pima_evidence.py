"""The evidence of two logistic regressions for diabetes among Pima women.

python experiments/pima_evidence.py (pima532.csv | --quick)

The file is Pima.tr and Pima.te of the R package MASS, one under the other, with `type` as 0 or 1.
"""

import argparse
import math

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from torchsmc.inference import tempered_smc

# The covariates, and the log evidence by importance sampling (± 0.004).
MODELS = [
    (["npreg", "glu", "bmi", "ped"], -257.23),
    (["npreg", "glu", "bmi", "ped", "age"], -259.86),
]


def log_evidence(covariates: Tensor, labels: Tensor, num_particles: int) -> Tensor:
    """One run, with an intercept, standardized covariates and the prior N(0, 100 I)."""
    standard = (covariates - covariates.mean(0)) / covariates.std(0)
    design = torch.cat([torch.ones(len(labels), 1), standard], 1) * (2 * labels[:, None] - 1)
    return tempered_smc(
        Independent(Normal(torch.zeros(design.shape[1]), 10.0), 1),
        lambda theta: torch.nn.functional.logsigmoid(theta @ design.T).sum(-1),
        num_particles=num_particles,
        progress=False,
    ).log_z


def made_up_table() -> pd.DataFrame:
    values = torch.randn(40, 5)
    labels = torch.bernoulli(values[:, 1].sigmoid())
    return pd.DataFrame(values.numpy(), columns=MODELS[1][0]).assign(type=labels.numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("path", nargs="?")
    source.add_argument("--quick", action="store_true", help="a small run on made-up data")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    table = made_up_table() if arguments.quick else pd.read_csv(arguments.path)
    num_particles, num_runs = (100, 2) if arguments.quick else (2000, 10)

    print(
        "| covariates | reference | log Ẑ | SD of one run | largest miss |\n|---|---|---|---|---|"
    )
    for columns, known in MODELS:
        values = torch.tensor(table[[*columns, "type"]].to_numpy(), dtype=torch.float32)
        runs = [log_evidence(values[:, :-1], values[:, -1], num_particles) for _ in range(num_runs)]
        found, reference = torch.stack(runs), math.nan if arguments.quick else known
        print(
            f"| {', '.join(columns)} | {reference} "
            f"| {found.mean():.2f} ± {found.std() / math.sqrt(num_runs):.2f} "
            f"| {found.std():.2f} | {(found - reference).abs().max():.2f} |"
        )


if __name__ == "__main__":
    main()
