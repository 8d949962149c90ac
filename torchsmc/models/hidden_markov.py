"""The hidden Markov model with finitely many states."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torchsmc.blocks.observations import check_observations, column_moments
from torchsmc.blocks.outputs import GaussianOutput, log_probabilities, make_output
from torchsmc.blocks.parameters import Arguments, Learn, Value
from torchsmc.core.distributions.densities import log_density, log_sum_exp
from torchsmc.core.filtering.batch import make_batch
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.core.stepping.surroundings import step_settings


class HiddenMarkov(StateSpaceModel):
    """A chain over the labels 0 to K - 1, with the forward algorithm as `exact_log_z`.

        x₁ ~ Categorical(π),    xₜ ~ Categorical(P[xₜ₋₁]),    yₜ ~ output(emissions[xₜ])

    States are integers of shape `()`, and observations are `[observation_dim]`. The states cannot
    be reparameterized, so learn it with `gradient="stop_gradient"` or through `exact_log_z`.

    Args:
        num_states: K.
        output: "gaussian", "bernoulli", "poisson", or "categorical" with `num_classes`.
        initial_probs: π `[K]`. None is uniform.
        transition_probs: P `[K, K]`, whose rows sum to one. None mostly stays in its state.
        emissions: Each state's mean `[K, observation_dim]`, or its class probabilities
            `[K, observation_dim, num_classes]`; that middle axis may be left out if it is one.
            None spreads the states out, around the data after `initialize_from_data`.
        emission_scales: The standard deviations of Gaussian outputs, a number or like `emissions`.
            They are learned along with those.
        learn: True, False, or some of "initial_probs", "transition_probs" and "emissions".

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.HiddenMarkov(2, output="poisson", emissions=[1.0, 6.0])
        >>> x, y = model.simulate(4, 20)
        >>> x.shape, y.shape, model.exact_log_z(y).shape
        (torch.Size([4, 20]), torch.Size([4, 20, 1]), torch.Size([4]))
    """

    initial_logits: Tensor
    transition_logits: Tensor
    emission_table: Tensor

    def __init__(
        self,
        num_states: int = 3,
        observation_dim: int = 1,
        *,
        output: str = "gaussian",
        num_classes: int | None = None,
        initial_probs: Value | None = None,
        transition_probs: Value | None = None,
        emissions: Value | None = None,
        emission_scales: Value = 1.0,
        learn: Learn = True,
    ) -> None:
        super().__init__()
        size = self.num_states = positive_int(num_states, "num_states")
        self.observation_dim = observation_dim
        self.output = make_output(output, observation_dim, num_classes)
        self._emissions_from_data = emissions is None
        uniform = torch.full((size,), 1 / size)
        sticky = 0.8 * torch.eye(size) + 0.2 * uniform
        given = Arguments(
            learn,
            initial_probs=uniform if initial_probs is None else initial_probs,
            transition_probs=sticky if transition_probs is None else transition_probs,
            emissions=emissions,
        )
        for part, axes in ("initial", 1), ("transition", 2):
            name = f"{part}_probs"
            logits = log_probabilities(_with_shape(name, given.values[name], (size,) * axes), name)
            given.keep(self, name, logits, stored_as=f"{part}_logits")

        shape = (size, observation_dim, *([num_classes] if num_classes else []))
        scales = given.convert("emission_scales", emission_scales)
        scales = _with_shape("emission_scales", scales, shape[:2]) if scales.dim() else scales
        if emissions is not None:
            means = _with_shape("emissions", given.values["emissions"], shape)
            table = self.output.invert(means, scales)
        else:
            table = self._spread().to(scales)
            if output == "gaussian":
                table = self.output.invert(table[:, :observation_dim], scales)
        given.keep(self, "emissions", table, stored_as="emission_table")

    def initial(self) -> Distribution:
        return Categorical(logits=self.initial_logits)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return Categorical(logits=self.transition_logits[x])

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return self.output(self.emission_table[x].to(step.dtype))

    def exact_log_z(
        self,
        y: Tensor,
        *,
        lengths: Tensor | None = None,
        inputs: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """log p(y₁:T) `[B]`, differentiable. The arguments mean what they do for `SMC`."""
        batch = make_batch(self, y, lengths=lengths, inputs=inputs, mask=mask)
        check_observations(batch, self.observation_dim)
        with step_settings(batch.dtype, batch.y.device):
            emission = self.output(self.emission_table.to(batch.dtype))
            fits = log_density(emission, batch.y[:, :, None], batch.mask[:, :, None], drawn=False)
        moves = self.transition_logits.to(fits.dtype).log_softmax(-1)
        forward = self.initial_logits.to(fits.dtype).log_softmax(-1)
        for t, fit in enumerate(fits.unbind(1)):
            forward = fit + (log_sum_exp(forward.unsqueeze(-1) + moves, -2) if t else forward)
        return log_sum_exp(forward)

    @torch.no_grad()
    def initialize_from_data(self, y: Tensor) -> None:
        """Unless `emissions` were given, spread the states around the data `y [B, T, dim]`."""
        centre = self.output.fit(y)
        if not self._emissions_from_data:
            return
        spread = self._spread().to(centre)
        if isinstance(self.output, GaussianOutput):
            _, deviation = column_moments(y, self.observation_dim)
            spread = spread * torch.cat([deviation, torch.zeros_like(deviation)])
        self.emission_table.copy_(centre + spread)

    def _spread(self) -> Tensor:
        """`[K, output.size]` values in [-1, 1]. States that start out alike would stay alike."""
        phases = torch.linspace(torch.pi, 0, self.num_states).unsqueeze(-1)
        return torch.cos(phases + 2.0 * torch.arange(self.output.size))


def _with_shape(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    if value.shape != shape and value.unsqueeze(min(value.dim(), 1)).shape != shape:
        raise ValueError(f"{name} must have the shape {list(shape)}, not {list(value.shape)}.")
    return value.reshape(shape)
