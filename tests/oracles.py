"""Small models whose exact answers come from algebra that the package does not use."""

import itertools
import math
import os

import torch
from torch import nn
from torch.distributions import Categorical, MultivariateNormal, Normal

import torchsmc

SEED = int(os.environ.get("TEST_SEED", "0"))


def assert_mean(samples, expected, errors=5, *, precision=None):
    """The mean over the first axis is within `errors` standard errors of `expected`.

    Noise alone would pass that, so no standard error may exceed `precision`. By default that is
    5% of the largest entry of `expected`, or 0.05 if all are zero. Give it where that is not the
    scale of the samples, as for a mean that happens to lie near zero.
    """
    samples = samples.detach().double()
    expected = torch.as_tensor(expected, dtype=torch.float64).detach()
    if precision is None:
        precision = 0.05 * (expected.abs().max().item() or 1)
    standard_error = samples.std(0) / math.sqrt(len(samples))
    miss = (samples.mean(0) - expected).abs()
    assert (standard_error <= precision).all(), (
        f"too noisy to show a bias: the standard error {standard_error} is over {precision}"
    )
    assert (miss <= errors * standard_error + 1e-9).all(), f"off by {miss} ± {standard_error}"


def assert_unbiased(log_z, exact):
    """Ẑ / Z has mean one, and is precise enough for that to say something."""
    assert_mean((log_z.detach().double() - exact).exp(), 1.0, precision=0.03)


def assert_same_z(log_z, reference):
    """Ẑ has the mean of as many replicates of another estimate, whose own noise then counts."""
    both = torch.stack([log_z, reference]).detach().double()
    ratios = (both - both[1].logsumexp(0)).exp() * len(reference)
    assert_mean(ratios[0] - ratios[1], 0.0, precision=0.03)


def repeat(y, times):
    return y.expand(times, *y.shape)


class Scalar(torchsmc.StateSpaceModel):
    """x₁ ~ N(0.3, 1.2²), xₜ = a·xₜ₋₁ + uₜ + 0.7·v, yₜ = c·xₜ + 0.9·e."""

    def __init__(self, a=0.8, c=0.6):
        super().__init__()
        self.a = nn.Parameter(torch.tensor(a))
        self.c = nn.Parameter(torch.tensor(c))

    def initial(self):
        return Normal(0.3, 1.2)

    def transition(self, x, step):
        return Normal(self.a * x + (0 if step.inputs is None else step.inputs), 0.7)

    def emission(self, x, step):
        return Normal(self.c * x, 0.9)

    def joint(self, num_steps, inputs=None):
        """The mean and covariance of x₁:T."""
        lag = torch.arange(num_steps)[:, None] - torch.arange(num_steps)
        mixing = (self.a.double() ** lag.clamp(min=0)).tril()
        drift = torch.zeros(num_steps).double() if inputs is None else inputs.double().clone()
        drift[0] = 0.3
        scales = torch.tensor([1.2] + [0.7] * (num_steps - 1), dtype=torch.float64)
        return mixing @ drift, (mixing * scales**2) @ mixing.T

    def _observed(self, y, inputs):
        mean, covariance = self.joint(len(y), inputs)
        seen = ~y.isnan()
        noise = 0.81 * torch.eye(int(seen.sum()), dtype=torch.float64)
        law = MultivariateNormal(self.c * mean[seen], self.c**2 * covariance[seen][:, seen] + noise)
        return mean, covariance, seen, law

    def exact(self, y, inputs=None):
        """log p(y) of one sequence [T], with NaN missing."""
        _, _, seen, law = self._observed(y, inputs)
        return law.log_prob(y[seen].double())

    def posterior(self, y):
        """The mean and covariance of x₁:T given y."""
        mean, covariance, seen, law = self._observed(y, None)
        gain = self.c * covariance[:, seen] @ law.precision_matrix
        mean = mean + gain @ (y[seen] - law.mean)
        return mean.detach(), (covariance - self.c * gain @ covariance[seen]).detach()


class Shifted(torchsmc.Proposal):
    """Deliberately off the optimum, so that a mistake in the weights shows."""

    def __init__(self):
        super().__init__()
        self.pull = nn.Parameter(torch.tensor(0.3))

    def forward(self, prior, past, step):
        return Normal(prior.mean + self.pull * step.y - 0.1, 1.15 * prior.stddev)


class Ahead(torchsmc.Twist):
    """A rough look at the next observation, with a constant that must cancel."""

    def __init__(self):
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor(0.3))

    def encode(self, batch):
        return batch.y.roll(-1, 1)

    def forward(self, past, step):
        return 1.7 - self.sharpness * (0.5 * past - step.context) ** 2


class Hidden(torchsmc.StateSpaceModel):
    """A three-state hidden Markov model with Gaussian outputs."""

    def __init__(self):
        super().__init__()
        moves = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
        self.logits = nn.Parameter(moves.log())
        self.means = nn.Parameter(torch.tensor([-1.0, 0.3, 1.4]))

    def initial(self):
        return Categorical(torch.tensor([0.5, 0.2, 0.3]))

    def transition(self, x, step):
        return Categorical(logits=self.logits[x])

    def emission(self, x, step):
        return Normal(self.means[x], 0.8)

    def exact(self, y):
        """log p(y), by summing over every path."""
        paths = torch.tensor(list(itertools.product(range(3), repeat=len(y))))
        moves = self.logits.log_softmax(-1)[paths[:, :-1], paths[:, 1:]].sum(1)
        fits = Normal(self.means[paths], 0.8).log_prob(y).sum(1)
        return (self.initial().log_prob(paths[:, 0]) + moves + fits).logsumexp(0)


Y = torch.tensor([0.9, -0.4, 1.3, 1.9, 0.2])
