"""Effective samples a second of PMMH on the GBP/USD volatility model, here and in `particles`.

pip install --no-deps --target peers particles numba llvmlite
pip install --no-deps --target peers scikit-learn joblib cloudpickle threadpoolctl narwhals
PYTHONPATH=peers python experiments/pmmh_against_particles.py gbp_usd_1981_1985.csv

Both run on one thread, timed by the processor. Ours covers the search for a start and the warm-up.
The peer is spared both: it starts at our posterior mean, with the random walk that our posterior
covariance calls for. Neither is charged for compiling.
"""

import argparse
import math
import time

import numpy as np
import torch
from particles import distributions, mcmc, state_space_models
from torch import Tensor
from torch import distributions as td

import torchsmc
from torchsmc.inference import Chains, ProductPrior, pmmh
from torchsmc.models.for_chains import volatility

PRIOR = ProductPrior(
    phi=td.TransformedDistribution(td.Beta(20.0, 1.5), td.AffineTransform(-1.0, 2.0)),
    sigma=td.TransformedDistribution(td.InverseGamma(2.5, 0.025), td.PowerTransform(0.5)),
    beta=td.LogNormal(0.0, math.sqrt(10) / 2),
)


class OnePointPrior(distributions.StructDist):
    """`particles` 0.4 stores an array of one density as a number, which NumPy 2.4 refuses."""

    def logpdf(self, theta: np.ndarray) -> float:
        return super().logpdf(theta).item()


def ours(y: Tensor, num_samples: int, num_warmup: int | None) -> tuple[Tensor, float]:
    """Draws `[C, S, 3]` of (φ, σ, β), and the seconds that they took."""
    start = time.process_time()
    chains = pmmh(
        lambda theta: volatility(*theta[:, None].split(1, -1)),
        PRIOR,
        y.float(),
        num_particles=256,
        num_samples=num_samples,
        num_chains=4,
        num_warmup=num_warmup,
        compiled=True,
        progress=False,
    )
    return chains.samples, time.process_time() - start


def peer(y: Tensor, pilot: Tensor, num_particles: int, seconds: float) -> tuple[Tensor, float]:
    """The same from `particles`, which moves in logit((φ + 1) / 2), log σ² and log β²."""

    def make_model(a: float, b: float, c: float) -> state_space_models.StochVol:
        return state_space_models.StochVol(rho=math.tanh(a / 2), sigma=math.exp(b / 2), mu=c)

    laws = {
        "a": distributions.LogitD(distributions.Beta(20.0, 1.5)),
        "b": distributions.LogD(distributions.InvGamma(2.5, 0.025)),
        "c": distributions.Normal(scale=math.sqrt(10)),
    }
    prior = OnePointPrior(laws)
    pilot = pilot.flatten(0, 1).double()
    free = 2 * torch.cat([pilot[:, :1].atanh(), pilot[:, 1:].log()], 1)
    chain = mcmc.PMMH(
        niter=1_000_000,
        ssm_cls=make_model,
        prior=prior,
        data=y[:, 0].numpy(),
        Nx=num_particles,
        theta0=np.array([tuple(free.mean(0).tolist())], dtype=prior.dtype),
        adaptive=False,
        rw_cov=2.38**2 / 3 * free.T.cov().numpy(),
    )
    chain.step0()  # Numba compiles here.
    start, count = time.process_time(), 1
    while time.process_time() - start < seconds:
        chain.step(count)
        count += 1
    half = torch.tensor(chain.arr[None, :count]) / 2
    return torch.cat([half[..., :1].tanh(), half[..., 1:].exp()], 2), time.process_time() - start


def report(name: str, draws: Tensor, seconds: float) -> Tensor:
    """Print one side's figures, and return its effective samples a second `[3]`."""
    size = Chains(samples=draws).effective_sample_size()
    means = ", ".join(f"{mean:.4f}" for mean in draws.mean((0, 1)))
    sizes = ", ".join(f"{each:.0f}" for each in size)
    print(
        f"{name}: {draws[..., 0].numel()} draws in {seconds:.0f} s; means of φ, σ, β {means}; "
        f"ESS {sizes}; mean ESS a second {size.mean() / seconds:.2f}",
        flush=True,
    )
    return size / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--num-samples", type=int, default=2000)
    parser.add_argument("--peer-seconds", type=float, default=120)
    parser.add_argument("--peer-particles", type=int, default=512, help="more cost it little")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.random.seed(0)
    y = torchsmc.data.read_series(args.data, dtype=torch.float64).values[0]
    y = y - y.mean()

    ours(y, 1, 0)  # Compiles.
    draws, seconds = ours(y, args.num_samples, None)
    rate = report("torchsmc", draws, seconds)
    peer_rate = report("particles", *peer(y, draws, args.peer_particles, args.peer_seconds))
    each = ", ".join(f"{ratio:.0f}" for ratio in rate / peer_rate)
    print(f"ratio: {rate.mean() / peer_rate.mean():.0f} (for φ, σ, β: {each})")


if __name__ == "__main__":
    main()
