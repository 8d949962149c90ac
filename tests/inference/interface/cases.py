"""Linear Gaussian models that use the whole interface, and their answers by dense algebra."""

import torch
from torch.distributions import MultivariateNormal, Normal

import torchsmc
from tests.oracles import assert_mean
from torchsmc.core.base.tree import tree_map
from torchsmc.core.distributions.laws import Joint

NAN = torch.nan
ONE = {
    "y": {"gps": torch.tensor([1.4, NAN, 3.2, 2.9]), "wheel": torch.tensor([0.5, 1.4, NAN, -0.3])},
    "inputs": {"push": torch.tensor([0.0, 0.2, -0.1, 0.15])},
    "static": {"start": torch.tensor(1.5)},
}
SHORT = 3


class Rolling(torchsmc.StateSpaceModel):
    """Has named parts, point masses, `static`, an `encode`, and a potential beside its emission."""

    def __init__(self, gap=0.8, noise=0.0):
        super().__init__()
        self.gap, self.noise = gap, noise

    def encode(self, batch):
        return 2 * batch.inputs["push"]

    def initial(self, step):
        return {"position": step.static["start"] + 0.3 * self.gap, "speed": Normal(0.2, 0.6)}

    def transition(self, x, step):
        position = x["position"] + self.gap * x["speed"]
        drift = step.context + 0.1 * step.static["start"]
        return {
            "speed": Normal(0.7 * x["speed"] + drift, 0.5),
            "position": Normal(position, self.noise) if self.noise else position,
        }

    def emission(self, x, step):
        return {"gps": Normal(x["position"], 0.6)}

    def log_potential(self, x, step):
        return Normal(x["speed"], 0.9).log_prob(step.y["wheel"])

    def exact(self, steps=4, start=1.5):
        """log Z, and the posterior's mean and covariance of all positions and then all speeds."""
        unit = torch.eye(1 + 2 * steps)  # A constant, and then the noises.
        position, speed = [(start + 0.3 * self.gap) * unit[0]], [0.2 * unit[0] + 0.6 * unit[1]]
        for t in range(1, steps):
            drift = 2 * ONE["inputs"]["push"][t] + 0.1 * start
            position.append(position[-1] + self.gap * speed[-1] + self.noise * unit[steps + t])
            speed.append(0.7 * speed[-1] + drift * unit[0] + 0.5 * unit[1 + t])
        y = torch.cat([part[:steps] for part in ONE["y"].values()])
        scales = torch.tensor([0.6, 0.9]).repeat_interleave(steps)
        return conditioned(torch.stack(position + speed), y, scales)


class SecondOrder(torchsmc.StateSpaceModel):
    """AR(2), with a copy of the last value."""

    def initial(self):
        return {"now": Normal(0.0, 1.0), "lag": 0.4}

    def transition(self, x, step):
        return {"now": Normal(0.5 * x["now"] - 0.8 * x["lag"], 0.5), "lag": x["now"]}

    def emission(self, x, step):
        return Normal(x["now"], 0.8)

    def exact(self, y):
        unit = torch.eye(1 + len(y))
        values = [0.4 * unit[0], unit[1]]
        for t in range(1, len(y)):
            values.append(0.5 * values[-1] - 0.8 * values[-2] + 0.5 * unit[1 + t])
        return conditioned(torch.stack(values[1:]), y, torch.full_like(y, 0.8))


class Guide(torchsmc.Proposal):
    """Has a context of its own, which must not reach the model."""

    def encode(self, batch):
        return batch.y["wheel"]

    def forward(self, prior, past, step):
        return {"speed": Normal(0.8 * prior["speed"].mean + 0.2 * step.context, 0.7)}


class Joining(torchsmc.Proposal):
    """Draws both parts from one distribution."""

    def forward(self, prior, past, step):
        if past is None:
            return prior
        mean = torch.stack([prior["position"].mean, prior["speed"].mean + 0.1], -1)
        law = MultivariateNormal(mean, torch.tensor([[0.25, 0.1], [0.1, 0.4]]))
        return Joint(law, dict.fromkeys(prior, torch.Size()))


def conditioned(rows, y, scales):
    """For x = rows · (1, ε) and y = x + scales · e: log p(y), E[x | y] and Cov[x | y]."""
    rows, seen = rows.double(), ~y.isnan()
    mean, covariance = rows[:, 0], rows[:, 1:] @ rows[:, 1:].T
    law = MultivariateNormal(mean[seen], (covariance + scales.square().diag())[seen][:, seen])
    gain = covariance[:, seen] @ law.precision_matrix
    mean = mean + gain @ (y[seen] - law.mean)
    return law.log_prob(y[seen].double()), mean, covariance - gain @ covariance[seen]


def ragged(count):
    """So many copies of the sequence, and then as many of a shorter one from another start."""
    data = tree_map(lambda leaf: leaf.expand(2 * count, *leaf.shape).clone(), ONE)
    data["static"]["start"][count:] = 0.7
    return data | {"lengths": torch.tensor([4, SHORT]).repeat_interleave(count)}


def exact_halves(model):
    return model.exact(), model.exact(SHORT, 0.7)


def assert_posterior(paths, model):
    """Paths `[B, S, T]` for `ragged` data have the exact means and second moments."""
    halves = zip(paths["position"].chunk(2), paths["speed"].chunk(2), strict=True)
    for parts, (_, mean, covariance) in zip(halves, exact_halves(model), strict=True):
        steps = len(mean) // 2
        assert not any(part[..., steps:].any() for part in parts)
        errors = torch.cat([part[..., :steps] for part in parts], 2) - mean
        known = covariance.diagonal() < 1e-9
        assert errors[..., known].abs().max() < 1e-5
        errors, covariance = errors[..., ~known], covariance[~known][:, ~known]
        assert_mean(errors.mean(1), 0.0, precision=0.02)
        assert_mean(errors.mT @ errors / errors.shape[1], covariance, precision=0.015)
        if not model.noise:
            assert_consistent(*(part[..., :steps] for part in parts), model.gap)


def assert_consistent(position, speed, gap):
    torch.testing.assert_close(position[..., 1:], (position + gap * speed)[..., :-1])
