"""Learning a twist from the recursion that the optimal one satisfies."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC, lay_out
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.summaries import weighted_sum
from torchsmc.core.stepping.settings import positive_int
from torchsmc.objectives.base import Loss, Objective, per_observed_step
from torchsmc.objectives.twist_base import TwistObjective
from torchsmc.proposals.learned.tied import TiedTwist


class TwistRecursion(TwistObjective):
    """Fit the twist to  ψₜ₋₁ ∝ E_f[gₜ ψₜ],  on the layer's own particles for the given data.

        loss = Σₜ KL(wₜ ‖ ŵₜ)

    wₜ are step t's weights, held fixed, and ŵₜ are the weights that ψₜ₋₁ foresaw. For a quadratic
    twist ŵₜ has the potential ψ̄ₜ in place of gₜ ψₜ, so that `TiedProposal` learns as well. As N
    grows, the gradient vanishes where the recursion holds, whatever the proposal.

    Args:
        objective: Trains the proposal and the model alongside, as `VSMC` or `InclusiveKL` do.
        num_particles: For the twist's sweep. None is the layer's own number.

    Example:
        >>> import torchsmc
        >>> from torchsmc.objectives import VSMC, TwistRecursion
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1)
        >>> twist = torchsmc.twists.NeuralTwist(1, 1)
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=8)
        >>> TwistRecursion(VSMC())(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(
        self, objective: Objective | None = None, *, num_particles: int | None = None
    ) -> None:
        super().__init__(objective)
        if num_particles is not None:
            positive_int(num_particles, "num_particles")
        self.num_particles = num_particles

    def twist_loss(self, smc: SMC, batch: Batch) -> Loss:
        size = self.num_particles or smc.num_particles
        if size < 2:
            raise ValueError("TwistRecursion compares particles, so num_particles must be over 1.")
        sweep = lay_out(smc, batch, _Regression, num_particles=size, gradient="pathwise")
        result = sweep.run(history=True)
        assert result.history is not None
        log_weights = result.history.log_weights.detach()
        counted = (batch.valid & result.log_z_steps.isfinite()).unsqueeze(-1)
        weights = log_weights.exp() * counted
        foreseen = _foreseen(result, tied=isinstance(smc.twist, TiedTwist))
        foreseen = foreseen.where(counted, 0).log_softmax(-1)
        divergence = weighted_sum(log_weights - foreseen, weights)
        return Loss(per_observed_step(divergence.sum(), batch), result)


class _Regression(Filter):
    """A sweep without gradients, but for the record "fitted": log ψₜ, or log(ψ̄ₜ f / q) if tied."""

    def propose(self, prior: Distribution, past: Tree, step: Step) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            x, log_ratio = super().propose(prior, past, step)
        if isinstance(self.twist, TiedTwist):
            step.record("fitted", self.twist.log_potential(x, prior, past, step) + log_ratio)
        return x, log_ratio

    def absorb(self, x: Tensor, likelihood: Distribution, past: Tree, step: Step) -> Particles:
        with torch.no_grad():
            return super().absorb(x, likelihood, past, step)

    def log_twist(self, past: Tree, step: Step) -> Tensor:
        log_twist = super().log_twist(past, step)
        if not isinstance(self.twist, TiedTwist):
            step.record("fitted", log_twist.masked_fill(log_twist == -math.inf, 0))
        return log_twist.detach()

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        particles, gain = super().move(past, shape, step)
        return particles, gain.detach()


def _foreseen(result: Result, *, tied: bool) -> Tensor:
    """`[B, T, N]`: each step's log weights if the twist were right, up to a constant."""
    history = result.history
    assert history is not None and history.ancestors is not None
    ancestors = history.ancestors

    def of_parents(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values[:, :-1], (0, 0, 1, 0)).gather(2, ancestors)

    inherited = of_parents(history.log_weights).masked_fill(result.resampled.unsqueeze(-1), 0)
    untwisted = (inherited - of_parents(result.records["log_twist"])).detach()
    fitted = result.records["fitted"]
    return untwisted + (fitted if tied else of_parents(fitted))
