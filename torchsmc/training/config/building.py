"""Objects from plain configs, with errors that name the key and a limit on what may be built."""

import difflib
import functools
import inspect
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra.utils
import torch

# What a stored config may name without leave: parts of a layer, never a function with effects.
_FACTORY_PACKAGES = ("torchsmc.blocks.", "torchsmc.models.", "torchsmc.proposals.")
_OWN_PACKAGES = _FACTORY_PACKAGES + tuple(
    f"torchsmc.{name}." for name in ("core", "twists", "objectives", "training.datamodules.sources")
)
_TORCH_PACKAGES = ("torch.nn.modules.", "torch.optim.")
_RESERVED_KEYS = ("_target_", "_partial_", "_args_")


class ConfigError(ValueError):
    """A fault in what the user asked for, described in one line."""


def build(config: Any, key: str, *, allow: Collection[str] | None = None, **extra: Any) -> Any:
    """Call each ``_target_`` in ``config``, innermost first, with the other keys as arguments.

    Unlike Hydra's ``instantiate``, this reads no interpolations, so a stored config is only data.

    Args:
        config: Plain dicts, lists and scalars. ``{"_target_": None}`` gives None.
        key: Where ``config`` stands in the whole config, for error messages.
        allow: None if the config is the caller's own. For a stored config, the classes or
            modules that it may name besides the parts of torchsmc and ``torch.nn``.
        extra: More arguments for the outermost target, passed as they are.

    Example:
        >>> build({"_target_": "torch.nn.Linear", "in_features": 2, "out_features": 3}, "model")
        Linear(in_features=2, out_features=3, bias=True)
    """
    if isinstance(config, list):
        return [build(item, f"{key}.{i}", allow=allow) for i, item in enumerate(config)]
    if not isinstance(config, Mapping):
        return config
    if config.get("_target_", "") is None:
        return None
    arguments = {
        name: build(value, f"{key}.{name}", allow=allow)
        for name, value in config.items()
        if name not in _RESERVED_KEYS
    }
    if "_target_" not in config:
        return arguments
    target = locate(config["_target_"], key, allow=allow)
    positional = build(config.get("_args_", []), f"{key}._args_", allow=allow)
    check_arguments(target, arguments, key)
    if config.get("_partial_"):
        return functools.partial(target, *positional, **arguments, **extra)
    with explained(f"cannot build {key}"):
        return target(*positional, **arguments, **extra)


def locate(name: Any, key: str, *, allow: Collection[str] | None) -> Callable[..., Any]:
    """Import a target. A foreign name is refused before any of its code runs."""
    if not isinstance(name, str):
        raise ConfigError(f"{key}._target_ must be a dotted name, not {name!r}")
    allowed = allow is None or any(f"{name}.".startswith(f"{entry}.") for entry in allow)
    if not allowed and not name.startswith(("torchsmc.", "torch.nn.", "torch.optim.")):
        raise _refusal(name, key)
    try:
        target = hydra.utils.get_object(name)
    except (ImportError, ValueError) as error:
        cause = describe(error.__cause__ or error)
        raise ConfigError(f"{key}._target_: cannot import {name}: {cause}") from error
    if not allowed and not _is_part(target):
        raise _refusal(name, key)
    return target


def _is_part(target: Any) -> bool:
    # Go by where it is defined: a dotted name can reach anything that a module has imported.
    home = f"{getattr(target, '__module__', '')}."
    if inspect.isclass(target):
        return home.startswith(_OWN_PACKAGES + _TORCH_PACKAGES)
    is_factory = inspect.isfunction(target) or inspect.ismethod(target)
    return is_factory and home.startswith(_FACTORY_PACKAGES)


def _refusal(name: str, key: str) -> ConfigError:
    return ConfigError(
        f"the stored {key} is {name}, which is no part of torchsmc, and building it runs its "
        f"code. If you trust it, pass allow=[{name!r}] in Python, --allow {name} to a command, "
        f"or allow=[{name}] to train"
    )


def targets_in(config: Any) -> Iterator[str]:
    """Every ``_target_`` named anywhere in a plain config."""
    if isinstance(config, Mapping):
        if isinstance(config.get("_target_"), str):
            yield config["_target_"]
        config = list(config.values())
    if isinstance(config, list):
        for item in config:
            yield from targets_in(item)


def check_arguments(target: Callable[..., Any], names: Iterable[str], key: str) -> None:
    """Refuse a key that ``target`` has no parameter for."""
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):  # some built-ins have no signature
        return
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        check_keys(names, parameters, key)


def check_keys(names: Iterable[str], known: Collection[str], key: str) -> None:
    """Refuse the first name that is not known, and suggest the nearest that is."""
    prefix = f"{key}." if key else ""
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(str(name), list(known), n=1)
            choices = ", ".join(known) or "none"
            hint = f"did you mean {prefix}{near[0]}?" if near else f"the keys here are: {choices}"
            raise ConfigError(f"unknown key {prefix}{name}; {hint}")


def describe(error: BaseException) -> str:
    """An error on one line, with its place if it comes from the user's own code."""
    text = " ".join(str(error).split()) or type(error).__name__
    libraries = (
        Path(__file__).parents[2],
        Path(torch.__file__).parents[1],
        Path(inspect.__file__).parent,
    )
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.is_file() and not any(path.is_relative_to(root) for root in libraries):
            return f"{text} ({type(error).__name__} at {path.name}:{frame.lineno})"
    return text


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn any failure while setting up into a ``ConfigError`` that starts with ``what``."""
    try:
        yield
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"{what}: {describe(error)}") from error
