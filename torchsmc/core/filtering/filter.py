"""A model with a proposal and a twist, as a sequence of targets.

Step t targets p(x₁:ₜ, y₁:ₜ) ψₜ, so the incremental weight is  f·g / q · ψₜ / ψₜ₋₁.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource
from torchsmc.core.base.tree import Tree, leaves
from torchsmc.core.distributions.laws import Law, event_shapes, random_parts
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.guiding import completed, weighed
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.parts import Proposal, Twist, WeightedProposal
from torchsmc.core.gradients.marginal import Marginal
from torchsmc.core.gradients.rule import StopGradient
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.calls import call, context_of, to_divide_out, twist_of
from torchsmc.core.stepping.checks import audit_draws
from torchsmc.core.stepping.schedule import Schedule, make_schedule
from torchsmc.core.stepping.settings import Settings
from torchsmc.core.sweeping.sweep import Sweep


class Filter(FeynmanKac):
    """The targets of the `SMC` layer. Methods that fix or retain particles override `draw`."""

    sums_ancestors_out = False

    def __init__(
        self, model: Model, proposal: Proposal | None = None, twist: Twist | None = None
    ) -> None:
        super().__init__()
        self.model = model
        self.proposal = proposal
        self.twist = twist
        # No twist is asked about the final step, where it may have no future to look at.
        self.special_final_step = twist is not None

    def start(self, step: Step) -> tuple[Particles, Tensor]:
        step = self.bind(step)
        return self.move(model_calls.first_memory(step), None, step)

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        moved, gain = self.move(particles.past, event_shapes(particles.x), self.bind(step))
        return moved, gain if particles.log_twist is None else gain - particles.log_twist

    def view(self, particles: Particles) -> Tree:
        return particles.x

    def may_change_type(self, particles: Particles) -> bool:
        x = self.view(particles)
        return isinstance(x, dict) and not all(leaf.is_floating_point() for leaf in leaves(x))

    def move(self, past: Tree, shape: Any, step: Step) -> tuple[Particles, Tensor]:
        """Propose a state of the given shape and absorb the observation: log f·g·ψₜ / q."""
        prior = model_calls.prior_of(past, step, shape)
        if self.proposal is None and step.ledger.direct and type(self).propose is Filter.propose:
            x, log_ratio = self.draw(prior, step), None
        else:
            x, log_ratio = self.propose(prior, past, step)
        likelihood = model_calls.likelihood_of(x, past, step)
        gain = model_calls.log_likelihood(likelihood, step)
        gain = gain if log_ratio is None else log_ratio + gain
        particles = self.absorb(x, likelihood, past, step)
        if self.twist is None:
            return particles, gain
        log_twist = self.log_twist(particles.past, step)
        return particles._replace(log_twist=to_divide_out(log_twist, step)), gain + log_twist

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        """This step's state and log f / q."""
        if isinstance(self.proposal, WeightedProposal):
            return self.proposal.draw_weighted(prior, past, step)
        method = self.model.written_as("prior", past is None)
        if self.proposal is None:
            x = self.draw(prior, step)
            audit_draws(method, step)
            return x, step.t.new_zeros((), dtype=step.dtype)
        proposal, earlier = self.proposal_of(prior, past, step), len(step.ledger.draws)
        x = self.draw(proposal, step)
        audit_draws(_forward(self.proposal), step)
        if len(step.ledger.draws) > earlier and _guides_without_rsample(prior, proposal):
            step.ledger.learned_draw = self.learns_proposal()
        return weighed(prior, proposal, x, (method, _forward(self.proposal)), step)

    def draw(self, proposal: Law, step: Step) -> Tree:
        """This step's state `[B, N, *state]`."""
        return step.sample(proposal)

    def learns_proposal(self) -> bool:
        """Whether the proposal has parameters that are not frozen."""
        parameters = () if self.proposal is None else self.proposal.parameters()
        return any(parameter.requires_grad for parameter in parameters)

    def absorb(self, x: Tree, likelihood: Law, past: Tree, step: Step) -> Particles:
        """The particles once their memory has taken in `x` and this step's observation."""
        return model_calls.absorb(x, likelihood, past, step)

    def proposal_of(self, prior: Law, past: Tree, step: Step) -> Law:
        """The checked proposal, which is `prior` itself in a bootstrap filter."""
        if self.proposal is None or not any(random_parts(prior)):
            return prior
        method = _forward(self.proposal)
        proposal = call(method, self.proposal, step, prior, past)
        return completed(proposal, prior, method, step)

    def log_twist(self, past: Tree, step: Step) -> Tensor:
        """log ψₜ `[B, N]`, which is zero at each sequence's last step."""
        assert self.twist is not None
        return twist_of(_forward(self.twist), self.twist, past, step)

    def bind(self, step: Step) -> Step:
        """The step as the model and the proposal see it."""
        data = step.data
        return step.changed(
            y=data["y"],
            mask=data["mask"],
            inputs=data["inputs"],
            static=data["static"],
            context=data["proposal"],
            model_context=data["model"],
            twist_context=data["twist"],
            model=self.model,
            twist=self.twist,
        )

    def schedule(self, batch: Batch, extra: Tree = None, state: State | None = None) -> Schedule:
        """Encode the batch and lay it out. Steps find `extra [B, T, *]` in `step.data["extra"]`."""
        data = {
            "y": batch.y,
            "mask": batch.mask if batch.has_missing() else None,
            "inputs": batch.inputs,
            "static": batch.static_along_time(),
            "model": batch.model_context,
            "proposal": None if self.proposal is None else context_of(self.proposal, batch),
            "twist": None if self.twist is None else context_of(self.twist, batch),
            "extra": extra,
        }
        return make_schedule(
            data, batch.lengths, batch.t.shape[1], None if state is None else state.t
        )

    def lay_out(
        self, batch: Batch, settings: Settings, *, extra: Tree = None, state: State | None = None
    ) -> Sweep:
        """The sweep over `batch`, which may continue the finished run that left `state`."""
        if isinstance(settings.gradient, Marginal) and not self.sums_ancestors_out:
            if torch.is_grad_enabled():
                warnings.warn(
                    "This method cannot sum the ancestors out, as gradient='marginal' asks. It "
                    "uses 'stop_gradient', which estimates the same gradient.",
                    stacklevel=1,
                )
            settings = replace(settings, gradient=StopGradient())
        if state is not None:
            # A finished run has ψ = 1, whether or not it was twisted.
            log_twist = None if self.twist is None else torch.zeros_like(state.log_weights)
            x, memory, _ = state.particles
            state = replace(state, particles=Particles(x, memory, log_twist))
        return Sweep(self, self.schedule(batch, extra, state), settings, batch.dtype, state)

    def run(
        self,
        batch: Batch,
        settings: Settings,
        *,
        extra: Tree = None,
        state: State | None = None,
        history: bool = False,
        noise: NoiseSource | None = None,
    ) -> Result:
        """`lay_out` and sweep."""
        sweep = self.lay_out(batch, settings, extra=extra, state=state)
        return sweep.run(history=history, noise=noise)


def _guides_without_rsample(prior: Law, proposal: Law) -> bool:
    own = {id(part) for (part,) in random_parts(prior)}
    return any(id(part) not in own and not part.has_rsample for (part,) in random_parts(proposal))


def _forward(part: Proposal | Twist) -> str:
    return f"{type(part).__name__}.forward"
