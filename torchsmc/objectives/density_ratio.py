"""Learning a twist by telling the model's own pasts apart, as in SIXO and NAS-X."""

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, choose
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.layer import SMC, settings_of
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.objectives.base import Loss, Objective, per_observed_step
from torchsmc.objectives.simulated import simulate_like
from torchsmc.objectives.twist_base import TwistObjective
from torchsmc.proposals.learned.tied import TiedTwist
from torchsmc.twists.per_step import TabulatedTwist


class DensityRatio(TwistObjective):
    """Train the twist to pick out the past that led to a future, among pasts that did not.

        loss = −Σₜ log [ ψₜ(past⁰, y⁰ₜ₊₁:T) / Σₖ ψₜ(pastᵏ, y⁰ₜ₊₁:T) ],    (xᵏ, yᵏ) ~ model

    The minimum is at ψₜ ∝ p(yₜ₊₁:T | past), and the gradient is unbiased. A quadratic twist is
    scored by its potential ψ̄ₜ, so that `TiedProposal` learns as well. The batch lends only its
    shape, lengths, inputs and pattern of missing values.

    A twist of your own must read no observation up to step t other than through `past`. One that
    did would count that observation twice.

    Args:
        objective: Trains the proposal and the model alongside, on the data. With `VSMC` this is
            SIXO, and with `InclusiveKL` it is NAS-X.
        num_negatives: How many unrelated pasts each true one is compared with.

    Example:
        >>> import torchsmc
        >>> from torchsmc.objectives import DensityRatio, InclusiveKL
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1, future_size=8)
        >>> twist = torchsmc.twists.NeuralTwist(1, 1)
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=8)
        >>> DensityRatio(InclusiveKL())(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(self, objective: Objective | None = None, *, num_negatives: int = 7) -> None:
        super().__init__(objective)
        self.num_negatives = positive_int(num_negatives, "num_negatives")

    def twist_loss(self, smc: SMC, batch: Batch) -> Loss:
        if isinstance(smc.twist, TabulatedTwist):
            raise ValueError(
                f"DensityRatio trains on simulations, which a {type(smc.twist).__name__} cannot "
                f"read. Use TwistRecursion, or a twist that reads y."
            )
        settings = settings_of(
            smc, num_particles=1 + self.num_negatives, ess_threshold=0, gradient="pathwise"
        )
        x, y, simulated = simulate_like(smc, batch)
        result = _Lineup(smc.model, None, smc.twist).run(simulated, settings, extra=(x, y))
        return Loss(per_observed_step(result.records["surprise"].sum(), batch), None)


class _Lineup(Filter):
    """The first particle follows the states and observations in `extra`. The rest simulate."""

    def move(self, past: Tree, shape: torch.Size | None, step: Step) -> tuple[Particles, Tensor]:
        x, y = step.data["extra"]
        first = (torch.arange(step.shape[1], device=step.t.device) == 0)[None]
        with torch.no_grad():
            prior = model_calls.prior_of(past, step, shape)
            x = choose(first, x, step.sample(prior))
            if self.model.reads_observations:
                drawn = step.sample(model_calls.likelihood_of(x, past, step))
                y = choose(first, y, drawn)
            particles = model_calls.remember(x, y, past, step)
        if isinstance(self.twist, TiedTwist):
            scores = self.twist.log_potential(x, prior, past, step)
        else:
            scores = self.log_twist(particles.past, step)
        step.record("surprise", -scores.log_softmax(-1)[:, 0])
        # Zero, or NaN where the twist gave NaN, so that the sweep reports it.
        return particles, torch.where(scores.isnan(), torch.nan, 0.0)
