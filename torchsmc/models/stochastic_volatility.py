"""Multivariate stochastic volatility."""

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from torchsmc.blocks.gaussians import semidefinite_cholesky
from torchsmc.blocks.observations import column_moments
from torchsmc.blocks.parameters import Arguments, Learn, SingularCovariance, Value, require
from torchsmc.core.distributions.gaussian import cholesky
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class StochasticVolatility(StateSpaceModel):
    """Returns whose log variances x follow an autoregression.

        x₁ ~ N(μ, Q),    xₜ ~ N(μ + φ (xₜ₋₁ − μ), Q),    yₜ = exp(xₜ / 2) ⊙ eₜ,    eₜ ~ N(0, R)

    States and observations are `[dim]`. With one series, Q = σ² and R = β² in the usual notation.

    Args:
        mean: μ, a number or a vector.
        persistence: φ, a number or a vector, strictly between -1 and 1.
        transition_covariance: Q. A number or a vector stays diagonal; a matrix correlates.
        emission_covariance: R, likewise. None is the identity, until `initialize_from_data`.
        stationary: Draw x₁ from the stationary distribution instead.
        learn: True, False, or the names of the arguments that become parameters.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility(2, persistence=[0.9, 0.5])
        >>> x, y = model.simulate(4, 20)
        >>> torchsmc.SMC(model, num_particles=32)(y).log_z.shape
        torch.Size([4])
    """

    mean: Tensor
    atanh_persistence: Tensor

    def __init__(
        self,
        dim: int = 1,
        *,
        mean: Value = 0.0,
        persistence: Value = 0.9,
        transition_covariance: Value = 0.1,
        emission_covariance: Value | None = None,
        stationary: bool = False,
        learn: Learn = True,
    ) -> None:
        super().__init__()
        self.state_dim = self.observation_dim = positive_int(dim, "dim")
        self.stationary = stationary
        self._scale_from_data = emission_covariance is None
        given = Arguments(
            learn,
            mean=mean,
            persistence=persistence,
            transition_covariance=transition_covariance,
            emission_covariance=1.0 if emission_covariance is None else emission_covariance,
        )
        phi = given.vector("persistence", dim)
        require(phi.abs() < 1, "persistence must lie strictly between -1 and 1")
        given.keep(self, "mean", given.vector("mean", dim))
        given.keep(self, "persistence", phi.atanh(), stored_as="atanh_persistence")
        self.transition_covariance = given.covariance("transition_covariance", dim, of_state=True)
        self.emission_covariance = given.covariance("emission_covariance", dim)

    @property
    def persistence(self) -> Tensor:
        """φ."""
        return self.atanh_persistence.tanh()

    def initial(self) -> Distribution:
        noise = self.transition_covariance
        if not self.stationary:
            return noise.normal(self.mean)
        if noise.lower is None:
            return noise.normal(self.mean, self.atanh_persistence.cosh())  # 1 / √(1 − φ²)
        phi = self.persistence.unsqueeze(-1)
        factor = semidefinite_cholesky if isinstance(noise, SingularCovariance) else cholesky
        root = factor(noise.matrix() / (1 - phi * phi.mT))
        return MultivariateNormal(self.mean, scale_tril=root, validate_args=noise.validate_args)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return self.transition_covariance.normal(self.mean + self.persistence * (x - self.mean))

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return self.emission_covariance.normal(x.new_zeros(self.state_dim), (x / 2).exp())

    @torch.no_grad()
    def initialize_from_data(self, y: Tensor) -> None:
        """Unless R was given, match each series' variance in `y [B, T, dim]` at x = μ."""
        if self._scale_from_data:
            _, deviation = column_moments(y, self.observation_dim)
            self.emission_covariance.log_scale.copy_(deviation.log() - self.mean / 2)
