"""How the draws of a proposal are weighed against the model's own law, part by part."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import has_density, into_support, log_density
from torchsmc.core.distributions.fused import normal_log_ratio
from torchsmc.core.distributions.laws import Law, map_parts
from torchsmc.core.interface.step import Step, note_edges
from torchsmc.core.stepping.checks import audit, check_distribution


def completed(proposal: Any, prior: Law, method: str, step: Step) -> Law:
    """The checked proposal, with the prior's own for its point masses and the parts left out."""
    if isinstance(prior, Tensor) or proposal is prior:
        return prior
    if not isinstance(prior, dict):
        return check_distribution(proposal, method, step, prior.event_shape)
    if not isinstance(proposal, dict) or not proposal.keys() <= prior.keys():
        found = sorted(proposal) if isinstance(proposal, dict) else f"a {type(proposal).__name__}"
        raise ValueError(
            f"{method} must return a dict with some of the state's parts {sorted(prior)}, "
            f"not {found}."
        )
    return {
        name: completed(proposal.get(name, part), part, f"{method}[{name!r}]", step)
        for name, part in prior.items()
    }


def weighed(
    prior: Law, proposal: Law, x: Tree, methods: tuple[str, str], step: Step
) -> tuple[Tree, Tensor]:
    """The state that the model gets to see, and log f / q. `methods` made the two laws."""
    ratios = []

    def weigh(own: Any, guide: Any, value: Tensor) -> Tensor:
        if guide is own:
            return value
        if (
            _is_own_draw(guide, value, step)
            and (fused := normal_log_ratio(own, guide, value)) is not None
        ):
            ratios.append(fused)
            return value
        log_prior = audit(state_density(own, value, methods[0], step), methods[0], step, own)
        log_ratio = log_prior - state_density(guide, value, methods[1], step)
        ratios.append(audit(log_ratio, methods[1], step, guide))
        # A state that the prior rules out has no weight, and the model is spared from seeing it.
        return into_support(own, value)

    x = map_parts(weigh, prior, proposal, x)
    return x, sum(ratios[1:], ratios[0]) if ratios else step.t.new_zeros((), dtype=step.dtype)


def _is_own_draw(law: Distribution, x: Tensor, step: Step) -> bool:
    """Whether, in a direct step, `x` still has the gradient with which `law` gave it."""
    tracked = x.requires_grad or not torch.is_grad_enabled()
    drawn = (law is source and x is value for source, value in step.ledger.sampled)
    return step.ledger.direct and tracked and any(drawn)


def state_density(law: Distribution, x: Tensor, method: str, step: Step) -> Tensor:
    """The log density of the state `x` under what `method` returned."""
    if not has_density(law):
        raise TypeError(
            f"{method} returned a {type(law).__name__}, which has no log_prob, so the draws of a "
            f"proposal cannot be weighed. Leave that part to the model."
        )
    note_edges(law, step.ledger)
    return log_density(law, x)
