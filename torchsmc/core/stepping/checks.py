"""Checks on what users' modules return, with errors that name the method."""

import math
import re
import warnings
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, PowerTransform, TransformedDistribution

from torchsmc.core.base.private import next_node_number
from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.distributions.chains import links
from torchsmc.core.distributions.laws import Law, random_parts
from torchsmc.core.distributions.parameters import any_last, invalid, violations
from torchsmc.core.distributions.sampling import hidden_faults
from torchsmc.core.distributions.support import bounded_support, unwrap
from torchsmc.core.interface.step import Step, fits


class NumericalError(ValueError):
    """A model, proposal or twist returned NaN, or a density of +inf.

    The message names the method, the step and the sequence.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class Broken(torchsmc.StateSpaceModel):
        ...     def initial(self): return Normal(0.0, 1.0)
        ...     def transition(self, x, step): return Normal(x, 1.0)
        ...     def emission(self, x, step): return Normal(x, -1.0)
        >>> try:
        ...     torchsmc.SMC(Broken(), num_particles=4)(torch.zeros(1, 3))
        ... except torchsmc.NumericalError as error:
        ...     print(str(error).partition(" Look")[0])
        Broken.emission gave NaN at step 0 of sequence 0.
    """


def check_law(law: Any, method: str, step: Step, shapes: Any = None, *, of_state: bool) -> Law:
    """Return what `method` gave, if its parts have these event `shapes`, as far as they are known.

    A part of the state may be a tensor or a number, which comes back as `[B, N, *]`.
    """
    if isinstance(law, Distribution) and not isinstance(shapes, dict):
        return check_distribution(law, method, step, shapes)
    if isinstance(shapes, dict) or (isinstance(law, dict) and shapes is not None):
        found, wanted = (sorted(v) if isinstance(v, dict) else "none" for v in (law, shapes))
        if found != wanted:
            what = "the state has" if of_state else "y has"
            raise ValueError(f"{method} returned the named parts {found}, but {what} {wanted}.")
    if isinstance(law, dict) and law:
        return {
            name: check_law(
                law[name], f"{method}[{name!r}]", step, shapes and shapes[name], of_state=of_state
            )
            for name in shapes or law
        }
    if of_state and isinstance(law, Tensor | int | float):
        return _point_mass(law, method, step, shapes)
    if not isinstance(law, Distribution) and (isinstance(law, tuple | list) or is_dataclass(law)):
        raise TypeError(
            f"{method} must return a torch.distributions.Distribution, not a {type(law).__name__}. "
            f"Give several parts as a dict."
        )
    return check_distribution(law, method, step, shapes)


def _point_mass(given: Tensor | float, method: str, step: Step, shape: torch.Size | None) -> Tensor:
    own_type = torch.bool if isinstance(given, bool) else step.dtype
    value = given if isinstance(given, Tensor) else step.t.new_full((), given, dtype=own_type)
    # Under half precision, counts are in float32 and must stay so.
    keeps_type = not value.is_floating_point() or value.dtype == step.noise.wide
    if not keeps_type and value.dtype == torch.float64:
        step.ledger.findings.draws_counts = True
    value = value.to(step.t.device, None if keeps_type else step.dtype)
    value = check_particles(value if value.dim() else value[None, None], method, step)
    if shape is not None and value.shape[2:] != shape:
        raise ValueError(
            f"{method} returned a tensor of shape {tuple(value.shape)}, but it must be "
            f"[B, N] + {tuple(shape)}, as at the step before."
        )
    return value


def check_distribution(
    distribution: Any, method: str, step: Step, event_shape: torch.Size | None = None
) -> Distribution:
    """Return `distribution` if its batch shape fits `[B, N]` and its event shape is as given."""
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"{method} must return a torch.distributions.Distribution, "
            f"not a {type(distribution).__name__}."
        )
    usual = distribution.batch_shape == step.shape and distribution.event_shape == event_shape
    if usual and not step.ledger.copies:
        return distribution
    batch, event = tuple(distribution.batch_shape), tuple(distribution.event_shape)
    if batch and not (len(batch) == 2 and fits(batch, step.shape)):
        raise ValueError(
            f"{method} returned batch_shape {batch} and event_shape {event}, but batch_shape must "
            f"be () or have two dimensions that broadcast to [B, N] = {step.shape}. Move the axes "
            f"of one state or observation into the event with Independent(distribution, n); give "
            f"parameters that differ between sequences the shape [B, 1, ...]."
        )
    if event_shape is not None and event != tuple(event_shape):
        raise ValueError(
            f"{method} returned event_shape {event} (batch_shape {batch}), but it must be "
            f"{tuple(event_shape)}, the shape of one state or observation. Wrap the distribution "
            f"in Independent(distribution, n), or reshape the data to [B, T, *event_shape]."
        )
    if step.ledger.copies:
        _warn_of_whole_parameters(distribution, method)
        _warn_of_mismatches(unwrap(distribution), method)
    return distribution


def check_per_particle(value: Any, method: str, step: Step) -> Tensor:
    """Return a log weight or log potential as `[B, N]`."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{method} must return a tensor [B, N], not a {type(value).__name__}.")
    if value.shape != step.shape:
        if value.dim() != 2 or not fits(tuple(value.shape), step.shape):
            raise ValueError(
                f"{method} returned shape {tuple(value.shape)}, but it must give one number for "
                f"each particle, [B, N] = {step.shape}. Sum over the axes of the state."
            )
        value = value.expand(step.shape)
    return audit(value, method, step)


def check_particles(particles: Tree, method: str, step: Step) -> Tree:
    """Return `particles` with every leaf expanded to `[B, N, *]`."""

    def expand(leaf: Tensor) -> Tensor:
        if leaf.shape[:2] == step.shape:
            return leaf
        if leaf.dim() < 2 or not fits(tuple(leaf.shape[:2]), step.shape):
            raise ValueError(
                f"{method} returned a tensor of shape {tuple(leaf.shape)}, but its first two "
                f"dimensions must broadcast to [B, N] = {step.shape}. Give a tensor that all "
                f"particles share the shape [1, 1, ...]."
            )
        return leaf.expand(*step.shape, *leaf.shape[2:])

    try:
        particles = tree_map(expand, particles)
    except TypeError as error:
        raise TypeError(f"{method}: {error}") from None
    if step.audited is not None:
        for leaf in leaves(particles):
            _report(leaf.isnan(), "NaN", method, step)
    return particles


def audit(log_value: Tensor, method: str, step: Step, law: Law = None) -> Tensor:
    """While the sweep looks for the source of a fault, raise if `log_value` is NaN or +inf.

    `law` is the distribution whose density that is.
    """
    if step.audited is not None:
        _report(log_value.isnan(), "NaN", method, step, law)
        _report(log_value == math.inf, "a log density of +inf", method, step, law)
    return log_value


def audit_parameters(law: Law, method: str, step: Step) -> Law:
    """The same, if a distribution that is about to be drawn from has invalid parameters."""
    for (part,) in () if step.audited is None else random_parts(law):
        if (flags := invalid(part)) is not None:
            _report(flags, "NaN", method, step, part)
    return law


def audit_draws(method: str, step: Step) -> None:
    """The same for the draws that `step.sample` has made since the last such look."""
    if step.audited is None:
        return
    while step.ledger.sampled:
        law, value = step.ledger.sampled.pop(0)
        for flags in hidden_faults(law), value.isnan():
            if flags is not None:
                _report(flags, "NaN", method, step, law)


def note_place(place: str, step: Step) -> None:
    """In an audit, note that the autograd nodes from here on are made by `place`."""
    if step.audited is not None:
        where = f"{place} at step {int(step.t)}"
        step.ledger.findings.places.append((next_node_number(), where))


def _report(flags: Tensor, what: str, method: str, step: Step, law: Law = None) -> None:
    faulty = _that_count(flags, step)
    if not faulty.any():
        return
    advice = "Look for NaN parameters, a scale or rate that is not positive, or an overflow."
    for strict in False, True:
        named = [
            f"{name}, which is NaN or lies outside {_in_words(allowed)}"
            for (part,) in random_parts(law)
            for name, allowed, wrong in violations(part, strict=strict)
            if (_that_count(wrong, step) & faulty).any()
        ]
        if named:
            advice = f"Look at {', and at '.join(named)}."
            break
    sequence = int(faulty.nonzero()[0, 0])
    raise NumericalError(
        f"{method} gave {what} at step {int(step.t)} of sequence {sequence}. {advice}"
    )


def _in_words(allowed: Any) -> str:
    return re.sub(r"tensor\(.*\)", "…)", str(allowed), flags=re.DOTALL)


def _that_count(flags: Tensor, step: Step) -> Tensor:
    """`[B, N]`: the flags of the particles that have weight, in the audited sequences."""
    flags = torch.atleast_2d(flags).to(step.t.device)
    flags = any_last(flags, flags.dim() - 2) & step.audited[:, None]
    if step.weightless is None:
        return flags
    copies = max(flags.shape[1] // step.weightless.shape[1], 1)  # Trial particles come in turns.
    fits = flags.shape[1] in (1, copies * step.weightless.shape[1])
    return flags & ~step.weightless.repeat(1, copies) if fits else flags


def _warn_of_whole_parameters(distribution: Distribution, method: str) -> None:
    """Torch gives a Python number the dtype of the tensor beside it, so 0.6 becomes 0."""
    law = unwrap(distribution)
    given = [value for value in vars(law).values() if isinstance(value, Tensor)]
    if len({id(value) for value in given}) < 2 or any(t.is_floating_point() for t in given):
        return
    if any(t.dim() == 0 or not any(t.stride()) for t in given):
        warnings.warn(
            f"{method} built a {type(law).__name__} from an integer tensor, so torch has cut any "
            f"number beside it to a whole one. Convert that tensor with .to(step.dtype).",
            stacklevel=1,
        )


def _warn_of_mismatches(law: Any, method: str) -> None:
    """Of distributions whose draws and density, as torch has them, are not of one law."""
    own = [vars(kind) for kind in type(law).__mro__ if not kind.__module__.startswith("torch.")]
    own = [members for members in own if "sample" in members or "rsample" in members]
    if law.has_rsample and own and not any("rsample" in members for members in own):
        warnings.warn(
            f"{method} returned a {type(law).__name__}, which overrides sample. The layer draws "
            f"with rsample, so override that too, or set has_rsample = False.",
            stacklevel=1,
        )
    if type(law) is TransformedDistribution and bounded_support(law.base_dist) is None:
        first = next(links(law), None)
        if type(first) is PowerTransform:
            warnings.warn(
                f"{method} applies a PowerTransform to values that may be negative. Its density "
                f"counts only the positive ones.",
                stacklevel=1,
            )
