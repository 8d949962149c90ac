"""The file in which a long call keeps its state: versioned, atomic, and only plain data."""

import hashlib
import math
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import torch

from torchsmc.core.base.files import save_atomically
from torchsmc.core.base.tree import Tree, leaves

FilePath: TypeAlias = str | os.PathLike[str]

FORMAT = "torchsmc.inference"
VERSION = 1


def save_state(path: FilePath, identity: Mapping[str, Any], content: Mapping[str, Any]) -> None:
    """Store `content`, made of tensors, numbers and text, with the `identity` of its call."""
    saved = {"format": FORMAT, "version": VERSION, "identity": dict(identity), **content}
    save_atomically(Path(path).expanduser(), saved)


def load_state(path: FilePath, device: torch.device | str = "cpu") -> dict[str, Any]:
    """What `save_state` stored. No code in the file is run."""
    with Path(path).expanduser().open("rb") as file:
        try:
            saved = torch.load(file, map_location=device, weights_only=True)
        except (pickle.UnpicklingError, EOFError, LookupError, OSError, RuntimeError, ValueError):
            saved = None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError(f"{path} is damaged, or was not saved by torchsmc.inference.")
    if saved["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {saved['version']}, but this torchsmc reads only up to "
            f"{VERSION}. Upgrade torchsmc."
        )
    return saved


def resume_state(
    path: FilePath | None, identity: Mapping[str, Any], device: torch.device
) -> dict[str, Any] | None:
    """What the same call has saved at `path`, or None. Any other file there is refused."""
    if path is None or not Path(path).expanduser().exists():
        return None
    saved = load_state(path, device)
    for key, wanted in identity.items():
        found = saved["identity"].get(key)
        # Sums of floats differ a little between machines.
        floats = isinstance(found, float) and isinstance(wanted, float)
        if found != wanted and not (floats and math.isclose(found, wanted, rel_tol=1e-4)):
            raise ValueError(
                f"{path} was saved by a call with {key} = {found!r}, but this one has {wanted!r}. "
                f"Repeat that call to resume it, or name another checkpoint."
            )
    return saved


def fingerprint(tensors: Tree) -> str:
    """A short digest of the shapes, types and values of nested tensors."""
    digest = hashlib.sha256()
    for leaf in leaves(tensors):
        digest.update(f"{tuple(leaf.shape)}{leaf.dtype}".encode())
        flat = leaf.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        digest.update(flat.view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]
