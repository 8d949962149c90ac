"""The scalar nonlinear benchmark of the particle filtering literature."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsmc.blocks.parameters import Arguments, Learn, Value, keep
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.interface.step import Step


class NonlinearBenchmark(StateSpaceModel):
    """A model whose posterior has two modes, since the observation hides the state's sign.

        x₁ ~ N(0, 5),    xₜ ~ N(xₜ₋₁ / 2 + 25 xₜ₋₁ / (1 + xₜ₋₁²) + 8 cos(1.2 t), 10),
        yₜ ~ N(xₜ² / 20, 1)

    Here t counts from one. States and observations have the shape `()`. The three variances are
    arguments, and `learn` is True, False, or the names of those that become parameters.

    Example:
        >>> import torchsmc
        >>> x, y = torchsmc.models.NonlinearBenchmark().simulate(4, 20)
        >>> y.shape
        torch.Size([4, 20])
    """

    log_initial_variance: Tensor
    log_transition_variance: Tensor
    log_emission_variance: Tensor

    def __init__(
        self,
        *,
        initial_variance: Value = 5.0,
        transition_variance: Value = 10.0,
        emission_variance: Value = 1.0,
        learn: Learn = True,
    ) -> None:
        super().__init__()
        given = Arguments(
            learn,
            initial_variance=initial_variance,
            transition_variance=transition_variance,
            emission_variance=emission_variance,
        )
        for name in given.values:
            of_state = name != "emission_variance"
            variance = given.variances(name, given.scalar(name), of_state=of_state)
            noisy = variance > 0
            log_variance = variance.where(noisy, 1).log().where(noisy, -torch.inf)
            keep(self, f"log_{name}", log_variance, name in given.learned and bool(noisy.any()))

    def initial(self) -> Distribution:
        return Normal(0.0, (self.log_initial_variance / 2).exp(), validate_args=False)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        forcing = 8 * torch.cos(1.2 * (step.t + 1).to(x.dtype))
        mean = x / 2 + 25 * x / (1 + x.square()) + forcing
        return Normal(mean, (self.log_transition_variance / 2).exp(), validate_args=False)

    def emission(self, x: Tensor, step: Step) -> Distribution:
        return Normal(x.square() / 20, (self.log_emission_variance / 2).exp())
