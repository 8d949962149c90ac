"""Training from configs, stored runs, and diagnostics for any LightningModule."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsmc.training.checkpoints import Run, open_run
    from torchsmc.training.diagnostics import Diagnostics
    from torchsmc.training.job import train

__all__ = ["Diagnostics", "Run", "open_run", "train"]

_HOMES = {
    "Diagnostics": "diagnostics",
    "Run": "checkpoints",
    "open_run": "checkpoints",
    "train": "job",
}


def __getattr__(name: str) -> Any:
    # On demand, since importing Lightning takes seconds and loading a layer does not need it.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
