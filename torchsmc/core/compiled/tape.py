"""A list of native calls on buffers that never move, which `driver.cpp` plays.

This does for the CPU what a CUDA graph does: one recorded step replays with no allocation, no
dispatch and no Python.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.tracing.errors import StepFailed

_Word = ctypes.c_int64
_Callback = ctypes.CFUNCTYPE(_Word, ctypes.c_void_p, _Word)
_REAL = torch.float32, torch.float64
_LARGEST_NATIVE_SIDE = 512  # BLAS is faster once two of a product's three sides are longer
_THREADED_PRODUCTS_FROM = 2**19
_THREADED_COPIES_FROM = 2**16


class Tape:
    """Calls are added in order. The tape keeps alive every tensor that they point to."""

    def __init__(self, driver: ctypes.CDLL, threads: int = 1) -> None:
        self.driver = driver
        self.threads = threads
        self._play = driver.play
        self._play.argtypes, self._play.restype = [ctypes.c_void_p, *[_Word] * 3], ctypes.c_bool
        self.words: Any = []
        self._alive: list[Any] = []
        self._errors: list[BaseException] = []

    def call(self, function: Any, *arguments: Tensor | int) -> int:
        """Add a call of a native function, or one by name. Returns its first word's place."""
        function = getattr(self.driver, function) if isinstance(function, str) else function
        self._alive += [function, *arguments]
        words = [a.data_ptr() if isinstance(a, Tensor) else int(a) for a in arguments]
        self.words += [_address(function), len(words), *words]
        return len(self.words) - len(words)

    def call_python(self, function: Callable[[], Any]) -> None:
        """Add a call back into Python, for an operation that has no native form."""
        self.call(self._callback(function))

    def call_side_by_side(self, functions: Sequence[Callable[[], Any]]) -> None:
        """Add calls back into Python on the kernels' own threads, which others would crowd."""
        callbacks = [self._callback(function) for function in functions]
        self._alive += callbacks
        self.call("side_by_side", len(callbacks), *map(_address, callbacks))

    def _callback(self, function: Callable[[], Any]) -> Any:
        errors = self._errors

        def guarded(words: Any, step: int) -> int:
            try:
                function()
            except BaseException as error:  # It cannot cross the native frames.
                errors.append(error)
                return -1
            return 0

        return _Callback(guarded)

    def copy(self, target: Tensor, source: Tensor) -> None:
        """target ← source."""
        if target.is_contiguous() and source.is_contiguous() and _alike(target, source):
            self.copy_bytes(target, source, target.nbytes)
        else:
            self.call_python(lambda: target.copy_(source))

    def copy_bytes(self, target: Tensor | int, source: Tensor | int, size: int) -> int:
        """Returns the place of the words: target, its bytes a step, source, its bytes a step."""
        threads = self.threads if size >= _THREADED_COPIES_FROM else 1
        return self.call("copy_bytes", target, 0, source, 0, size, threads)

    def accumulate(self, total: Tensor, term: Tensor) -> None:
        """total ← total + term, both contiguous."""
        if total.dtype in _REAL:
            self.call(_typed("accumulate", total), total, term, total.numel())
        else:
            self.call_python(lambda: total.add_(term))

    def running_sum(self, result: Tensor, values: Tensor, dim: int) -> bool:
        """result ← values.cumsum(dim), if that has a native form."""
        plain = _alike(result, values) and values.is_contiguous() and result.is_contiguous()
        if (
            not plain
            or dim not in (-1, values.dim() - 1)
            or values.dtype not in (*_REAL, torch.long)
        ):
            return False
        columns = values.shape[-1]
        self.call(_typed("running_sum", values), result, values, values.numel() // columns, columns)
        return True

    def product(self, result: Tensor, left: Tensor, right: Tensor, bias: Tensor | None) -> bool:
        """result ← bias + left @ right, if that has a native form."""
        (rows, columns), depth = result.shape, left.shape[1]
        bias = None if bias is None else bias.expand(rows, columns)
        by_rows = columns == 1 or all(m.stride(1) == 1 for m in (right, bias) if m is not None)
        small = depth > 0 and sorted((rows, columns, depth))[1] <= _LARGEST_NATIVE_SIDE
        if not (result.dtype in _REAL and result.is_contiguous() and by_rows and small):
            return False
        threads = self.threads if rows * columns * depth >= _THREADED_PRODUCTS_FROM else 1
        self.call(
            _typed("product", result),
            *(result, left, right, 0 if bias is None else bias, rows, columns, depth),
            *(*left.stride(), right.stride(0), 0 if bias is None else bias.stride(0), threads),
        )
        return True

    def play(self, count: int = 1, *, reverse: bool = False) -> None:
        """Make the calls `count` times. No call can be added after this."""
        if isinstance(self.words, list):
            self.words = (_Word * len(self.words))(*self.words)
        if not self._play(self.words, len(self.words), count, reverse):
            error = self._errors.pop() if self._errors else None
            if error is not None and not isinstance(error, Exception):
                raise error
            raise StepFailed from error


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _typed(name: str, tensor: Tensor) -> str:
    return f"{name}_{str(tensor.dtype).removeprefix('torch.')}"


def _alike(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and first.dtype == second.dtype
