"""The spread of Ẑ/Z under iterated auxiliary SMC, on linear Gaussian models of growing dimension.

Aᵢⱼ = 0.42^(|i − j| + 1), Q = C = R = I, T = 100 and N = 1,000, as in Guarniero, Johansen and Lee
(2017). Each dimension has one sequence. Every fit starts afresh, and its layer is run several
times; the standard errors are over fits.

    python experiments/iterated_auxiliary.py [--quick]
"""

import argparse
import math

import torch
from torch import Tensor

import torchsmc

PUBLISHED = {5: 0.09, 10: 0.14, 20: 0.19, 40: 0.23, 80: 0.35}


def make_model(dim: int) -> torchsmc.models.LinearGaussian:
    index = torch.arange(dim)
    matrix = 0.42 ** ((index[:, None] - index).abs() + 1)
    return torchsmc.models.LinearGaussian(transition_matrix=matrix, learn=False)


def squared_error(
    model: torchsmc.models.LinearGaussian, y: Tensor, diagonal: bool, size: int, sweeps: int
) -> float:
    """The mean of (Ẑ/Z − 1)² over the sweeps of one fit with N held fixed."""
    fit = torchsmc.inference.iterated_auxiliary_smc(
        model, y, num_particles=size, max_particles=size, diagonal=diagonal, progress=False
    )
    log_z = torch.cat([fit.log_z, *(fit.smc(y).log_z for _ in range(sweeps - 1))])
    return (log_z - model.exact_log_z(y)).expm1().square().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
    parser.add_argument("--dims", type=int, nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--fits", type=int, default=5)
    parser.add_argument("--sweeps", type=int, default=10, help="of each diagonal fit")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    num_steps, size = 100, 1000
    if args.quick:
        args.dims, args.fits, args.sweeps, num_steps, size = [5], 2, 2, 5, 100

    print("| dimension | published | diagonal fit | full fit |\n|---|---|---|---|")
    for dim in args.dims:
        torch.manual_seed(args.seed)
        model = make_model(dim)
        _, y = model.simulate(1, num_steps)
        cells = []
        # A full fit is exact up to rounding, so one sweep of each says all there is.
        for diagonal, sweeps in (True, args.sweeps), (False, 1):
            fits = [squared_error(model, y, diagonal, size, sweeps) for _ in range(args.fits)]
            variances = torch.tensor(fits, dtype=torch.float64)
            deviation = variances.mean().sqrt()
            error = variances.std() / math.sqrt(args.fits) / (2 * deviation)
            cells.append(f"{deviation:.3f} ± {error:.3f}" if diagonal else f"{deviation:.0e}")
        print(f"| {dim} | {PUBLISHED[dim]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
