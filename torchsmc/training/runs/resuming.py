"""The config with which a stored run continues."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchsmc.training.config.building import ConfigError, check_keys, locate, targets_in
from torchsmc.training.runs.folder import RunFolder, escaped

# What the stored weights, the optimizer's state and the order of the data depend on.
_FIXED = (
    "model",
    "proposal",
    "twist",
    "data",
    "dims",
    "learn_model",
    "seed",
    "dtype",
    "optimizer._target_",
)


def resumed_config(path: str, overrides: Sequence[str] = ()) -> DictConfig:
    """The run's own config with Hydra's ``overrides``, which may repeat its first command line."""
    folder = RunFolder(path)
    stored = folder.read_config()
    config = OmegaConf.create(escaped(stored))
    allow: list[str] = []
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        key, value = override.key_or_group, override.value()
        if override.is_sweep_override() or override.is_delete():
            raise ConfigError(f"resume takes only KEY=VALUE, not {override.input_line}")
        if key == "allow":  # From the command line alone: a stored config cannot vouch for itself.
            allow = [str(name) for name in (value if isinstance(value, list) else [value])]
        elif key == "output_dir":
            if Path(str(value)).resolve() != folder.path.resolve():
                raise ConfigError("a run resumes in its own folder; leave out output_dir")
        elif key in stored.get("choices", {}):
            if value != stored["choices"][key]:
                raise ConfigError(
                    f"resume cannot switch to {key}={value}; set single keys, such as "
                    "trainer.devices=2, or begin a new run with start_from"
                )
        elif key == "data.path" and folder.data.exists():
            if str(value) != str(stored["data"]["path"]):
                raise ConfigError("a run resumes on its own copy of the data; leave out data.path")
        elif key != "resume":
            _change(config, key, value, adds=override.is_add() or override.is_force_add())
    for target in targets_in(stored):
        if not _in_working_folder(target, folder):
            locate(target, "target", allow=allow)
    config.resume = escaped(str(folder.path))
    return config


def _change(config: DictConfig, key: str, value: Any, *, adds: bool) -> None:
    node: Any = config
    names = key.split(".")
    for depth, name in enumerate(names if not adds else []):
        check_keys(
            [name], list(node) if isinstance(node, DictConfig) else [], ".".join(names[:depth])
        )
        node = node[name]
    if f"{key}.".startswith(tuple(f"{name}." for name in _FIXED)):
        if OmegaConf.select(config, key) != value:
            raise ConfigError(f"resume cannot change {key}; begin a new run with start_from")
    else:
        OmegaConf.update(config, key, value)


def _in_working_folder(target: str, folder: RunFolder) -> bool:
    """Whether a target lies in the user's own code, which did not come with the run folder."""
    module = target.partition(".")[0]
    spec = importlib.util.find_spec(module) if module.isidentifier() else None
    if spec is None or module == "torchsmc":
        return False
    home = Path(next(iter(spec.submodule_search_locations or []), spec.origin or "")).resolve()
    if home.parent != Path.cwd().resolve() or home.is_relative_to(folder.path.resolve()):
        return False
    # A dotted name also reaches whatever that module has imported, such as os.system.
    defined_in = getattr(locate(target, "target", allow=None), "__module__", None) or ""
    return defined_in.partition(".")[0] == module
