"""Twists that look one observation ahead: auxiliary and fully adapted SMC."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.blocks.lookahead import look_ahead, next_step
from torchsmc.blocks.parts import likely_value
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import log_sum_exp
from torchsmc.core.distributions.laws import Joint, Law, map_parts, random_parts
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.guiding import completed, weighed
from torchsmc.core.filtering.model_calls import likelihood_of, log_likelihood, prior_of
from torchsmc.core.filtering.parts import Proposal, Twist, WeightedProposal
from torchsmc.core.interface.step import Step
from torchsmc.proposals.analytic.optimal import LocallyOptimalProposal


class AuxiliaryTwist(Twist):
    """The auxiliary particle filter: ψₜ guesses p(yₜ₊₁ | x₁:ₜ) from one likely next state x̂.

        ψₜ = [ f(x̂) g(yₜ₊₁ | x̂) / q(x̂) ] ^ power

    x̂ is the mean of q, or its mode if q is discrete. A `Categorical` prior is summed over instead.
    A guess of zero gives way to the mean of the other particles', since other next states may fit.

    Args:
        proposal: Gives q. None is q = f, so that ψ = g(yₜ₊₁ | x̂) as in Pitt and Shephard (1999).
            With a Laplace proposal, ψ is the Laplace approximation of the predictive density.
        power: Under 1 it flattens ψ. With q = f and observations that are sharper than the
            transition, a power of 1 can give weights of infinite variance.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility()
        >>> smc = torchsmc.SMC(model, twist=torchsmc.twists.AuxiliaryTwist(), num_particles=64)
        >>> smc(model.simulate(2, 10)[1]).log_z.shape
        torch.Size([2])
    """

    def __init__(self, proposal: Proposal | None = None, *, power: float = 1.0) -> None:
        super().__init__()
        if not isinstance(proposal, Proposal | None) or isinstance(proposal, WeightedProposal):
            raise TypeError(
                f"AuxiliaryTwist needs a Proposal with a density, not a {type(proposal).__name__}."
            )
        if not 0 < power <= 1:
            raise ValueError(f"power must be over 0 and at most 1, not {power!r}.")
        self.proposal = proposal
        self.power = power

    def encode(self, batch: Batch) -> Tree:
        return look_ahead(batch, None if self.proposal is None else self.proposal.encode(batch))

    def forward(self, past: Tree, step: Step) -> Tensor:
        step = next_step(step, step.context)
        guess = self._log_predictive(prior_of(past, step), past, step)
        # A guess is a density, so no constant could stand in for it whatever the data's units.
        possible = guess != -math.inf
        count = possible.sum(1, keepdim=True)
        mean = log_sum_exp(guess).unsqueeze(1) - count.clamp(min=1).to(guess.dtype).log()
        return self.power * guess.where(possible, mean.where(count > 0, 0))

    def _log_predictive(self, prior: Law, past: Tree, step: Step) -> Tensor:
        def fit(x: Tree) -> Tensor:
            return log_likelihood(likelihood_of(x, past, step), step).expand(step.shape)

        if type(prior) is td.Categorical:
            labels = torch.arange(prior.logits.shape[-1], device=step.t.device)
            fits = torch.stack([fit(label.expand(step.shape)) for label in labels], -1)
            return log_sum_exp(prior.logits.to(fits) + fits)
        if self.proposal is None or not any(random_parts(prior)):
            return fit(_likely_state(prior, step))
        methods = step.model.written_as("prior", False), f"{type(self.proposal).__name__}.forward"
        guide = completed(self.proposal(prior, past, step), prior, methods[1], step)
        x, log_ratio = weighed(prior, guide, _likely_state(guide, step), methods, step)
        return log_ratio + fit(x)


class FullyAdaptedTwist(AuxiliaryTwist):
    """ψₜ = p(yₜ₊₁ | x₁:ₜ), for the models that `LocallyOptimalProposal` serves.

    With that proposal and `ess_threshold=1` this is fully adapted SMC: particles are resampled by
    how well they predict the next observation, and their filtering weights are all equal.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.RunningExample()
        >>> smc = torchsmc.SMC(
        ...     model,
        ...     proposal=torchsmc.proposals.LocallyOptimalProposal(),
        ...     twist=torchsmc.twists.FullyAdaptedTwist(),
        ...     num_particles=4,
        ...     ess_threshold=1,
        ... )
        >>> out = smc(model.simulate(1, 10)[1], history=True)
        >>> out.filtering_log_weights()[0, 5].exp().detach().round(decimals=3)
        tensor([0.2500, 0.2500, 0.2500, 0.2500])
    """

    def __init__(self) -> None:
        # Under the locally optimal q, the ratio f·g / q is the predictive density at any state.
        super().__init__(LocallyOptimalProposal())


def _likely_state(law: Law, step: Step) -> Tree:
    """`[B, N, *state]`. A family that knows neither its mean nor its mode gives a draw."""

    def value_of(part: Any) -> Tensor:
        x = part if isinstance(part, Tensor) else likely_value(part, step)
        return step.sample(part) if x is None else x

    return law.state(value_of) if isinstance(law, Joint) else map_parts(value_of, law)
