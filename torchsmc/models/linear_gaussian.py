"""The linear Gaussian state-space model."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks.kalman import GaussianModel, LinearGaussianForm
from torchsmc.blocks.observations import input_features
from torchsmc.blocks.parameters import Arguments, Learn, Value
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class LinearGaussian(StateSpaceModel, GaussianModel):
    """A linear Gaussian model, with `exact_log_z`, `kalman_filter` and `kalman_smoother`.

        x₁ ~ N(m, P),    xₜ ~ N(A xₜ₋₁ + B uₜ + b, Q),    yₜ ~ N(C xₜ + D uₜ + d, R)

    States are `[state_dim]`, observations `[observation_dim]` and inputs u `[input_dim]`. Sizes
    left out follow from the arrays given. A number or a vector in place of a matrix is its
    diagonal, and a covariance given so stays diagonal in training. P and Q may be singular, and
    then keep their rank and their variances of zero.

    Args:
        initial_mean, initial_covariance: m and P.
        transition_matrix, transition_input_matrix, transition_offset, transition_covariance:
            A, B, b and Q.
        emission_matrix, emission_input_matrix, emission_offset, emission_covariance:
            C, D, d and R.
        learn: True, False, or the names of the arguments that become parameters.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.LinearGaussian(
        ...     transition_matrix=[[1.0, 1.0], [0.0, 1.0]], emission_matrix=[[1.0, 0.0]]
        ... )
        >>> x, y = model.simulate(4, 20)
        >>> model.exact_log_z(y).shape, model.kalman_smoother(y).mean.shape
        (torch.Size([4]), torch.Size([4, 20, 2]))
    """

    initial_mean: Tensor
    transition_matrix: Tensor
    transition_input_matrix: Tensor
    transition_offset: Tensor
    emission_matrix: Tensor
    emission_input_matrix: Tensor
    emission_offset: Tensor

    def __init__(
        self,
        state_dim: int | None = None,
        observation_dim: int | None = None,
        *,
        input_dim: int | None = None,
        initial_mean: Value = 0.0,
        initial_covariance: Value = 1.0,
        transition_matrix: Value = 0.9,
        transition_input_matrix: Value = 0.0,
        transition_offset: Value = 0.0,
        transition_covariance: Value = 1.0,
        emission_matrix: Value = 1.0,
        emission_input_matrix: Value = 0.0,
        emission_offset: Value = 0.0,
        emission_covariance: Value = 1.0,
        learn: Learn = True,
    ) -> None:
        super().__init__()
        given = Arguments(
            learn,
            initial_mean=initial_mean,
            initial_covariance=initial_covariance,
            transition_matrix=transition_matrix,
            transition_input_matrix=transition_input_matrix,
            transition_offset=transition_offset,
            transition_covariance=transition_covariance,
            emission_matrix=emission_matrix,
            emission_input_matrix=emission_input_matrix,
            emission_offset=emission_offset,
            emission_covariance=emission_covariance,
        )
        if state_dim is None:
            sizes = {"transition_covariance": -1, "initial_mean": -1, "initial_covariance": -1}
            state_dim = given.size(transition_matrix=-1, emission_matrix=-1, **sizes) or 1
        if observation_dim is None:
            observation_dim = given.size(emission_matrix=-2, emission_covariance=-1) or state_dim
        if input_dim is None:
            input_dim = given.size(transition_input_matrix=-1, emission_input_matrix=-1) or 0
        self.state_dim = positive_int(state_dim, "state_dim")
        self.observation_dim = positive_int(observation_dim, "observation_dim")
        self.input_dim = input_dim and positive_int(input_dim, "input_dim")

        given.keep(self, "initial_mean", given.vector("initial_mean", state_dim))
        for part, rows in ("transition", state_dim), ("emission", observation_dim):
            given.keep(self, f"{part}_matrix", given.matrix(f"{part}_matrix", rows, state_dim))
            given.keep(self, f"{part}_offset", given.vector(f"{part}_offset", rows))
            name = f"{part}_input_matrix"
            if input_dim:
                given.keep(self, name, given.matrix(name, rows, input_dim))
            elif given.values[name].any():
                raise ValueError(f"{name} is given, so input_dim must be at least 1.")
        self.initial_covariance = given.covariance("initial_covariance", state_dim, of_state=True)
        self.transition_covariance = given.covariance(
            "transition_covariance", state_dim, of_state=True
        )
        self.emission_covariance = given.covariance("emission_covariance", observation_dim)

    def initial(self) -> Distribution:
        return self.initial_covariance.normal(self.initial_mean)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        drift = self._intercept("transition", step.inputs, x.dtype)
        return self.transition_covariance.normal(_times(self.transition_matrix, x) + drift)

    def emission(self, x: Tensor, step: Step) -> Distribution:
        offset = self._intercept("emission", step.inputs, x.dtype)
        return self.emission_covariance.normal(_times(self.emission_matrix, x) + offset)

    def linear_gaussian_form(self, batch: Batch) -> LinearGaussianForm:
        identity = torch.eye(self.state_dim, device=batch.y.device)
        size = (*batch.y.shape[:2], -1)
        return LinearGaussianForm(
            initial_mean=self.initial_mean,
            initial_covariance=self.initial_covariance.matrix(),
            transition=self.transition_matrix,
            drift=self._intercept("transition", batch.inputs, batch.dtype).expand(size),
            transition_covariance=self.transition_covariance.matrix(),
            carry=torch.zeros_like(identity),
            embedding=identity,
            emission=self.emission_matrix,
            offset=self._intercept("emission", batch.inputs, batch.dtype).expand(size),
            emission_covariance=self.emission_covariance.matrix(),
        ).to(batch.dtype)

    def _intercept(self, part: str, inputs: Tensor | None, dtype: torch.dtype) -> Tensor:
        offset = getattr(self, f"{part}_offset").to(dtype)
        features = input_features(inputs, self.input_dim, self, dtype)
        if features is None:
            return offset
        return offset + _times(getattr(self, f"{part}_input_matrix"), features)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix`, shared or `[B, 1, *]`, times each of `vectors [B, N, columns]`."""
    matrix = matrix if matrix.dim() == 2 else matrix.squeeze(1)
    return vectors @ matrix.mT.to(vectors.dtype)
