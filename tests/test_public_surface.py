"""The names, signatures, config keys and flags that users may rely on: `public_surface.txt`.

A line that disappears is a break. To record additions: python -m tests.test_public_surface
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re
from pathlib import Path

import pytest
import yaml

import torchsmc
from torchsmc.cli.hydra_app import SHIPPED_CONFIGS
from torchsmc.cli.main import COMMANDS, main
from torchsmc.core.stepping.settings import GRADIENTS, RESAMPLERS

LISTING = Path(__file__).with_name("public_surface.txt")
PACKAGES = ["torchsmc", *(f"torchsmc.{name}" for name in torchsmc._SUBPACKAGES)]
NAMES = {
    f"{package}.{name}": getattr(module, name)
    for package in PACKAGES
    for module in [importlib.import_module(package)]
    for name in module.__all__
}
PUBLIC = set(NAMES.values())
INTERNAL = {"has_missing", "linear_gaussian_form", "of_mean", "to_dict", "from_dict"}


def parameters(name, function):
    """A line for each parameter, so that a new optional one takes none away."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "*" if parameter.kind is parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.name != "self":
            yield f"{name}({position}: {parameter.name}{default})"


def members(name, cls):
    """A result is read, not built; and of fields and methods, only documented ones count."""
    yield name
    if dataclasses.is_dataclass(cls):
        documented = [
            f.name for f in dataclasses.fields(cls) if re.search(rf"\b{f.name}\b[:,]", cls.__doc__)
        ]
        yield from (f"{name}.{field}" for field in documented)
    elif getattr(cls.__init__, "__module__", "").startswith("torchsmc"):
        yield from parameters(name, cls.__init__)
    homes = "torchsmc.models", "torchsmc.blocks"
    bases = [c for c in cls.__mro__ if c.__module__.startswith(homes) and c not in PUBLIC]
    for owner in [cls, *bases]:
        for member, value in vars(owner).items():
            if member.startswith("_") or member in INTERNAL or not value.__doc__:
                continue
            if isinstance(value, property):
                yield f"{name}.{member}"
            elif inspect.isfunction(value) or isinstance(value, classmethod):
                yield from parameters(f"{name}.{member}", getattr(cls, member))


def keys(prefix, config):
    yield prefix
    for key, value in config.items() if isinstance(config, dict) else ():
        if key != "defaults":
            yield from keys(f"{prefix} {key}", value)


def surface():
    lines = [f"resampler {name}" for name in RESAMPLERS] + [f"gradient {n}" for n in GRADIENTS]
    for name, value in NAMES.items():
        lines += members(name, value) if inspect.isclass(value) else parameters(name, value)
    for path in SHIPPED_CONFIGS.rglob("*.yaml"):
        name = f"config {path.relative_to(SHIPPED_CONFIGS).with_suffix('').as_posix()}"
        lines += (
            [name]
            if path.parent.name == "experiment"
            else keys(name, yaml.safe_load(path.read_text()))
        )
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        lines += [
            f"command {command} {flag}" for flag in re.findall(r"--[a-z][a-z-]+", text.getvalue())
        ]
    return set(lines)


def test_the_surface_is_the_listed_one():
    listed, found = set(LISTING.read_text().splitlines()), surface()
    assert not sorted(listed - found), "users' programs may rely on these"
    assert not sorted(found - listed), "list these if they are meant to be public for good"


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_an_example(name):
    assert ">>>" in NAMES[name].__doc__


if __name__ == "__main__":
    LISTING.write_text("\n".join(sorted(surface())) + "\n")
