"""The methods that a model may define: `initial(step)`, `encode` and `log_potential`.

No base class has the last two, and each is known by its signature as well as its name. So a model
may still use these names for a helper or a submodule of its own.
"""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

from torch.overrides import TorchFunctionMode

from torchsmc.core.base.tree import Tree
from torchsmc.core.stepping.calls import context_of

_ALONG_TIME = re.compile(r"lstm|gru|rnn_\w+|conv1d|\w*cum\w+|diff|roll|flip|unfold|\w*attention\w*")


def takes_step(initial: Callable[..., Any]) -> bool:
    """Whether a model's `initial` wants the step."""
    required, names = _positional(initial)
    return required > 0 or names[:1] == ("step",)


def potential_of(model: Any) -> Callable[..., Any] | None:
    """The model's `log_potential` as a function of (x, memory, step), if it has one."""
    if (method := _method(model, "log_potential")) is None:
        return None
    required, names = _positional(method)
    if required == 3 and names[2] == "step":
        if getattr(model.update, "keeps_state", False):
            raise TypeError(
                f"{type(model).__name__}.log_potential must take (x, step) in a Markov model. "
                f"Subclass SequenceModel to score the past too."
            )
        return method
    is_hook = required == 2 or (required < 2 and names[1:2] == ("step",))
    return (lambda x, memory, step: method(x, step)) if is_hook else None


def model_context(model: Any, batch: Any, *, continuing: bool = False) -> Tree:
    """What the model's `encode` makes of the batch, if it has one."""
    method = _method(model, "encode")
    required, names = (0, ()) if method is None else _positional(method)
    if required > 1 or not names:
        return None
    try:
        with _WarnsOfMemory(model) if continuing else contextlib.nullcontext():
            return context_of(model, batch)
    except (AttributeError, TypeError, ValueError):
        if names[0] == "batch":
            raise
        return None  # It is a helper that wants a tensor.


class _WarnsOfMemory(TorchFunctionMode):
    """Warns when `encode`, which is handed only the new steps of a run, seems to want the old."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self._name = type(model).__name__

    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if _ALONG_TIME.fullmatch(name := getattr(function, "__name__", "")):
            warnings.warn(
                f"{self._name}.encode calls {name}, and sees only the steps of this call. If that "
                f"runs along time, continuing from a state differs from one pass: carry it in the "
                f"model's memory, or outside the layer as inputs.",
                stacklevel=1,
            )
        return function(*args, **(kwargs or {}))


def _method(model: Any, name: str) -> Any:
    # A failed lookup on a module is slow, and a submodule is no method.
    found = hasattr(type(model), name) or name in vars(model)
    method = getattr(model, name, None) if found else None
    return method if callable(method) else None


def _positional(method: Callable[..., Any]) -> tuple[int, tuple[str, ...]]:
    """How many positional arguments it must get, and the names of all that it takes."""
    return _of_function(getattr(method, "__func__", method), inspect.ismethod(method))


@functools.lru_cache(256)
def _of_function(function: Callable[..., Any], is_bound: bool) -> tuple[int, tuple[str, ...]]:
    parameters = list(inspect.signature(function).parameters.values())[is_bound:]
    own = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in own), tuple(p.name for p in own)
