"""Checks on what users' modules return, with errors that name the method."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.base.noise import fresh_noise
from torchsmc.core.base.private import argument_checks_enabled
from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.sampling import draw
from torchsmc.core.distributions.support import invalid_parameters
from torchsmc.core.interface.step import Step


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


def check_distribution(
    distribution: Any, method: str, step: Step, event_shape: torch.Size | None = None
) -> Distribution:
    """Return `distribution` if its batch shape fits `[B, N]` and its event shape is as given."""
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"{method} must return a torch.distributions.Distribution, "
            f"not a {type(distribution).__name__}."
        )
    batch, event = tuple(distribution.batch_shape), tuple(distribution.event_shape)
    if batch and not (len(batch) == 2 and _broadcasts(batch, step.shape)):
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
    if step.audited is not None:
        _audit_distribution(distribution, method, step)
    return distribution


def check_per_particle(value: Any, method: str, step: Step) -> Tensor:
    """Return a log weight or log potential as `[B, N]`."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{method} must return a tensor [B, N], not a {type(value).__name__}.")
    if value.shape != step.shape:
        if value.dim() != 2 or not _broadcasts(tuple(value.shape), step.shape):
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
        if leaf.dim() < 2 or not _broadcasts(tuple(leaf.shape[:2]), step.shape):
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


def audit(log_value: Tensor, method: str, step: Step) -> Tensor:
    """While the sweep looks for the source of a fault, raise if `log_value` is NaN or +inf."""
    if step.audited is not None:
        _report(log_value.isnan(), "NaN", method, step)
        _report(log_value == math.inf, "a log density of +inf", method, step)
    return log_value


def _audit_distribution(distribution: Distribution, method: str, step: Step) -> None:
    invalid = invalid_parameters(distribution)
    if invalid is not None:
        _report(invalid.isnan(), "NaN or out-of-range parameters", method, step)
    with torch.random.fork_rng():
        sample = draw(distribution, step.shape, fresh_noise(step.dtype, step.t.device))
    _report(sample.isnan(), "NaN", method, step)
    _report(log_density(distribution, sample).isnan(), "NaN", method, step)


def _report(faulty: Tensor, what: str, method: str, step: Step) -> None:
    assert step.audited is not None
    faulty = torch.atleast_2d(faulty).flatten(1).any(1).to(step.audited.device) & step.audited
    if faulty.any():
        raise NumericalError(
            f"{method} gave {what} at step {int(step.t)} of sequence {int(faulty.nonzero()[0])}. "
            f"Look for NaN parameters, a scale or rate that is not positive, or an overflow."
        )


def _broadcasts(shape: tuple[int, ...], target: tuple[int, int]) -> bool:
    return shape[0] in (1, target[0]) and shape[1] in (1, target[1])


class _Settings:
    """The global settings that the outermost running sweep, in any thread, will restore."""

    lock = threading.Lock()
    users = 0
    validated = True


@contextlib.contextmanager
def step_settings(dtype: torch.dtype) -> Iterator[None]:
    """Run users' methods without torch's argument checks, and with Python numbers in `dtype`.

    Those checks branch on values and raise for a whole batch. And `Normal(0.0, 0.3)` would round
    its scale to float32 under float64 data.
    """
    default = torch.get_default_dtype()
    follows_data = dtype != default and dtype in (torch.float32, torch.float64)
    with _Settings.lock:
        if not _Settings.users:
            _Settings.validated = argument_checks_enabled()
        _Settings.users += 1
        Distribution.set_default_validate_args(False)
    if follows_data:
        torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        if follows_data:
            torch.set_default_dtype(default)
        with _Settings.lock:
            _Settings.users -= 1
            if not _Settings.users:
                Distribution.set_default_validate_args(_Settings.validated)
