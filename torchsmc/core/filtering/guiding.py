"""How the draws of a proposal are weighed against the model's own law, part by part.

Entries to which a Gaussian prior gives no noise are pinned to their values, wherever the proposal
put them, and count in neither density.
"""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Multinomial, VonMises

from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import (
    has_density,
    into_support,
    is_entrywise,
    log_density,
)
from torchsmc.core.distributions.fused import normal_log_ratio
from torchsmc.core.distributions.laws import Joint, Law, by_name, map_parts, random_parts
from torchsmc.core.distributions.noiseless import (
    free_density,
    has_free_density,
    is_normal,
    noiseless,
    normal_ratio,
    pinned,
    spare_density,
)
from torchsmc.core.distributions.parameters import any_last
from torchsmc.core.distributions.support import holds_angles, unwrap
from torchsmc.core.interface.step import Step, note_edges
from torchsmc.core.stepping.checks import audit, check_distribution


def completed(proposal: Any, prior: Law, method: str, step: Step) -> Law:
    """The checked proposal, with the prior's own for its point masses and the parts left out."""
    if isinstance(prior, Tensor) or proposal is prior:
        return prior
    if isinstance(proposal, Joint):  # It may hold copies of the prior's parts.
        parts = map_parts(
            lambda p, own: p if isinstance(p, torch.Size) else own, proposal.parts, prior
        )
        return Joint(proposal.vector, parts)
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
    ratios: list[Tensor] = []

    def weigh(own: Any, guide: Any, value: Tensor) -> Tensor:
        if guide is own:
            return value
        if (
            _is_own_draw(guide, value, step)
            and (fused := normal_log_ratio(own, guide, value)) is not None
        ):
            ratios.append(fused)
            return value
        alone = isinstance(guide, Distribution)
        if alone and is_normal(own) and is_normal(guide):
            if step.audited is not None:
                audit(own_density(own, value), methods[0], step, own)
            value, log_ratio = normal_ratio(own, guide, value)
            ratios.append(audit(log_ratio, methods[1], step, guide))
            return value
        _require_density(own, methods[0], step)
        fixed = noiseless(own)
        if fixed is not None and step.ledger.direct and not fixed.any():
            fixed = None
        log_ratio = audit(free_density(own, value, fixed), methods[0], step, own)
        if alone:
            _require_density(guide, methods[1], step)
            log_ratio = log_ratio - _guide_density(own, guide, value, fixed)
            audit(log_ratio, methods[1], step, guide)
        value, stray = _on_own_range(own, guide, value)
        ratios.append(log_ratio if stray is None else log_ratio.masked_fill(stray, -math.inf))
        # A state that the prior rules out has no weight, and the model is spared from seeing it.
        return into_support(own, value) if fixed is None else pinned(own, value)

    is_joint = isinstance(proposal, Joint)
    seen = map_parts(weigh, prior, proposal.parts if is_joint else proposal, x)
    if is_joint:
        ratios.append(audit(-_joint_density(prior, proposal, x), methods[1], step))
    return seen, _total(ratios, step)


def _on_own_range(own: Distribution, guide: Any, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """`x` as `own` would draw it, and where it has a density there that no draw of `own` has."""
    base: Any = unwrap(own)
    if isinstance(base, Multinomial):
        stray = x.sum(-1) != base.total_count
        return x, any_last(stray, stray.dim() - 2)
    base = unwrap(getattr(base, "component_distribution", base))
    if not isinstance(base, VonMises) or (isinstance(guide, Distribution) and holds_angles(guide)):
        return x, None
    # The density repeats along the line, and only the turn around the guide's centre counts.
    centre: Any = 0
    with contextlib.suppress(NotImplementedError, AttributeError):
        centre = guide.mean.detach().nan_to_num(0, 0, 0)
    stray = (x - centre).abs() > math.pi
    return (x + math.pi) % (2 * math.pi) - math.pi, any_last(stray, stray.dim() - 2)


def _is_own_draw(law: Distribution, x: Tensor, step: Step) -> bool:
    """Whether, in a direct step, `x` still has the gradient with which `law` gave it."""
    tracked = x.requires_grad or not torch.is_grad_enabled()
    drawn = (law is source and x is value for source, value in step.ledger.sampled)
    return step.ledger.direct and tracked and any(drawn)


def proposal_density(prior: Law, proposal: Law, x: Tree, step: Step) -> Tensor:
    """log q of the draws `x` as `weighed` counts it, with the parts that are left to the model."""
    is_joint = isinstance(proposal, Joint)
    terms = [
        _guide_density(own, guide, value, noiseless(own))
        for guide, own, value in random_parts(proposal.parts if is_joint else proposal, prior, x)
    ]
    return _total([*terms, _joint_density(prior, proposal, x)] if is_joint else terms, step)


def own_density(law: Distribution, x: Tensor) -> Tensor:
    """The log density of the entries of `x` to which `law` gives noise."""
    return free_density(law, x, noiseless(law))


def _guide_density(
    own: Distribution, guide: Distribution, x: Tensor, fixed: Tensor | None
) -> Tensor:
    if fixed is None or has_free_density(guide):
        return free_density(guide, x, fixed)
    if is_entrywise(guide):
        return log_density(guide, x, ~fixed.to(x.device).expand(x.shape))
    return log_density(guide, x) - spare_density(own, x)


def _joint_density(prior: Law, joint: Joint, x: Tree) -> Tensor:
    if not has_free_density(joint.vector):
        rows = [row[1:] for row in by_name(joint.parts, prior, x) if isinstance(row[0], torch.Size)]
        return log_density(joint.vector, joint.pack(x)) - sum(spare_density(*row) for row in rows)

    def fixed(part: Any, own: Any, value: Tensor) -> Tensor:
        found = noiseless(own) if isinstance(part, torch.Size) else None
        none = torch.zeros_like(value, dtype=torch.bool)
        return none if found is None else none | found

    entries = joint.pack(map_parts(fixed, joint.parts, prior, x))
    return free_density(joint.vector, joint.pack(x), entries)


def _total(terms: list[Tensor], step: Step) -> Tensor:
    return sum(terms[1:], terms[0]) if terms else step.t.new_zeros((), dtype=step.dtype)


def _require_density(law: Distribution, method: str, step: Step) -> None:
    if not has_density(law):
        raise TypeError(
            f"{method} returned a {type(law).__name__}, which has no log_prob, so the draws of a "
            f"proposal cannot be weighed. Leave that part to the model."
        )
    note_edges(law, step.ledger)
