"""The workloads as a user of torchsmc would write them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal
from torch.nn.functional import linear
from workloads import LEVEL, PERSISTENCE, STATIONARY_SD, STEP_SD

import torchsmc
from torchsmc import Step


class Pound(torchsmc.StateSpaceModel):
    def initial(self) -> Distribution:
        return Normal(LEVEL, STATIONARY_SD)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return Normal(LEVEL + PERSISTENCE * (x - LEVEL), STEP_SD)

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return Normal(0.0, (x / 2).exp())


class Volatility(torchsmc.StateSpaceModel):
    def __init__(self, values: dict[str, np.ndarray]) -> None:
        super().__init__()
        self.level, self.persistence, self.log_scale = (
            nn.Parameter(torch.tensor(values[name]))
            for name in ("level", "persistence", "log_scale")
        )

    def initial(self) -> Distribution:
        return Independent(Normal(self.level, self.log_scale.exp()), 1)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        mean = self.level + self.persistence.tanh() * (x - self.level)
        return Independent(Normal(mean, self.log_scale.exp()), 1)

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return Independent(Normal(0.0, (x / 2).exp()), 1)


class Guide(torchsmc.Proposal):
    def __init__(self, values: dict[str, np.ndarray]) -> None:
        super().__init__()
        self.hidden, self.output = (
            nn.ParameterList(torch.tensor(values[f"{layer}_{kind}"]) for kind in ("weight", "bias"))
            for layer in ("hidden", "output")
        )

    def forward(self, prior: Distribution, past: Tensor | None, step: Step) -> Distribution:
        if past is None:
            return prior
        hidden = linear(torch.cat([past, step.y.expand_as(past)], -1), *self.hidden).tanh()
        shift, stretch = (0.1 * linear(hidden, *self.output)).chunk(2, -1)
        return Independent(Normal(prior.mean + shift, prior.base_dist.scale * stretch.exp()), 1)


def filtering(y: np.ndarray, size: int, *, compiled: bool, threshold: float) -> Callable[[], float]:
    smc = torchsmc.SMC(Pound(), num_particles=size, ess_threshold=threshold)
    if compiled:
        smc.compile()
    data = torch.tensor(y)[None]
    return torch.inference_mode()(lambda: smc(data).log_z.item())


def streaming(y: np.ndarray, size: int, *, compiled: bool, threshold: float) -> Callable[[], float]:
    smc = torchsmc.SMC(Pound(), num_particles=size, ess_threshold=threshold)
    if compiled:
        smc.compile()
    observations = torch.tensor(y)[:, None].unbind()

    @torch.no_grad()
    def run() -> float:
        state, log_z = None, 0.0
        for observed in observations:
            out = smc.step(observed, state=state)
            state, log_z = out.state, log_z + out.log_z.item()
        return log_z

    return run


def training(
    y: np.ndarray, values: dict[str, np.ndarray], size: int, *, compiled: bool, threshold: float
) -> Callable[[], float]:
    smc = torchsmc.SMC(
        Volatility(values), proposal=Guide(values), num_particles=size, ess_threshold=threshold
    )
    if compiled:
        smc.compile()
    data = torch.tensor(y)

    def run() -> float:
        bound = smc(data).log_z.mean()
        bound.backward()
        return bound.item()

    return run
