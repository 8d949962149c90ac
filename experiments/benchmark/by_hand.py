"""One step of a bootstrap filter in plain torch, as somebody would write it for a control loop.

It does the layer's work: it resamples systematically when the ESS is under N/2, and gives the
increment of log Ẑ. It has no batch axis, and torch's checks of arguments are off, as in the layer.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal
from workloads import LEVEL, PERSISTENCE, STATIONARY_SD, STEP_SD


def step(y: Tensor, x: Tensor | None, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    size = len(log_weights)
    if x is None:
        x = Normal(LEVEL, STATIONARY_SD, validate_args=False).sample((size,))
    else:
        weights = log_weights.exp()
        if 1 / weights.square().sum() < size / 2:
            points = (torch.arange(size) + torch.rand(())) / size
            x = x[torch.searchsorted(weights.cumsum(0), points).clamp(max=size - 1)]
            log_weights = torch.full((size,), -math.log(size))
        x = Normal(LEVEL + PERSISTENCE * (x - LEVEL), STEP_SD, validate_args=False).sample()
    log_weights = log_weights + Normal(0.0, (x / 2).exp(), validate_args=False).log_prob(y)
    increment = log_weights.logsumexp(0)
    return x, log_weights - increment, increment


def streaming(y: np.ndarray, size: int) -> Callable[[], float]:
    observations = torch.tensor(y)[:, None].unbind()

    @torch.no_grad()
    def run() -> float:
        x, log_weights, log_z = None, torch.full((size,), -math.log(size)), 0.0
        for observed in observations:
            x, log_weights, increment = step(observed, x, log_weights)
            log_z += increment.item()
        return log_z

    return run
