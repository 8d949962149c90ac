"""A static model with a closed-form answer."""

import math

import torch
from torch.distributions import MultivariateNormal, Normal

from tests.oracles import assert_mean

# For tests of single chains and few particles. Their noise grows exponentially with the distance
# from the prior to the posterior, so simulated data would leave their power to chance.
ROWS = [
    [0.9, 0.4, -0.2, 1.6],
    [-0.5, -1.0, -0.3, -0.2],
    [0.2, 0.6, 1.1, 0.9],
    [0.8, -0.3, 0.5, 1.9],
]


def assert_evidence(result, exact, largest_miss=0.3):
    """The pooled log Ẑ is near, and the runs' Ẑ / Z have mean one."""
    assert abs(result.log_z - exact) < largest_miss
    if len(result.log_z_runs) > 1:
        assert_mean((result.log_z_runs - exact).exp(), 1.0)


class Regression:
    """y = Xθ + 0.7·e, with correlated columns and θ ~ N(0.4, prior_scale²)."""

    def __init__(self, size=3, num_rows=20, prior_scale=1.5, data=None):
        """`data` has the rows (x, y), and is simulated unless given."""
        self.scale = prior_scale
        self.prior = Normal(torch.full((size,), 0.4, dtype=torch.float64), prior_scale)
        if data is None:
            x = (torch.randn(num_rows, size) + torch.randn(num_rows, 1)).double() / math.sqrt(size)
            data = torch.column_stack([x, x @ self.prior.sample() + 0.7 * torch.randn(num_rows)])
        self.data = torch.as_tensor(data, dtype=torch.float64)
        self.x, self.y = x, y = self.data[:, :-1], self.data[:, -1]
        precision = x.T @ x / 0.49 + torch.eye(size) / prior_scale**2
        mean = torch.linalg.solve(precision, x.T @ y / 0.49 + 0.4 / prior_scale**2)
        self.posterior = MultivariateNormal(mean, precision_matrix=precision)

    def rows_log_likelihood(self, theta, rows):
        return Normal(theta @ rows[:, :-1].T, 0.7).log_prob(rows[:, -1]).sum(-1)

    def log_likelihood(self, theta):
        return self.rows_log_likelihood(theta, self.data)

    def log_z(self, num_rows=None, temperature=1.0):
        x, y = self.x[:num_rows], self.y[:num_rows]
        variance = 0.49 / temperature
        covariance = self.scale**2 * x @ x.T + variance * torch.eye(len(y))
        constant = math.log(2 * math.pi * variance) - temperature * math.log(2 * math.pi * 0.49)
        return MultivariateNormal(0.4 * x.sum(1), covariance).log_prob(y) + len(y) * constant / 2

    def standardize(self, theta):
        return (theta - self.posterior.mean) @ self.posterior.scale_tril.inverse().T
