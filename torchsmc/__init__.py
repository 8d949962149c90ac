"""Sequential Monte Carlo as a PyTorch layer.

Write a model as a `StateSpaceModel` or a `SequenceModel`, wrap it in `SMC`, and call that on a
batch of sequences to get a differentiable log Ẑ. Subpackages load when they are first used.
"""

import importlib
import os
from collections.abc import Iterable
from typing import Any

from torchsmc.core.batch import Batch
from torchsmc.core.checks import NumericalError
from torchsmc.core.layer import SMC
from torchsmc.core.model import SequenceModel, StateSpaceModel
from torchsmc.core.parts import Proposal, Twist
from torchsmc.core.resampling import Resampler
from torchsmc.core.result import History, Result, State
from torchsmc.core.step import Step
from torchsmc.core.sweep import sweep
from torchsmc.core.targets import FeynmanKac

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


def load(path: str | os.PathLike[str], *, allow: Iterable[str] = ()) -> SMC:
    """The trained layer of a run folder (its best checkpoint) or of a checkpoint file.

    The layer is in evaluation mode, and takes data as the run's declared transform leaves it, such
    as log returns. A checkpoint may build only this library's classes; name your own in `allow`.

    Example:
        >>> smc = torchsmc.load("runs/first", allow=["my_models.Volatility"])  # doctest: +SKIP
    """
    from torchsmc.training import checkpoints

    return checkpoints.load(path, allow=allow)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
