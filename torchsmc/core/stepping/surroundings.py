"""What users' methods run under. All of it holds for the calling thread alone."""

import contextlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import broadcast_all
from torch.overrides import TorchFunctionMode

from torchsmc.core.base import private
from torchsmc.core.base.generators import own_generator, redirected

_CPU = torch.device("cpu")
_FLOAT_FACTORIES = {torch.zeros, torch.ones, torch.empty, torch.eye, torch.rand, torch.randn}
_FLOAT_FACTORIES |= {torch.normal, torch.fft.fftfreq, torch.fft.rfftfreq, torch.hann_window}
_FACTORIES = _FLOAT_FACTORIES - {torch.normal} | {
    *(torch.tensor, torch.as_tensor, torch.full, torch.arange, torch.linspace, torch.logspace),
    *(torch.scalar_tensor, torch.randint, torch.randperm, torch.tril_indices, torch.triu_indices),
}
_CASTS = re.compile(r"float|to|type|type_as|view|new_\w+|\w+_like|__get__|__getitem__")
_NEEDS_ONE_TYPE = re.compile(
    r"(bi)?linear|(__r?)?matmul(__)?|(add)?m[mv]|b(addb)?mm|v?dot|inner|einsum|tensordot|conv\w+"
    r"|(lstm|gru|rnn_tanh|rnn_relu)(_cell)?|\w+_norm|linalg_(solve\w*|lstsq|cross|vecdot)|cross"
    r"|cholesky_solve|lerp|cdist|prelu|grid_sample|scatter(_add)?|index_(add|copy|put)|\w*attention\w*"
)


class _Checks(threading.local):
    wanted: bool | None = None


class _PerThread:
    """Stands in for torch's flag while any sweep runs. Other threads see the flag as it was."""

    lock, users, thread = threading.Lock(), 0, _Checks()

    def __init__(self, usual: bool) -> None:
        self.usual = usual

    def __get__(self, *_: object) -> bool:
        wanted = self.thread.wanted
        return self.usual if wanted is None else wanted


@contextlib.contextmanager
def argument_checks(wanted: bool) -> Iterator[None]:
    """Turn torch's checks of distributions on or off. They raise for a whole batch at once."""
    with _PerThread.lock:
        _PerThread.users += 1
        if not isinstance(flag := private.validation_flag(), _PerThread):
            private.set_validation_flag(_PerThread(flag))
    before, _PerThread.thread.wanted = _PerThread.thread.wanted, wanted
    try:
        yield
    finally:
        _PerThread.thread.wanted = before
        with _PerThread.lock:
            _PerThread.users -= 1
            if not _PerThread.users and isinstance(flag := private.validation_flag(), _PerThread):
                private.set_validation_flag(flag.usual)


def following(
    dtype: torch.dtype, device: torch.device | None = None, *, mixed: bool = False
) -> contextlib.AbstractContextManager[Any]:
    """Within it, tensors made from Python numbers follow the data. Usually that costs nothing.

    `mixed` says that some inputs are wider than `dtype`.
    """
    default = torch.get_default_dtype()
    other_type = dtype != default and dtype in (torch.float32, torch.float64)
    if other_type or mixed or device not in (None, _CPU) or own_generator() is not None:
        return _Following(dtype, default if other_type else None, device)
    return contextlib.nullcontext()


@contextlib.contextmanager
def step_settings(dtype: torch.dtype, device: torch.device | None = None) -> Iterator[None]:
    """For calls to users' methods outside the loop."""
    with argument_checks(False), following(dtype, device, mixed=True):
        yield


class _Following(TorchFunctionMode):
    """Does what setting torch's default dtype and device would, which are shared by all threads.

    Without it `Normal(0.0, 0.3)` would round its scale to float32 under float64 data. Where a
    matrix product or a network is handed several floating types, it gets that of the particles. And
    what would come from the global generator comes from the caller's own, if there is one.
    """

    def __init__(
        self, dtype: torch.dtype, unwanted: torch.dtype | None, device: torch.device | None
    ) -> None:
        super().__init__()
        self._dtype, self._unwanted = dtype, unwanted
        self._device = None if device == _CPU else device

    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _FACTORIES or (function is torch.normal and not [*_floats((args, kwargs))]):
            return self._make(function, args, dict(kwargs))
        name = getattr(function, "__name__", "")
        if _matches(_NEEDS_ONE_TYPE, name) and len({t.dtype for t in _floats((args, kwargs))}) > 1:
            args, kwargs = _converted((args, kwargs), Tensor.is_floating_point, self._dtype)
        result = redirected(function, *args, **kwargs)
        if type(result) is not Tensor or result.dtype is not self._unwanted:
            return result
        if (
            _matches(_CASTS, name)
            or "dtype" in kwargs
            or any(True for _ in _floats((args, kwargs)))
        ):
            return result
        # Whole numbers have been promoted to the default type, as in `0.3 * step.t`.
        if name == "where":
            condition, *options = args if function is torch.where else (args[1], *args[::2])
            made = (torch.as_tensor(x, dtype=self._dtype, device=result.device) for x in options)
            return torch.where(condition, *made) if len(options) == 2 else result
        return function(*_converted(args, lambda _: True, self._dtype), **kwargs)

    def _make(self, factory: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        source, make = args[0] if args else None, partial(redirected, factory)
        if self._device and kwargs.get("device") is None and not isinstance(source, Tensor):
            kwargs["device"] = self._device
        if self._unwanted is None or hasattr(source, "dtype"):
            return make(*args, **kwargs)
        if (kwargs.get("dtype") is None and factory in _FLOAT_FACTORIES) or (
            kwargs.get("dtype") is self._unwanted and _is_parameter_from_numbers()
        ):
            kwargs["dtype"] = self._dtype
        result = make(*args, **kwargs)
        if result.dtype is self._unwanted and kwargs.get("dtype") is None:
            return make(*args, **kwargs | {"dtype": self._dtype})
        return result


def _is_parameter_from_numbers() -> bool:
    """Whether a distribution is making a tensor of a number, for which it names the default."""
    frame: Any = sys._getframe(1)  # noqa: SLF001
    while frame.f_code.co_name in ("_make", "__torch_function__", "<listcomp>"):
        frame = frame.f_back
    return frame.f_code is broadcast_all.__code__ and "device" not in frame.f_locals["options"]


@cache
def _matches(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.fullmatch(name) is not None


def _floats(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        yield value
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _floats(item)


def _converted(value: Any, chosen: Callable[[Tensor], bool], dtype: torch.dtype) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype) if chosen(value) else value
    if type(value) in (tuple, list):
        return type(value)(_converted(item, chosen, dtype) for item in value)
    if type(value) is dict:
        return {key: _converted(item, chosen, dtype) for key, item in value.items()}
    return value
