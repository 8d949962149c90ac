"""The inclusive KL divergence from the posterior to the proposal, by SMC gradients."""

import torch
from torch import Tensor, nn

from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import has_density
from torchsmc.core.distributions.laws import Law, map_parts, random_parts
from torchsmc.core.distributions.noiseless import pinned
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.guiding import proposal_density, weighed
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.gradients.rule import with_gradient_of
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.summaries import weighted_sum
from torchsmc.core.stepping.checks import audit_draws
from torchsmc.objectives.base import (
    Loss,
    Objective,
    guide_parameters,
    only_through,
    per_observed_step,
    require_density,
)
from torchsmc.objectives.own_draws import warn_of_unscored_draws

WEIGHTS = ("auto", "final", "step")


class InclusiveKL(Objective):
    """Minimize KL(p(x₁:T | y) ‖ q) by raising the weighted log density of the layer's particles.

        loss = −Σₜ Σᵢ wⁱ log q(xₜⁱ | pastⁱ)    [ − Σₜ Σᵢ wⁱ log f(xₜⁱ | pastⁱ) g(yₜ | xₜⁱ, pastⁱ) ]

    Particles and weights are held fixed, so discrete and mixture proposals learn too, and the
    layer's `gradient` plays no part. A twist is used, but not trained.

    Args:
        weights: "final" weighs whole trajectories by their last weights, which is right as N
            grows. "step" uses each step's own weights, which have less variance but aim at that
            step's target: the filtering distribution (NASMC), or under a good twist the smoothing
            one (NAS-X). "auto" is "step" under a twist and "final" without.
        learn_model: Add the term in brackets, whose gradient estimates −∇ log p(y). Each term
            reaches only its own part's parameters.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=32)
        >>> torchsmc.objectives.InclusiveKL()(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(self, *, weights: str = "auto", learn_model: bool = False) -> None:
        super().__init__(learn_model=learn_model)
        if weights not in WEIGHTS:
            raise ValueError(f"Unknown weights {weights!r}. Give one of {', '.join(WEIGHTS)}.")
        self.weights = weights

    def evaluate(self, smc: SMC, batch: Batch) -> Loss:
        self._check(smc)
        if self.learn_model and torch.is_grad_enabled():
            warn_of_unscored_draws(batch, type(self).__name__)
        result = lay_out(smc, batch, _FixedDraws, gradient="pathwise").run(history=True)
        by_step = self.weights == "step" or (self.weights == "auto" and smc.twist is not None)
        weights = _posterior_weights(result, by_step)

        def term(name: str) -> Tensor:
            total = weighted_sum(result.records[name], weights).sum()
            return per_observed_step(-total, batch)

        loss = only_through(term("log_q"), guide_parameters(smc, smc.proposal))
        return Loss(loss + term("log_p") if self.learn_model else loss, result)

    def trainable(self, smc: SMC) -> list[nn.Parameter]:
        self._check(smc)
        return super().trainable(smc)

    def _check(self, smc: SMC) -> None:
        require_density(smc, self)
        if self.learn_model and self.weights == "step" and smc.twist is None:
            raise ValueError(
                "Without a twist, weights='step' ignores what later observations say of a state, "
                "so the model would converge to wrong values. Use weights='final', or a twist."
            )


class _FixedDraws(Filter):
    """Records log q and log f·g `[B, N]` of particles that carry no gradient."""

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        proposal = self.proposal_of(prior, past, step)
        for (part,) in random_parts(proposal):
            if not has_density(part):
                raise ValueError(
                    f"InclusiveKL needs the density of each state that is drawn, but a "
                    f"{type(part).__name__} has no log_prob. Use VSMC."
                )
        own = self.model.written_as("prior", past is None)
        guide = own if self.proposal is None else f"{type(self.proposal).__name__}.forward"
        with torch.no_grad():
            x = step.sample(proposal)
        audit_draws(guide, step)
        step.record("log_q", proposal_density(prior, proposal, x, step).expand(step.shape))
        x, log_ratio = weighed(prior, proposal, x, (own, guide), step)
        # What has no noise is no draw: it moves with the model's parameters.
        return map_parts(
            lambda p, v: p if isinstance(p, Tensor) else pinned(p, v), prior, x
        ), log_ratio

    def log_twist(self, past: Tree, step: Step) -> Tensor:
        earlier = len(step.ledger.draws)
        log_twist = super().log_twist(past, step).detach()
        del step.ledger.draws[earlier:]  # A simulator's draws in a look ahead are no part of p.
        return log_twist

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        particles, gain = super().move(past, shape, step)
        log_p = gain + step.ledger.records["log_q"]
        log_p = log_p if particles.log_twist is None else log_p - particles.log_twist
        # What the model draws for itself, or in place of a missing observation, is latent too.
        step.record("log_p", with_gradient_of(log_p, step.ledger.draws + step.ledger.imputations))
        step.ledger.draws.clear()
        step.ledger.imputations.clear()
        return particles, gain.detach().masked_fill(step.ledger.records["log_q"].isnan(), torch.nan)


def _posterior_weights(result: Result, by_step: bool) -> Tensor:
    """`[B, T, N]`: each step's own weights, or the final weight of a particle's descendants."""
    assert result.history is not None
    weights = result.history.log_weights.detach().exp()
    if by_step:
        return weights
    final = result.log_weights.detach().exp().unsqueeze(1).expand_as(weights)
    return torch.zeros_like(weights).scatter_add(2, result.lineages().transpose(1, 2), final)
