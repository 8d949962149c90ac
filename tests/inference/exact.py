"""Models whose posterior over whole paths is known, for tests of chains and smoothers."""

import itertools

import torch
from torch.distributions import Beta, Distribution, Exponential, MultivariateNormal, Normal

import torchsmc
from tests.oracles import Hidden, Scalar, assert_mean


class Echo(torchsmc.SequenceModel):
    """Not Markov, and its memory reads y.

    xₜ = 0.3 + 0.6·m + 0.8·v,  yₜ = xₜ − 0.7·m + 0.6·e,  then m ← 0.5·m + 0.6·xₜ + 0.5·yₜ.
    """

    def initial_memory(self, step):
        return {"m": torch.zeros(1, 1)}

    def prior(self, memory, step):
        return Normal(0.3 + 0.6 * memory["m"], 0.8)

    def likelihood(self, x, memory, step):
        return Normal(x - 0.7 * memory["m"], 0.6)

    def update(self, x, y, memory, step):
        return {"m": 0.5 * memory["m"] + 0.6 * x + 0.5 * y}

    def posterior(self, y):
        """The mean and covariance of x₁:T given y, with NaN missing."""
        size = len(y)
        # Each variable as a row of coefficients on (1, v₁, e₁, v₂, e₂, …).
        basis = torch.eye(2 * size + 1, dtype=torch.float64)
        memory, xs, ys = 0 * basis[0], [], []
        for t in range(size):
            xs.append(0.3 * basis[0] + 0.6 * memory + 0.8 * basis[2 * t + 1])
            ys.append(xs[-1] - 0.7 * memory + 0.6 * basis[2 * t + 2])
            memory = 0.5 * memory + 0.6 * xs[-1] + 0.5 * ys[-1]
        seen = ~y.isnan()
        xs, ys = torch.stack(xs), torch.stack(ys)[seen]
        cross = xs[:, 1:] @ ys[:, 1:].T
        gain = cross @ torch.linalg.inv(ys[:, 1:] @ ys[:, 1:].T)
        return xs[:, 0] + gain @ (y[seen] - ys[:, 0]), xs[:, 1:] @ xs[:, 1:].T - gain @ cross.T


class Batched(Scalar):
    """`Scalar` with a coefficient a `[C, 1]` for each chain."""

    def __init__(self, theta):
        torchsmc.StateSpaceModel.__init__(self)
        self.a, self.c = theta[:, :1], 0.6


class ByHand(Distribution):
    """Declares no support, and its parts raise outside theirs."""

    def __init__(self):
        super().__init__(event_shape=torch.Size([2]), validate_args=False)
        self.parts = Exponential(2.0), Beta(2.0, 5.0)

    def sample(self, sample_shape=()):
        return torch.stack([part.sample(sample_shape) for part in self.parts], -1)

    def log_prob(self, value):
        return self.parts[0].log_prob(value[..., 0]) + self.parts[1].log_prob(value[..., 1])


def posterior_of_a(y, prior):
    """By quadrature, the means of a, a² and x₁:T under a `prior` on (-1, 1)."""
    grid = torch.linspace(-0.99, 0.99, 100)
    with torch.no_grad():
        models = [Scalar(a=float(a)) for a in grid]
        log_z = torch.stack([model.exact(y) for model in models])
        weights = (log_z + prior.log_prob(grid[:, None]).flatten()).softmax(0)
        paths = torch.stack([model.posterior(y)[0] for model in models])
    return weights @ grid.double(), weights @ grid.double().square(), weights @ paths


def posterior_draws(model, y, count):
    return MultivariateNormal(*model.posterior(y)).sample((count,)).float()


def assert_posterior(paths, model, y):
    """Independent replicates `[R, S, T]`, each of S paths, have the exact first two moments."""
    mean, covariance = model.posterior(y)
    centred = paths.double() - mean
    assert_mean(centred.mean(1), 0.0)
    assert_mean(centred.mT @ centred / paths.shape[1], covariance)


@torch.no_grad()
def hidden_posterior(y):
    """Every path `[3^T, T]` of the hidden Markov model, and its posterior probability."""
    model = Hidden()
    paths = torch.tensor(list(itertools.product(range(3), repeat=len(y))))
    moves = model.logits.log_softmax(-1)[paths[:, :-1], paths[:, 1:]].sum(1)
    fits = Normal(model.means[paths], 0.8).log_prob(y).sum(1)
    return paths, (model.initial().log_prob(paths[:, 0]) + moves + fits).softmax(0)


def assert_hidden_posterior(paths, y):
    """Replicates `[R, S, T]` have the exact probability of each pair of neighbouring states."""

    def pairs(x):
        return torch.nn.functional.one_hot(3 * x[..., :-1] + x[..., 1:], 9).float()

    every, chances = hidden_posterior(y)
    exact = torch.einsum("p,ptk->tk", chances, pairs(every))
    common = exact > 0.005
    assert_mean(pairs(paths).mean(1)[:, common], exact[common])
