"""A proposal and a twist that come from one potential ψ̄ₜ(xₜ, past) ≈ p(yₜ:T | xₜ, past).

    qₜ ∝ fₜ ψ̄ₜ,    ψₜ₋₁ = E_fₜ[ψ̄ₜ],    so the incremental weight is gₜ ψₜ / ψ̄ₜ

At the first step nothing divides by ψ₀, so the weight there keeps the constant E[ψ̄₁].
"""

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks import gaussians
from torchsmc.blocks.lookahead import look_ahead, next_step
from torchsmc.blocks.parts import Parts, PartsProposal
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.model_calls import prior_of
from torchsmc.core.filtering.parts import Twist
from torchsmc.core.interface.step import Step


class TiedTwist(Twist):
    """ψₜ = E[ψ̄ₜ₊₁] under a Gaussian prior. Subclasses define `coefficients` and `potential`."""

    def coefficients(self, batch: Batch) -> Tree:
        """What `potential` finds a slice of in `step.context`: leaves `[B, T, *]`."""
        raise NotImplementedError

    def potential(self, prior: Distribution, past: Tree, step: Step) -> Quadratic:
        """log ψ̄ as a function of the flattened state that `prior` is about to give."""
        raise NotImplementedError

    def encode(self, batch: Batch) -> Tree:
        coefficients = self.coefficients(batch)
        return {"now": coefficients, "ahead": look_ahead(batch, coefficients)}

    def forward(self, past: Tree, step: Step) -> Tensor:
        step = next_step(step, step.context["ahead"])
        prior = self._parts(prior_of(past, step), past, step).gaussian()
        return self.potential(prior, past, step).log_mean(prior)

    def current(self, prior: Distribution, past: Tree, step: Step) -> Quadratic:
        """`potential` for the step being made, as a proposal or an objective sees that step."""
        return self.potential(prior, past, step.changed(context=step.twist_context["now"]))

    def log_potential(self, x: Tree, prior: Law, past: Tree, step: Step) -> Tensor:
        """log ψ̄ `[B, N]` of this step's states `x`."""
        parts = self._parts(prior, past, step)
        return self.current(parts.gaussian(), past, step).at(parts.vector(x)).constant

    def _parts(self, prior: Law, past: Tree, step: Step) -> Parts:
        return Parts(prior, past, step, self, gaussians.is_gaussian)


class TiedProposal(PartsProposal):
    """qₜ(x) ∝ f(x | past) ψ̄ₜ(x, past), where ψ̄ is the potential of the layer's own twist.

    It has no parameters, and goes with `ExactTwist`, `QuadraticTwist`, `RecurrentQuadraticTwist`
    and the twist that `iterated_auxiliary_smc` fits.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility(3)
        >>> twist = torchsmc.twists.QuadraticTwist(num_steps=9, state_dim=3)
        >>> proposal = torchsmc.proposals.TiedProposal()
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=4)
        >>> smc(model.simulate(1, 9)[1]).log_z.shape
        torch.Size([1])
    """

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        if not isinstance(step.twist, TiedTwist):
            found = "none" if step.twist is None else f"a {type(step.twist).__name__}"
            raise TypeError(
                f"TiedProposal takes its potential from the layer's twist, which must be an "
                f"ExactTwist, a QuadraticTwist or a RecurrentQuadraticTwist. The layer has {found}."
            )
        prior = parts.gaussian()
        return parts.from_gaussian(step.twist.current(prior, past, step).tilt(prior))
