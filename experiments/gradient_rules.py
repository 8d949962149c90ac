"""Bias, spread and cost of each gradient rule, against the Kalman filter's exact gradient.

python experiments/gradient_rules.py [--quick]
"""

import argparse
import math
import time

import torch
from torch import Tensor

import torchsmc
from torchsmc.models import LinearGaussian

# The transition coefficient, and the transition and emission variances.
TRUTH = torch.tensor([0.9, 0.5, 1.0])
GUESS = torch.tensor([0.6, 0.8, 0.7])
RULES = [
    ("pathwise", "systematic"),
    ("stop_gradient", "systematic"),
    ("marginal", "systematic"),
    ("soft", "systematic"),
    ("transport", "systematic"),
    ("score", "systematic"),
    ("score", "multinomial"),
]


def make_model(theta: Tensor) -> LinearGaussian:
    """One scalar model for each row of `theta [B, 3]`, so that each has its own gradient."""
    rows = theta[:, None, :, None, None]
    return LinearGaussian(
        1,
        1,
        transition_matrix=rows[:, :, 0],
        transition_covariance=rows[:, :, 1],
        emission_covariance=rows[:, :, 2],
        learn=False,
    )


def estimate(y: Tensor, batch_size: int, **settings: object) -> tuple[Tensor, Tensor]:
    """Independent estimates of log Z `[B]` and of its gradient `[B, 3]`."""
    theta = GUESS.repeat(batch_size, 1).requires_grad_()
    smc = torchsmc.SMC(make_model(theta), ess_threshold=1, **settings)  # type: ignore[arg-type]
    log_z = smc(y.expand(batch_size, -1, -1)).log_z
    return log_z.detach(), torch.autograd.grad(log_z.sum(), theta)[0]


def with_error(values: Tensor, digits: int) -> str:
    """The mean and its standard error."""
    return f"{values.mean():.{digits}f} ± {values.std() / math.sqrt(len(values)):.{digits}f}"


def describe(log_ratios: Tensor, errors: Tensor) -> list[str]:
    """The table's cells for bias, spread and Ẑ/Z. Standard errors are by the delta method."""
    bias = errors.mean(0)
    squares = (errors - bias).square().sum(1)
    spread = squares.mean().sqrt()
    return [
        with_error(errors @ bias / bias.norm(), 3),
        with_error((squares / spread + spread) / 2, 3),
        with_error(log_ratios.exp(), 2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    quick = parser.parse_args().quick
    num_steps, sizes, num_batches, batch_size = (4, [4], 1, 4) if quick else (25, [16, 64], 40, 50)

    torch.manual_seed(0)
    torch.set_num_threads(1)
    _, y = make_model(TRUTH[None]).simulate(1, num_steps)
    theta = GUESS[None].requires_grad_()
    exact_log_z = make_model(theta).exact_log_z(y)[0]
    exact = torch.autograd.grad(exact_log_z, theta)[0][0]
    print(f"Exact gradient {exact.numpy().round(2)}. Bias and SD are relative to its length.\n")
    print("| N | rule | resampler | bias | SD | mean Ẑ/Z | cost |\n" + "|---" * 7 + "|")
    for size in sizes:
        seconds = []
        for rule, resampler in RULES:
            settings = {"num_particles": size, "gradient": rule, "resampler": resampler}
            estimate(y[:, :2], 1, **settings)  # The first call pays for imports.
            start = time.process_time()
            runs = [estimate(y, batch_size, **settings) for _ in range(num_batches)]
            seconds.append(time.process_time() - start)
            log_z, gradients = (torch.cat(parts) for parts in zip(*runs, strict=True))
            cells = describe(log_z - exact_log_z.detach(), (gradients - exact) / exact.norm())
            cost = seconds[-1] / max(seconds[0], 1e-9)
            print(f"| {size} | `{rule}` | {resampler} | {' | '.join(cells)} | {cost:.1f} |")


if __name__ == "__main__":
    main()
