"""The score-function rule, which leaves no random choice out of the gradient."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.core.base.refusals import refusal
from torchsmc.core.base.tree import Tree
from torchsmc.core.gradients.rule import GradientRule
from torchsmc.core.interface.resampling import Resampler, Stratified, Systematic
from torchsmc.core.interface.step import Step


class Score(GradientRule):
    """Adds the score-function term of every discrete choice, for an unbiased ∇ E[log Ẑ].

        ∇ log Ẑ + Σₜ ∇ log Pₜ · Σₛ≥ₜ (ℓₛ − bₛ)

    Pₜ is the probability of step t's ancestors and of its draws that have no `rsample`, ℓₛ is an
    increment of log Ẑ, and the baseline bₛ is that increment in a second, independent sweep.

    Under adaptive resampling it leaves out one thing: that the parameters move the ESS across its
    threshold. At thresholds 0 and 1, and for discrete states, nothing is left out. The resampler
    must have a `log_prob`; the multinomial one gives far less variance than the stratified and
    systematic ones. The value of log Ẑ is that of the pathwise rule.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, num_particles=8, resampler="multinomial", gradient="score")
        >>> smc(model.simulate(2, 5)[1]).log_z.shape
        torch.Size([2])
    """

    def check(self, resampler: Resampler, ess_threshold: float) -> None:
        if ess_threshold > 0 and type(resampler).log_prob is Resampler.log_prob:
            raise ValueError(
                f"gradient='score' needs the probability of the ancestors, which {resampler!r} "
                f"does not give. Use the multinomial, stratified, systematic or killing resampler, "
                f"or define log_prob(log_weights, ancestors) on your own."
            )
        if ess_threshold > 0 and isinstance(resampler, Systematic | Stratified):
            warnings.warn(
                f"gradient='score' is unbiased but very noisy under {resampler!r}, whose outcomes "
                f"can have tiny probabilities. Prefer resampler='multinomial'.",
                stacklevel=1,
            )

    def resample(self, ancestors: Tensor, resampler: Resampler, step: Step) -> tuple[Tree, Tensor]:
        _, log_weights, resampled = step.previous
        if torch.is_grad_enabled() and log_weights.requires_grad:
            log_prob = resampler.log_prob(log_weights, ancestors).to(log_weights.dtype)
            step.ledger.selections.append(log_prob.where(resampled, 0)[:, None])
        return super().resample(ancestors, resampler, step)

    def weigh_draws(self, log_weights: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        ledger = step.ledger
        terms = [term.sum(1) for term in ledger.draws + ledger.imputations + ledger.selections]
        return log_weights, torch.stack(terms).sum(0) if terms else None

    def finish(self, increments: Tensor, scores: Tensor, rerun: Callable[[], Tensor]) -> Tensor:
        if not scores.requires_grad:
            return increments
        advantage = _finite(increments.detach()) - _finite(rerun())
        # Each increment takes the scores up to its own step, so that its own gradient is right too.
        return increments + (scores - scores.detach()).cumsum(1) * advantage

    def objection(self, scores: Tensor, *, has_draws: bool) -> Tensor | None:
        reason = (
            "gradient='score' adds its terms to log_z alone, so a gradient through the weights, "
            "a summary or an undetached state lacks them. Use gradient='stop_gradient' for those."
        )
        return refusal([scores], reason, only_warn=not has_draws)


def _finite(increments: Tensor) -> Tensor:
    return increments.where(increments.isfinite(), 0)
