"""Tilts a diffusion sampler of 0.7 N(−2, 0.5²) + 0.3 N(3, 0.5²) by exp(−(x − 2)² / 2).

python experiments/steering/tilted_diffusion.py [--quick]

The mixture's own denoiser stands in for a trained network, so that log Z has a closed form.
"""

import argparse
import math

import torch
from torch.distributions import Normal

import torchsmc

SHARES, CENTRES = torch.tensor([[0.7, 0.3], [-2.0, 3.0]], dtype=torch.float64)
VARIANCE = 0.25


def log_tilt(mean, variance=0.0):
    """log E exp(−(x − 2)² / 2) for x ~ N(mean, variance)."""
    return -((mean - 2) ** 2) / (2 + 2 * variance) - torch.as_tensor(1 + variance).log() / 2


def denoise(x, noise):
    """The mean and variance of a clean sample, given x = sample + N(0, noise)."""
    x, total = x[..., None], VARIANCE + noise
    shares = (SHARES.log() - (x - CENTRES) ** 2 / (2 * total)).softmax(-1)
    means = CENTRES + VARIANCE / total * (x - CENTRES)
    mean = (shares * means).sum(-1)
    return mean, VARIANCE * noise / total + (shares * (means - mean[..., None]) ** 2).sum(-1)


class Tilted(torchsmc.FeynmanKac):
    """Gaussian steps from a noise of standard deviation 30 down to none, and then the tilt."""

    def __init__(self, num_steps, guided=False):
        super().__init__()
        spreads = torch.linspace(math.asinh(30), 0, num_steps, dtype=torch.float64).sinh()
        self.register_buffer("noise", spreads**2)
        self.guided = guided

    def first(self):
        mean, variance = denoise(torch.zeros(()), 1e12)
        return Normal(mean, (variance + self.noise[0]).sqrt())

    def reverse(self, x, t):
        mean, variance = denoise(x, self.noise[t - 1])
        kept = self.noise[t] / self.noise[t - 1]
        variance = self.noise[t] * (1 - kept) + (1 - kept) ** 2 * variance
        return Normal(kept * x + (1 - kept) * mean, variance.sqrt())

    def twist(self, x, step):
        return log_tilt(*denoise(x, self.noise[step.t]))

    def start(self, step):
        return step.sample(self.first()), torch.zeros(step.shape)

    def extend(self, x, step):
        proposal = prior = self.reverse(x, step.t)
        if self.guided:
            slope = torch.func.grad(lambda x: self.twist(x, step).sum())(prior.mean)
            proposal = Normal(prior.mean + prior.variance * slope, prior.stddev)
        x = step.sample(proposal)
        gain = prior.log_prob(x) - proposal.log_prob(x)
        return x, gain + log_tilt(x) * (step.t == len(self.noise) - 1)


def quadrature(sampler):
    """The log Z of the sampler itself, whose finite steps only approximate the mixture."""
    unit = torch.linspace(-7, 7, 601, dtype=torch.float64)
    grids = [unit * (noise + 1).sqrt() for noise in sampler.noise]
    mass = sampler.first().log_prob(grids[0]).softmax(0)
    for t in range(1, len(grids)):
        mass = mass @ sampler.reverse(grids[t - 1][:, None], t).log_prob(grids[t]).softmax(1)
    return (mass @ log_tilt(grids[-1]).exp()).log()


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run")
    num_steps, num_runs = (40, 300) if parser.parse_args().quick else (100, 4000)
    torch.manual_seed(0)

    plain, guided = Tilted(num_steps), Tilted(num_steps, guided=True)
    exact = (SHARES.log() + log_tilt(CENTRES, VARIANCE)).logsumexp(0)
    print(f"closed form {exact:.4f}, this sampler by quadrature {quadrature(plain):.4f}\n")
    print("| method | log of the mean Ẑ | SD of Ẑ / Z | last ESS |\n|---|---|---|---|")
    for name, targets, twist in [
        ("weights at the end", plain, None),
        ("twist", plain, plain.twist),
        ("twist and guided steps", guided, guided.twist),
    ]:
        out = torchsmc.sweep(
            targets, twist=twist, num_steps=num_steps, num_particles=32, batch_size=num_runs
        )
        z = out.log_z.exp()
        spread = z.std() / z.mean()
        print(
            f"| {name} | {z.mean().log():.4f} ± {spread / math.sqrt(num_runs):.4f} "
            f"| {spread:.2f} | {out.ess[:, -1].mean():.0f} |"
        )


if __name__ == "__main__":
    main()
