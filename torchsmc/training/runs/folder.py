"""A run folder: its layout, and its one writer."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
from omegaconf import OmegaConf

from torchsmc.core.base.files import write_atomically
from torchsmc.training.config.building import ConfigError, explained


def escaped(value: Any) -> Any:
    """Plain data in which OmegaConf finds no interpolation, such as a column named ``${x}``."""
    if isinstance(value, Mapping):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


@contextmanager
def new_run_path() -> Iterator[Path]:
    """A new folder under runs/, named by the time, that no other process has got.

    It is removed again if it stays empty.
    """
    stem = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        path = Path("runs") / (stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            path.mkdir(parents=True)
            break
        except FileExistsError:
            if not path.is_dir():
                raise
    try:
        yield path
    finally:
        with suppress(OSError):
            os.removedirs(path)


class RunFolder:
    """The files of one run."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.data = self.path / "data.pt"
        self.best = self.path / "checkpoints" / "best.ckpt"
        self.last = self.path / "checkpoints" / "last.ckpt"
        self.metrics = self.path / "metrics.json"
        self.events = self.path / "tensorboard"

    def check_unused(self) -> None:
        """Refuse a folder in which a new run would overwrite anything."""
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"output_dir {self.path} is a file; choose another")
        for path in (self.config, self.metrics, self.best, self.last, self.data):
            if path.exists():
                raise ConfigError(
                    f"{self.path} already holds a run's {path.name}; choose another output_dir, "
                    f"or continue that run with resume={self.path}"
                )

    @contextmanager
    def claim(self, *, resume: bool = False) -> Iterator[None]:
        """Be the folder's only writer. The lock ends with the process, however that ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ConfigError(f"another process is running in {self.path}") from None
        try:
            if not resume:
                self.check_unused()
            yield
        finally:
            lock.release()

    def write_config(self, config: Mapping[str, Any]) -> None:
        """Store a resolved config."""
        write_atomically(self.config, OmegaConf.to_yaml(escaped(config)).encode())

    def read_config(self) -> dict[str, Any]:
        """The config that ``write_config`` stored."""
        if not self.config.is_file():
            raise FileNotFoundError(f"{self.path} is no run folder: it has no config.yaml")
        with explained(f"cannot read {self.config}"):
            config: Any = OmegaConf.to_container(OmegaConf.load(self.config), resolve=True)
            return dict(config)

    def write_metrics(self, metrics: Mapping[str, float]) -> None:
        """Store flat metrics. JSON has no NaN or infinity, so such a value is null."""
        finite = {key: value if math.isfinite(value) else None for key, value in metrics.items()}
        write_atomically(self.metrics, (json.dumps(finite, indent=2) + "\n").encode())
