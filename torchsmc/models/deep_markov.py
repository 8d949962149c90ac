"""The deep Markov model."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.blocks.networks import flatten_features, mlp, output_bias
from torchsmc.blocks.observations import input_features
from torchsmc.blocks.outputs import GaussianOutput, make_output
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class DeepMarkov(StateSpaceModel):
    """A state-space model with a gated neural transition (after Krishnan et al., 2017).

        x₁ ~ N(m, s²),    xₜ ~ N((1 − g) ⊙ xₜ₋₁ + g ⊙ c, σ²),    yₜ ~ output(xₜ, uₜ)

    A network of (xₜ₋₁, uₜ) gives the gate g in (0, 1), the candidate c and σ. States are
    `[state_dim]`, observations `[observation_dim]` and inputs u `[input_dim]`.

    Args:
        output: "gaussian", "bernoulli", "poisson", or "categorical" with `num_classes`. The
            entries of an observation are independent given the state.
        width: The size of the networks' hidden layers.
        decoder_depth: The number of hidden layers of the decoder.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.DeepMarkov(2, output="categorical", num_classes=5)
        >>> x, y = model.simulate(4, 10)
        >>> y.shape, torchsmc.SMC(model, num_particles=8)(y).log_z.shape
        (torch.Size([4, 10, 2]), torch.Size([4]))
    """

    def __init__(
        self,
        observation_dim: int,
        *,
        state_dim: int = 8,
        input_dim: int = 0,
        output: str = "gaussian",
        num_classes: int | None = None,
        width: int = 64,
        decoder_depth: int = 2,
    ) -> None:
        super().__init__()
        self.observation_dim, self.input_dim = observation_dim, input_dim
        self.state_dim = positive_int(state_dim, "state_dim")
        self.output = make_output(output, observation_dim, num_classes)
        self.state_output = GaussianOutput(state_dim)
        self.start = nn.Parameter(torch.zeros(self.state_output.size))
        self.dynamics = mlp(state_dim + input_dim, [width], 3 * state_dim)
        self.decoder = mlp(state_dim + input_dim, [width] * decoder_depth, self.output.size)

    def initial(self) -> Distribution:
        return self.state_output(self.start)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        gate, candidate, scale = self.dynamics(self._with_inputs(x, step)).chunk(3, -1)
        mean = x + gate.sigmoid() * (candidate - x)
        return self.state_output(torch.cat([mean, scale], -1))

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return self.output(self.decoder(self._with_inputs(x, step)))

    @torch.no_grad()
    def initialize_from_data(self, y: Tensor) -> None:
        """Start the decoder at the distribution of `y [B, T, observation_dim]` as a whole."""
        output_bias(self.decoder).copy_(self.output.fit(y))

    def _with_inputs(self, x: Tensor, step: Step) -> Tensor:
        inputs = input_features(step.inputs, self.input_dim, self, step.dtype)
        return flatten_features([x, inputs], step.dtype)
