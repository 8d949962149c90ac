"""Hydra's command line, with the user's configs first and faults in one line."""

import argparse
import difflib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchsmc.training.config.building import ConfigError
from torchsmc.training.runs.folder import escaped

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout or an editable install.
SHIPPED_CONFIGS = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
)

# The task makes its own run folder, once it knows that the job is sound. Hydra makes none.
_HYDRA_SETTINGS = {
    "hydra.run.dir": ".",
    "hydra.output_subdir": "null",
    "hydra.job.chdir": "false",
    "hydra.sweep.dir": "'${sweep_folder:${output_dir},${now:%Y-%m-%d_%H-%M-%S}}'",
    "hydra/job_logging": "none",
    "hydra/hydra_logging": "none",
}


class _UserConfigsFirst(SearchPathPlugin):
    """Hydra searches ``--config-dir`` last, and so ignores a file named like a shipped one."""

    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.prepend("user", f"file://{folder}", SearchPathQuery(provider="main"))


def user_config_folders(argv: list[str]) -> list[Path]:
    """Where the user's configs may be, in the order in which they are searched."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    named = parser.parse_known_args(argv)[0].config_dir
    folders = [Path(name).resolve() for name in (named, "configs", ".") if name]
    return [folder for folder in folders if folder.is_dir() and folder != SHIPPED_CONFIGS]


def group_options(group: str, argv: list[str]) -> list[str]:
    """The names that ``group=NAME`` takes."""
    folders = [SHIPPED_CONFIGS, *user_config_folders(argv)]
    return sorted({path.stem for folder in folders for path in (folder / group).glob("*.yaml")})


def run_hydra(
    task: Callable[[DictConfig], Any], config_name: str, argv: list[str], help_text: str
) -> None:
    """Call ``task`` with the config that ``argv`` composes, or with each of a ``--multirun``.

    In a sweep, each job's ``output_dir`` is a numbered folder inside the sweep's.
    """
    if "--help" in argv or "-h" in argv:
        print(help_text)
        return
    given = {argument.partition("=")[0] for argument in argv}
    settings = [f"{key}={value}" for key, value in _HYDRA_SETTINGS.items() if key not in given]
    # Hydra's parser takes the overrides only as one unbroken run of arguments.
    overrides = [quoted(argument) for argument in argv if is_override(argument)]
    flags = [argument for argument in argv if not is_override(argument)]
    OmegaConf.register_new_resolver("sweep_folder", _sweep_folder, replace=True)
    Plugins.instance().register(_UserConfigsFirst)
    folders = user_config_folders(argv)
    _report_shadowing(folders)

    failures: list[Exception] = []

    def job(config: DictConfig) -> None:
        about = HydraConfig.get()
        if about.mode == RunMode.MULTIRUN:
            config.output_dir = escaped(about.runtime.output_dir)
            print(f"\nJob {about.job.num}: {' '.join(about.overrides.task)}", flush=True)
            task(config)
            return
        try:
            task(config)
        except Exception as error:  # Raised below, where Hydra adds no line of its own to it.
            failures.append(error)

    with _invoked_as([*settings, *overrides, *flags], folders), config_faults():
        hydra.main(str(SHIPPED_CONFIGS), config_name, version_base="1.3")(job)()
        if failures:
            raise failures[0]


@contextmanager
def _invoked_as(arguments: list[str], folders: list[Path]) -> Iterator[None]:
    """Set the global state that Hydra reads, and undo that afterwards."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, _UserConfigsFirst.folders = [argv[0], *arguments], folders
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print and exit
    try:
        yield
    finally:
        sys.argv, _UserConfigsFirst.folders = argv, []
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _sweep_folder(output_dir: Any, time: str) -> str:
    return f"runs/sweep_{time}" if output_dir is None else str(output_dir)


def is_override(argument: str) -> bool:
    """Whether an argument changes the config, and is no flag or a flag's value."""
    return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))


def quoted(override: str) -> str:
    """Quote a path that Hydra's grammar would stumble over, such as ``Umsätze (2024).csv``."""
    key, _, value = override.partition("=")
    is_path = key in ("output_dir", "resume", "start_from") or key.endswith(".path")
    is_sweep = "," in value and not Path(value).exists()
    if not is_path or is_sweep or value in ("", "null") or value[0] in "'\"":
        return override
    return f"{key}='" + value.replace("'", "\\'") + "'"


def _report_shadowing(folders: list[Path]) -> None:
    for shipped in sorted(SHIPPED_CONFIGS.rglob("*.yaml")):
        name = shipped.relative_to(SHIPPED_CONFIGS)
        own = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if own is not None and own.read_bytes() != shipped.read_bytes():
            print(f"{own} takes the place of the shipped {name}", file=sys.stderr)


@contextmanager
def config_faults() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into a ``ConfigError``."""
    try:
        yield
    except MissingConfigException as error:
        options = f"; the options are {', '.join(error.options)}" if error.options else ""
        raise ConfigError(f"there is no config {error.missing_cfg_file}{options}") from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ConfigError(_summary(error)) from error


def _summary(error: Exception) -> str:
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override}; quote such a value, as in \"KEY='a (b)'\""
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    unknown = re.match(r"Could not override '([^']+)'", str(error))
    if unknown:
        key = unknown[1]
        siblings = list(getattr(cause, "parent_node", None) or [])
        wrong = str(getattr(cause, "key", ""))
        near = difflib.get_close_matches(wrong, siblings, n=1)
        hint = f"did you mean {near[0]} for {wrong}? " if near else ""
        return f"unknown key {key}; {hint}A new key is added with +{key}=VALUE"
    key = getattr(cause, "full_key", None)
    if key and "Missing mandatory value" in str(cause):
        return f"{key} needs a value: add {key}=VALUE"
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    details = ("full_key:", "object_type=", "reference_type=", "See https")
    text = " ".join(line for line in lines if not line.startswith(details))
    return f"{key}: {text}" if key else text
