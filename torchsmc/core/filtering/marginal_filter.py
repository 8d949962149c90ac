"""The filter behind `gradient="marginal"`, whose targets are the marginals p(xₜ, y₁:ₜ) ψₜ."""

import inspect
import math
import warnings
from contextlib import nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchsmc.core.base.noise import Noise, Phase
from torchsmc.core.base.private import intercept_operations
from torchsmc.core.base.tree import Tree, choose, tree_map
from torchsmc.core.distributions.densities import into_support, log_density, log_sum_exp
from torchsmc.core.distributions.laws import Law, event_shapes, has_point_masses, random_parts
from torchsmc.core.distributions.support import holds_angles
from torchsmc.core.filtering import model_calls
from torchsmc.core.filtering.filter import Filter
from torchsmc.core.filtering.model import StateSpaceModel
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.parts import Proposal, Twist, WeightedProposal
from torchsmc.core.interface.protocols import Model
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.checks import audit

_RULE = "gradient='marginal'"


class MarginalFilter(Filter):
    """A `Filter` that sums the ancestor out of both the prior and the proposal."""

    sums_ancestors_out = True

    def __init__(
        self, model: Model, proposal: Proposal | None = None, twist: Twist | None = None
    ) -> None:
        super().__init__(model, proposal, twist)
        if not isinstance(model, StateSpaceModel):
            raise TypeError(
                f"gradient='marginal' sums over the previous state, so it needs a StateSpaceModel, "
                f"which {type(model).__name__} is not. Use gradient='stop_gradient'."
            )
        if type(inspect.unwrap(model)).likelihood is not StateSpaceModel.likelihood:  # type: ignore[arg-type, attr-defined]
            warnings.warn(
                f"{type(model).__name__} overrides likelihood. If that reads the previous state, "
                f"{_RULE} gives a wrong log Z; use gradient='stop_gradient'.",
                stacklevel=1,
            )
        if isinstance(proposal, WeightedProposal):
            raise TypeError(
                f"gradient='marginal' needs the proposal's density, and {type(proposal).__name__} "
                f"has none. Use gradient='stop_gradient'."
            )
        if any(_drops_out(part) for part in (model, proposal) if part is not None):
            _refuse_randomness()

    def extend(self, particles: Particles, step: Step) -> tuple[Particles, Tensor]:
        # `propose` divides by the last twist, inside its sum over ancestors.
        return super().extend(particles._replace(log_twist=None), step)

    def propose(self, prior: Law, past: Tree, step: Step) -> tuple[Tree, Tensor]:
        if step.previous is None:
            return super().propose(prior, past, step)
        if has_point_masses(prior):
            raise ValueError(
                f"{self.model.written_as('prior', False)} gives a part of the state no noise, so "
                f"{_RULE} has no density to sum. Use gradient='stop_gradient'."
            )
        proposal, earlier = self.proposal_of(prior, past, step), len(step.ledger.draws)
        x = self.draw(proposal, step)
        if step.ledger.copies and _count_angles(proposal) < _count_angles(prior):
            warnings.warn(
                f"{_RULE} counts an angle once for each turn that its proposal reaches. Propose it "
                f"from a VonMises, or use gradient='stop_gradient'.",
                stacklevel=1,
            )

        cloud = step.previous.particles
        if cloud.memory is not None:
            raise ValueError(f"{_RULE} needs a Markov model, but this one's update keeps a memory.")
        again = step.changed(
            noise=Noise(_refuse_randomness, Phase.EXTEND, step.dtype), audited=None
        )
        with intercept_operations(_unless_random) if step.ledger.copies else nullcontext():
            priors = model_calls.whole_prior_of(
                cloud.x, again, event_shapes(prior), needed_by=_RULE
            )
            guides = self.proposal_of(priors, cloud.x, again)
        log_f = _pairwise(priors, x)
        log_q = log_f if self.proposal is None else _pairwise(guides, x)
        if cloud.log_twist is not None:
            log_f = log_f - cloud.log_twist
        log_shares = _ancestor_log_shares(step)
        log_target = _mixed(log_shares, log_f)
        # The ancestors were drawn from the weights as they are, whatever the parameters become.
        log_mixture = _mixed(log_shares.detach(), log_q)

        if len(step.ledger.draws) > earlier:
            if any(part.has_rsample for (part,) in random_parts(proposal)):
                raise ValueError(
                    f"{_RULE} cannot differentiate a state that has parts with rsample and parts "
                    f"without. Use gradient='stop_gradient'."
                )
            step.ledger.draws[earlier:] = [log_mixture]
            step.ledger.learned_draw = self.learns_proposal()
        log_ratio = log_target - log_mixture
        # A state that its own ancestor rules out may still come from another.
        x = choose(log_target == -math.inf, into_support(prior, x), x)
        return x, audit(log_ratio, "The ratio of transition to proposal", step)


def _pairwise(distributions: Law, x: Tree) -> Tensor:
    """`[new, B, old]`: the log density of each new state under each old particle's distribution."""
    pairs = tree_map(
        lambda leaf: leaf.transpose(0, 1).unsqueeze(2).expand(-1, -1, *leaf.shape[1:]), x
    )
    return log_density(distributions, pairs)


def _mixed(log_shares: Tensor, log_densities: Tensor) -> Tensor:
    """`[B, new]`. An old particle without a share adds nothing, whatever its distribution is."""
    return log_sum_exp(
        (log_shares + log_densities).masked_fill(log_shares == -math.inf, -math.inf)
    ).T


def _ancestor_log_shares(step: Step) -> Tensor:
    """`[new, B, old]`: the weights where a sequence resamples, else each particle's own past."""
    _, log_weights, resampled = step.previous
    own = torch.eye(step.shape[1], dtype=log_weights.dtype, device=log_weights.device).log()
    return log_weights.where(resampled[:, None], own[:, None])


def _refuse_randomness(*_: object) -> NoReturn:
    raise ValueError(
        "gradient='marginal' evaluates the transition and the proposal twice a step, and dropout "
        "or other noise inside them would make the two differ. Turn it off, or call .eval()."
    )


def _unless_random(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    # Attention and recurrent kernels carry the tag for a dropout that `_drops_out` looks for.
    fused = "attention" in str(operator) or "rnn" in str(operator)
    if torch.Tag.nondeterministic_seeded in getattr(operator, "tags", ()) and not fused:
        _refuse_randomness()
    return operator(*args, **kwargs)


def _count_angles(law: Law) -> int:
    return sum(holds_angles(part) for (part,) in random_parts(law))


def _drops_out(part: nn.Module) -> bool:
    return any(isinstance(m, nn.Dropout) and m.training and m.p > 0 for m in part.modules())
