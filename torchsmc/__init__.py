"""Sequential Monte Carlo as a PyTorch layer.

Write a model as a `StateSpaceModel` or a `SequenceModel`, wrap it in `SMC`, and call that on a
batch of sequences to get a differentiable log Ẑ. Subpackages load when they are first used.
"""

import importlib
import os
from collections.abc import Iterable
from typing import Any

from torchsmc import moved
from torchsmc.core.filtering.layer import SMC
from torchsmc.core.filtering.model import SequenceModel, StateSpaceModel
from torchsmc.core.filtering.model_calls import Particles
from torchsmc.core.filtering.parts import Proposal, Twist
from torchsmc.core.interface.batch import Batch
from torchsmc.core.interface.resampling import Resampler
from torchsmc.core.interface.result import History, Result
from torchsmc.core.interface.state import State
from torchsmc.core.interface.step import Step
from torchsmc.core.interface.targets import FeynmanKac
from torchsmc.core.stepping.checks import NumericalError
from torchsmc.core.sweeping.sweep import sweep

__all__ = [
    "SMC",
    "Batch",
    "FeynmanKac",
    "History",
    "NumericalError",
    "Proposal",
    "Resampler",
    "Result",
    "SequenceModel",
    "State",
    "StateSpaceModel",
    "Step",
    "Twist",
    "load",
    "sweep",
]

_SUBPACKAGES = (
    "data",
    "gradients",
    "inference",
    "models",
    "objectives",
    "plots",
    "proposals",
    "training",
    "twists",
)

moved.keep_released_name(State, "torchsmc.core.result")
moved.keep_released_name(Particles, "torchsmc.core.model_calls")


def load(path: str | os.PathLike[str], *, allow: Iterable[str] = ()) -> SMC:
    """The trained layer of a run folder (its best checkpoint) or of a checkpoint file.

    The layer is in evaluation mode, and takes data as the run's declared transform leaves it, such
    as log returns. A checkpoint may build only this library's classes; name your own in `allow`.

    Example:
        >>> smc = torchsmc.load("runs/first", allow=["my_models.Volatility"])  # doctest: +SKIP
    """
    return __getattr__("training").open_run(path, allow=allow).layer()


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
