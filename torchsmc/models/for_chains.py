"""The models of `torchsmc infer`'s shipped problems. Their parameters are tensors `[C, 1, 1]`."""

from torch import Tensor

from torchsmc.models.linear_gaussian import LinearGaussian
from torchsmc.models.stochastic_volatility import StochasticVolatility


def volatility(phi: Tensor, sigma: Tensor, beta: Tensor) -> StochasticVolatility:
    """xₜ = φ xₜ₋₁ + σ vₜ from its stationary distribution, and yₜ = β exp(xₜ / 2) eₜ."""
    return StochasticVolatility(
        persistence=phi,
        transition_covariance=sigma**2,
        emission_covariance=beta**2,
        stationary=True,
        learn=False,
    )


def local_level(
    level_sd: Tensor, noise_sd: Tensor, initial_mean: float, initial_sd: float
) -> LinearGaussian:
    """xₜ = xₜ₋₁ + level_sd · vₜ, and yₜ = xₜ + noise_sd · eₜ."""
    return LinearGaussian(
        initial_mean=initial_mean,
        initial_covariance=initial_sd**2,
        transition_matrix=1.0,
        transition_covariance=level_sd**2,
        emission_covariance=noise_sd**2,
        learn=False,
    )
