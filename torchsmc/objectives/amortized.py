"""Learning a proposal from the model's own simulations."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law, map_parts
from torchsmc.core.distributions.noiseless import noiseless, thickness
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.guiding import proposal_density
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.step import Step
from torchsmc.objectives.base import (
    Loss,
    Objective,
    only_through,
    per_observed_step,
    require_density,
)
from torchsmc.objectives.own_draws import warn_unless_repeatable
from torchsmc.objectives.simulated import simulate_like


class AmortizedInference(Objective):
    """Minimize the inclusive KL on average over the model's data, with an unbiased gradient.

        loss = −Σₜ log q(xₜ | past, y),    (x, y) ~ model

    The batch lends only its shape, lengths, inputs and pattern of missing values. Nothing is
    filtered, so `result` is None. Simulations say nothing about the model that made them, and
    `learn_model=True` is refused. It warns if the model's prior or update draws for itself,
    since the proposal then sees other draws than those that led to x.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=32)
        >>> torchsmc.objectives.AmortizedInference()(smc, torch.zeros(16, 10)).loss.backward()
    """

    def __init__(self, *, learn_model: bool = False) -> None:
        if learn_model:
            raise ValueError(
                "AmortizedInference trains on the model's own simulations, from which the model "
                "cannot learn. Set learn_model to false, or use VSMC or InclusiveKL."
            )
        super().__init__()

    def evaluate(self, smc: SMC, batch: Batch) -> Loss:
        parameters = self.trainable(smc)
        x, y, simulated = simulate_like(smc, batch)
        warn_unless_repeatable(simulated)
        alone: dict[str, Any] = {"num_particles": 1, "ess_threshold": 0, "gradient": "pathwise"}
        log_q = lay_out(smc, simulated, _GivenPath, extra=(x, y), **alone).run().log_z
        return Loss(only_through(per_observed_step(-log_q.sum(), batch), parameters), None)

    def trainable(self, smc: SMC) -> list[nn.Parameter]:
        if smc.proposal is None:
            raise ValueError("AmortizedInference trains a proposal, and the layer has none.")
        require_density(smc, self)
        return super().trainable(smc)


class _GivenPath(Filter):
    """One particle follows the states and observations in `extra`; its weight is their log q."""

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        x, y = step.data["extra"]
        prior = model_calls.prior_of(past, step, shape)
        proposal = self.proposal_of(prior, past, step)
        drawn = map_parts(lambda own, value: _with_spares(own, value, step), prior, x)
        return model_calls.remember(x, y, past, step), proposal_density(
            prior, proposal, drawn, step
        )


def _with_spares(prior: Law, x: Tensor, step: Step) -> Tensor:
    """`x`, with the noise that the layer lends entries without any, or q would collapse on them."""
    if isinstance(prior, Tensor) or noiseless(prior) is None:
        return x
    return x + thickness(prior).to(x) * step.noise.normal(x.shape).to(x)
