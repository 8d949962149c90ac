"""Keeps sweeps out of the tools that would capture one run of them as a fixed graph.

A sweep draws its seed on the host, and decides there when to resample and when to stop.
"""

import functools
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from torchsmc.core.base.private import active_transform

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_FROZEN = (
    " cannot capture a sweep: the graph would keep this one run's seed and its decisions to "
    "resample. Capture the networks around the layer or inside its model, and call the layer from "
    "Python. To store it, save its state_dict; to make it fast, call its compile()."
)
_NO_VMAP = (
    "torch.vmap cannot map a sweep over data, parameters or seeds. Put them on the sweep's own "
    "batch axis: data as [B, T, ...], and parameters as [B, 1, ...]. For torch.func.jacfwd and "
    "hessian, give randomness='same' to jacfwd."
)
_FROM_VMAP = re.compile(r"^vmap:|Tensor that doesn't have storage|[Bb]atching rule")


def uncaptured(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, at which `torch.compile` breaks its graph, and which the other tools may not."""

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if torch.jit.is_tracing():
            raise RuntimeError(f"torch.jit.trace{_FROZEN}")
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            # It is not refused beforehand, since mapping over tangents alone is sound.
            if active_transform() and _FROM_VMAP.search(str(error)):
                raise RuntimeError(_NO_VMAP) from error
            raise

    @functools.wraps(function)
    def enter(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if not torch.compiler.is_compiling():
            return run(*args, **kwargs)
        if torch.compiler.is_exporting():
            raise RuntimeError(f"torch.export{_FROZEN}")
        return torch.compiler.disable(run)(*args, **kwargs)  # It would unroll time.

    return enter
