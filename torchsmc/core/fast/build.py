"""Turns stages into a native library, and keeps that on disk."""

import ctypes
import getpass
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from torchsmc.core.fast import private
from torchsmc.core.fast.graphs import Stage

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Built:
    """A stage's kernels, and the Python source that calls them in order."""

    library: ctypes.CDLL
    wrapper: str


def build(stages: Sequence[Stage], threads: int) -> list[Built]:
    """Compile `stages` for this many threads, or load them from the cache."""
    recipe = f"{_toolchain()}{threads}{os.environ.get('CXX')}{compiler()}"
    key = hashlib.sha256((recipe + "".join(stage.text for stage in stages)).encode()).hexdigest()
    entry = _cache_folder() / f"{key}.json"
    try:
        return _load(json.loads(entry.read_text()))
    except (OSError, ValueError):  # It is not there yet, or a part of it was cleaned away.
        pass
    # The C++ compiler works on one stage while the next is generated.
    with private.compiler_settings(threads), ThreadPoolExecutor() as pool:
        jobs = []
        for stage in stages:
            wrapper, kernels = private.generate_code(stage.module, list(stage.inputs.values()))
            jobs.append((private.compile_library(_source(kernels), pool.submit), wrapper))
        parts = [(wait(), wrapper) for wait, wrapper in jobs]
    entry.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=entry.parent, delete=False) as file:
        json.dump(parts, file)
    os.replace(file.name, entry)
    return _load(parts)


def compiler() -> str | None:
    """The path of the C++ compiler, if there is one."""
    names = [os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++", "cl"]
    return next(filter(None, map(shutil.which, names)), None)


def _load(parts: Sequence[Sequence[str]]) -> list[Built]:
    return [Built(ctypes.CDLL(path), wrapper) for path, wrapper in parts]


def _source(kernels: dict[str, str]) -> str:
    """One file for all of a stage's kernels, so that the headers are compiled once."""
    pieces = [(_HERE / "driver.cpp").read_text()]
    for name, code in kernels.items():
        pieces.append(code)
        pieces.append(
            f'extern "C" Word {name}(const Word* words, Word) {{ return launch({name}_body, words); }}'
        )
    return "\n".join(pieces)


def _cache_folder() -> Path:
    """Inside Inductor's own cache, which holds the libraries."""
    default = Path(tempfile.gettempdir()) / f"torchinductor_{_user()}"
    return Path(os.environ.get("TORCHINDUCTOR_CACHE_DIR", default)) / "torchsmc"


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return f"uid_{os.getuid()}"


@cache
def _toolchain() -> str:
    own = [(_HERE / name).read_text() for name in ("driver.cpp", "private.py", "build.py")]
    return f"{torch.__version__}{dict(torch.cpu.get_capabilities())}{torch.backends.cpu.get_cpu_capability()}{own}"
