"""Which generator the calling thread draws from: torch's global one, or the caller's own."""

import contextlib
import inspect
import pickle
import random
import re
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from torchsmc.core.base import private

# The functions of torch that may draw. The operators inside them are then looked at one by one.
_MAY_DRAW = re.compile(
    r"rand|normal|bernoulli|poisson|binomial|multinomial|dropout|uniform|exponential|cauchy"
    r"|geometric|standard_gamma|dirichlet|gumbel|rrelu|lstm$|gru$|rnn_\w{4}$|attention|fractional"
)
_LENDING = threading.Lock()


class _Thread(threading.local):
    generator: torch.Generator | None = None


_thread = _Thread()


def own_generator() -> torch.Generator | None:
    """The generator of the `drawing_from` that this thread is in, if any."""
    return _thread.generator


@contextlib.contextmanager
def drawing_from(
    generator: torch.Generator | None, device: torch.device | None = None
) -> Iterator[None]:
    """Within it, sweeps on `device` take all their random numbers from `generator`, if given."""
    if generator is not None:
        if not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator, not a {type(generator).__name__}."
            )
        if device is not None and generator.device.type != device.type:
            generator = torch.Generator(device).manual_seed(_seed_from(generator))
    before = _thread.generator
    _thread.generator = generator or before
    try:
        yield
    finally:
        _thread.generator = before


@contextlib.contextmanager
def without_generator() -> Iterator[None]:
    """Suspend `drawing_from`, for work that must leave the caller's generator as it is."""
    before, _thread.generator = _thread.generator, None
    try:
        yield
    finally:
        _thread.generator = before


def new_seed() -> int:
    """A seed from the thread's generator."""
    return _seed_from(_thread.generator)


def redirected(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function of torch's, with any draws that it makes from the thread's generator."""
    generator = _thread.generator
    if generator is None or not _may_draw(getattr(function, "__name__", "")):
        return function(*args, **kwargs)
    with private.intercept_operations(partial(draw_with, generator)):
        return function(*args, **kwargs)


def random_state_restorer(device: torch.device) -> Callable[[], None]:
    """A function that winds the thread's generators back to where they are now."""
    if (generator := _thread.generator) is not None:
        return partial(generator.set_state, generator.get_state())  # type: ignore[return-value]
    return _global_restorer(device)


def foreign_random_states(model: Any) -> list[bytes]:
    """Those of the NumPy and Python generators that its modules, classes and their files name."""
    modules = [*inspect.unwrap(model).modules()]
    homes = [*modules, *(kind for module in modules for kind in type(module).__mro__)]
    homes += [sys.modules.get(type(module).__module__) for module in modules]
    named = [value for home in homes for value in [*getattr(home, "__dict__", {}).values()]]
    kinds = np.random.Generator, np.random.RandomState, random.Random
    found = [pickle.dumps(value) for value in named if type(value) in kinds]
    return [*found, pickle.dumps((np.random.get_state(), random.getstate()))]


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed torch's global generators for the host and for `device`, and no others."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


def _global_restorer(device: torch.device) -> Callable[[], None]:
    host = torch.get_rng_state()
    backend = None if device.type == "cpu" else torch.get_device_module(device)
    accelerator = None if backend is None else backend.get_rng_state(device)

    def rewind() -> None:
        torch.set_rng_state(host)
        if backend is not None:
            backend.set_rng_state(accelerator, device)

    return rewind


def _seed_from(generator: torch.Generator | None) -> int:
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device).item())


@cache
def _may_draw(name: str) -> bool:
    return _MAY_DRAW.search(name) is not None


def draw_with(
    generator: torch.Generator | None, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call an ATen operator, on `generator` if it would draw from the global one."""
    has_own = any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values()))
    if generator is None or has_own or torch.Tag.nondeterministic_seeded not in operator.tags:
        return operator(*args, **kwargs)
    if (taking := private.with_generator(operator)) is not None:
        return taking(*args, **kwargs | {"generator": generator})
    with _LENDING:  # Fused dropout and attention take no generator.
        rewind = _global_restorer(generator.device)
        seed_generators(_seed_from(generator), generator.device)
        try:
            return operator(*args, **kwargs)
        finally:
            rewind()
