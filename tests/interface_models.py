"""Models that use named parts, point masses, simulators and the optional methods.

Each is a linear Gaussian model in disguise, so that `exact_log_z` of `Scalar`, or a joint normal,
gives the answer.
"""

import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchsmc
from tests.oracles import Scalar


class Cart(torchsmc.StateSpaceModel):
    """A position without noise of its own, a velocity, and two sensors. `static` is its start."""

    def __init__(self):
        super().__init__()
        self.drag = nn.Parameter(torch.tensor(0.7))

    def initial(self, step):
        return {"position": step.static, "velocity": Normal(0.2, 0.6)}

    def transition(self, x, step):
        return {
            "velocity": Normal(self.drag * x["velocity"] + step.inputs["push"], 0.5),
            "position": x["position"] + 0.5 * x["velocity"],
        }

    def emission(self, x, step):
        return {"gps": Normal(x["position"], 1.1), "wheel": Normal(x["velocity"], 0.9)}

    def exact(self, y, push, start):
        """log p(y) of one sequence, with NaN missing."""
        steps = len(push)
        lag = torch.arange(steps)[:, None] - torch.arange(steps)
        velocity = (self.drag.double() ** lag.clamp(min=0)).tril()
        both = torch.cat([0.5 * (lag > 0).double() @ velocity, velocity])
        drift = torch.cat([torch.tensor([0.2]), push[1:]]).double()
        mean = both @ drift + start * (torch.arange(2 * steps) < steps)
        noise = torch.tensor([1.21] * steps + [0.81] * steps).diag()
        covariance = (both * torch.tensor([0.36] + [0.25] * (steps - 1))) @ both.T + noise
        values = torch.cat([y["gps"], y["wheel"]]).double()
        seen = ~values.isnan()
        return MultivariateNormal(mean[seen], covariance[seen][:, seen]).log_prob(values[seen])


CART_Y = {
    "gps": torch.tensor([1.4, torch.nan, 2.2, 1.9]),
    "wheel": torch.tensor([0.5, 0.9, torch.nan, -0.3]),
}
PUSH, START = torch.tensor([0.0, 0.4, -0.2, 0.1]), 1.5


def cart_batch(count, dtype=torch.float32):
    """`y` and the other arguments, for so many copies of one sequence."""
    y = {name: part.to(dtype).expand(count, -1) for name, part in CART_Y.items()}
    inputs = {"push": PUSH.to(dtype).expand(count, -1)}
    return y, {"inputs": inputs, "static": torch.full((count,), START, dtype=dtype)}


class Simulated(Scalar):
    """Draws all of its noise for itself."""

    def initial(self, step):
        return step.sample(super().initial())

    def transition(self, x, step):
        return step.sample(super().transition(x, step))


class HalfSimulated(Scalar):
    """Draws a part of its noise for itself."""

    def transition(self, x, step):
        return Normal(step.sample(Normal(self.a * x, 0.42)), 0.56)


class Scored(Scalar):
    """Has a potential in place of its emission."""

    emission = torchsmc.StateSpaceModel.emission

    def log_potential(self, x, step):
        return Normal(self.c * x, 0.9).log_prob(step.y)


class Encoded(Scored):
    """Reads its observations through `encode`."""

    def encode(self, batch):
        return {"double": 2 * batch.y}

    def log_potential(self, x, step):
        return Normal(self.c * x, 0.9).log_prob(step.context["double"] / 2)


class EncodedInputs(Scalar):
    """Gets its inputs through `encode`."""

    def encode(self, batch):
        return batch.inputs.sum(-1)

    def transition(self, x, step):
        return Normal(self.a * x + step.context, 0.7)
