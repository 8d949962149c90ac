"""Plain and correlated PMMH with too few particles, against the exact posterior.

python experiments/correlated_pmmh.py [--quick]

The model is xₜ = a xₜ₋₁ + σ vₜ and yₜ = xₜ + eₜ, with uniform priors on a and σ.
"""

import argparse

import torch
from torch import Tensor
from torch.distributions import Uniform

import torchsmc
from torchsmc.inference import ProductPrior, pmmh

TRUTH = torch.tensor([0.8, 0.7])
PRIOR = ProductPrior(a=Uniform(-1.0, 1.0), sigma=Uniform(0.0, 2.0))


def make_model(theta: Tensor) -> torchsmc.models.LinearGaussian:
    a, sigma = theta[:, None].split(1, -1)
    return torchsmc.models.LinearGaussian(
        transition_matrix=a, transition_covariance=sigma**2, learn=False
    )


def exact_moments(y: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior means and standard deviations, by the Kalman filter on a grid."""
    grid = torch.cartesian_prod(torch.linspace(0.3, 0.995, 50), torch.linspace(0.2, 1.4, 40))
    weights = make_model(grid).exact_log_z(y.expand(len(grid), -1, -1)).softmax(0).float()
    mean = weights @ grid
    return mean, (weights @ (grid - mean) ** 2).sqrt()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    num_steps, num_particles, num_samples = (30, 2, 10) if quick else (1000, 32, 2000)
    torch.manual_seed(0)
    y = make_model(TRUTH[None]).simulate(1, num_steps)[1][0]
    mean, sd = exact_moments(y)
    spread = torchsmc.SMC(make_model(mean[None]), num_particles=num_particles)(y.expand(64, -1, -1))
    print(f"T = {num_steps}, N = {num_particles}: log Ẑ has the SD {spread.log_z.std():.1f}")
    print(f"exact: a {mean[0]:.3f} (SD {sd[0]:.3f}), sigma {mean[1]:.3f} (SD {sd[1]:.3f})")
    for correlation in 0.0, 0.98:
        chains = pmmh(
            make_model,
            PRIOR,
            y,
            num_particles=num_particles,
            num_samples=num_samples,
            num_chains=8,
            num_warmup=10 if quick else 1000,
            correlation=correlation,
        )
        draws, size = chains.samples.flatten(0, 1), chains.effective_sample_size()
        means, errors = draws.mean(0), draws.std(0) / size.sqrt()
        print(
            f"correlation {correlation}: a {means[0]:.3f} ± {errors[0]:.3f}, "
            f"sigma {means[1]:.3f} ± {errors[1]:.3f}, "
            f"accepted {chains.accepted.float().mean():.1%}, "
            f"least ESS {size.min():.0f}, worst R̂ {chains.r_hat().max():.2f}"
        )


if __name__ == "__main__":
    main()
