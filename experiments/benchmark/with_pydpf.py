"""The workloads in PyDPF, which resamples at every step. Densities are written out by hand."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pydpf
import torch
from torch import Tensor
from torch.nn.functional import linear
from workloads import DIM, LEVEL, PERSISTENCE, STATIONARY_SD, STEP_SD


def log_normal(centred: Tensor, log_scale: Tensor) -> Tensor:
    energy = (centred / log_scale.exp()).square() / 2 + log_scale
    return -energy.sum(-1) - centred.shape[-1] * math.log(2 * math.pi) / 2


class Part(pydpf.Module):
    """A PyDPF model component with the given functions as its methods."""

    def __init__(self, **functions: Callable[..., Tensor]) -> None:
        super().__init__()
        vars(self).update(functions)


def fitness(state: Tensor, observation: Tensor, **_: Any) -> Tensor:
    return log_normal(observation.unsqueeze(1), state / 2)


def estimator(y: Tensor, size: int, **parts: Part) -> Callable[[], Tensor]:
    model = pydpf.FilteringModel(observation_model=Part(fitness=fitness), **parts)
    sweep = pydpf.ParticleFilter(pydpf.SystematicResampler(torch.Generator()), model)
    return lambda: sweep(size, len(y) - 1, pydpf.LogLikelihoodFactors(), y).sum(0).mean()


def filtering(y: np.ndarray, size: int) -> Callable[[], float]:
    def initial(batch_size: int, n_particles: int, **_: Any) -> Tensor:
        return torch.normal(LEVEL, STATIONARY_SD, (batch_size, n_particles, 1))

    def move(prev_state: Tensor, **_: Any) -> Tensor:
        return LEVEL + PERSISTENCE * (prev_state - LEVEL) + STEP_SD * torch.randn_like(prev_state)

    data = torch.tensor(y).reshape(-1, 1, 1)
    estimate = estimator(
        data, size, prior_model=Part(sample=initial), dynamic_model=Part(sample=move)
    )
    return torch.inference_mode()(lambda: estimate().item())


def training(y: np.ndarray, values: dict[str, np.ndarray], size: int) -> Callable[[], float]:
    p = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
    latest: dict[str, Tensor] = {}  # spares the densities a second pass through the network

    def initial(batch_size: int, n_particles: int, **_: Any) -> Tensor:
        return p["level"] + p["log_scale"].exp() * torch.randn(batch_size, n_particles, DIM)

    def propose(prev_state: Tensor, observation: Tensor, **_: Any) -> Tensor:
        features = torch.cat([prev_state, observation.unsqueeze(1).expand_as(prev_state)], -1)
        hidden = linear(features, p["hidden_weight"], p["hidden_bias"]).tanh()
        shift, stretch = (0.1 * linear(hidden, p["output_weight"], p["output_bias"])).chunk(2, -1)
        mean = p["level"] + p["persistence"].tanh() * (prev_state - p["level"])
        latest.update(mean=mean, centre=mean + shift, log_spread=p["log_scale"] + stretch)
        return latest["centre"] + latest["log_spread"].exp() * torch.randn_like(mean)

    def log_prior(state: Tensor, **_: Any) -> Tensor:
        return log_normal(state - latest["mean"], p["log_scale"])

    def log_proposal(state: Tensor, **_: Any) -> Tensor:
        return log_normal(state - latest["centre"], latest["log_spread"])

    estimate = estimator(
        torch.tensor(y).transpose(0, 1),
        size,
        prior_model=Part(sample=initial),
        dynamic_model=Part(log_density=log_prior),
        proposal_model=Part(sample=propose, log_density=log_proposal),
    )

    def run() -> float:
        bound = estimate()
        bound.backward()
        return bound.item()

    return run
