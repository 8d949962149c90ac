"""Everything that a traced step may depend on, other than its arguments.

A trace bakes in Python values and control flow. So before each run we walk all that the modules
can reach: attributes, classes, closures, and the globals that users' functions name. Tensors
become inputs of the program; the rest must be unchanged for the program to be reused.
"""

import enum
import functools
import sys
import types
from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchsmc.core.tracing.errors import Untraceable

# Their objects are walked, but their code is taken not to change.
_LIBRARIES = frozenset(
    {
        *("torch", "torchsmc", "numpy", "scipy", "zuko", "einops", "pyro", "gpytorch", "pandas"),
        *("omegaconf", "hydra", "lightning", "lightning_fabric", "pytorch_lightning"),
        *sys.stdlib_module_names,
    }
)
_ATOMS = frozenset({type(None), bool, str, bytes, torch.dtype, torch.device, type(Ellipsis)})
_NUMBERS = frozenset({int, float, complex})
_MODULE_BOOKKEEPING = frozenset(
    name for name in vars(nn.Module()) if "state_dict" in name or name.endswith("_set")
)
_MOST_OBJECTS = 100_000


class Fingerprint:
    """The result of one walk.

    Attributes:
        structure: Classes, code, flags, and the shapes of tensors.
        numbers: Python numbers, apart, so that a value that keeps changing can be recognized.
        tensors: Every tensor reached, in an order that `structure` determines.
    """

    def __init__(self, *roots: Any) -> None:
        self._structure: list[Any] = []
        self._numbers: list[Hashable] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self.tensors: list[Tensor] = []
        try:
            self._visit_all(roots)
        except (RuntimeError, TypeError, ValueError) as error:
            raise Untraceable(
                f"its modules hold something that cannot be watched: {error}"
            ) from error
        self.structure, self.numbers = tuple(self._structure), tuple(self._numbers)
        del self._seen

    def _visit_all(self, values: Iterable[Any]) -> None:
        for value in values:
            kind = type(value)
            if kind in _ATOMS:
                self._structure.append(value)
            elif kind in _NUMBERS:
                self._structure.append(kind)
                self._numbers.append(value if value == value else "nan")
            elif kind is tuple:
                self._structure.append(len(value))
                self._visit_all(value)
            elif id(value) in self._seen:
                self._structure.append(("again", self._seen[id(value)][0]))
            else:
                # Holding the value keeps its id from being reused during the walk.
                self._seen[id(value)] = len(self._seen), value
                self._visit(value)
            if len(self._structure) > _MOST_OBJECTS:
                raise Untraceable("its modules refer to too many Python objects to watch")

    def _visit(self, value: Any) -> None:
        note = self._structure.append
        if isinstance(value, Tensor):
            self.tensors.append(value)
            note((value.shape, value.stride(), value.dtype, value.device, value.requires_grad))
        elif isinstance(value, nn.Module):
            self._visit_module(value)
        elif isinstance(value, type):
            self._visit_class(value)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.MethodType):
            self._visit_all((value.__func__, value.__self__))
        elif isinstance(value, functools.partial):
            self._visit_all((value.func, value.args, value.keywords))
        elif isinstance(value, staticmethod | classmethod):
            self._visit_all((value.__func__,))
        elif isinstance(value, property):
            self._visit_all((value.fget,))
        elif isinstance(value, dict):
            note((type(value), len(value)))
            self._visit_all((*value.keys(), *value.values(), getattr(value, "__dict__", None)))
        elif isinstance(value, list | tuple | set | frozenset | deque):
            note((type(value), len(value)))
            self._visit_all(value)
        elif hasattr(type(value), "tobytes"):  # NumPy's arrays and numbers
            note((type(value), getattr(value, "shape", None), str(getattr(value, "dtype", ""))))
            self._numbers.append(hash(value.tobytes()))
        elif isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, Tensor):
            self._visit_all((value.__name__, value.__self__))
        elif _is_opaque(value):
            note(_Identity(value))
        else:
            slots = (name for c in type(value).__mro__ for name in getattr(c, "__slots__", ()))
            values = tuple(getattr(value, name, None) for name in slots if name[:2] != "__")
            self._visit_all((type(value), getattr(value, "__dict__", None), values))

    def _visit_module(self, module: nn.Module) -> None:
        attributes = {
            name: value
            for name, value in vars(module).items()
            if name not in _MODULE_BOOKKEEPING and not (isinstance(value, dict) and not value)
        }
        self._structure.append(tuple(attributes))
        self._visit_all((type(module), *attributes.values()))

    def _visit_class(self, cls: type) -> None:
        if _is_library(cls.__module__):
            patchable = cls.__module__.startswith("torchsmc")
            self._structure.append((cls, tuple(map(id, vars(cls).values())) if patchable else ()))
            return
        # Not by identity: a class defined in a function is a new object at every call.
        members = {
            name: member
            for name, member in vars(cls).items()
            if name not in ("__init__", "__annotations__", "__doc__", "__slotnames__")
            and not isinstance(member, types.GetSetDescriptorType | types.MemberDescriptorType)
            and not name.startswith(("_abc_", "__dataclass"))
        }
        self._structure.append((cls.__qualname__, tuple(members)))
        self._visit_all((cls.__bases__, *members.values()))

    def _visit_function(self, function: types.FunctionType) -> None:
        self._structure.append(function.__code__)
        cells = tuple(_contents(cell) for cell in function.__closure__ or ())
        self._visit_all((cells, function.__defaults__, function.__kwdefaults__))
        if not _is_library(function.__globals__.get("__name__")):
            self._visit_names(function.__globals__, _names_in(function.__code__), set())

    def _visit_names(
        self, namespace: dict[str, Any], names: tuple[str, ...], done: set[int]
    ) -> None:
        done.add(id(namespace))
        for value in [namespace[name] for name in names if name in namespace]:
            if not isinstance(value, types.ModuleType):
                self._visit_all((value,))
            elif not _is_library(value.__name__) and id(vars(value)) not in done:
                self._visit_names(vars(value), names, done)


class _Identity:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _is_opaque(value: Any) -> bool:
    """Whether the object is machinery, such as a lock or a logger, and holds no values."""
    if isinstance(value, types.ModuleType | enum.Enum):
        return True
    package = type(value).__module__.partition(".")[0]
    if package in sys.stdlib_module_names:
        return package not in ("types", "argparse") or not hasattr(value, "__dict__")
    return not hasattr(value, "__dict__") and not hasattr(type(value), "__slots__")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been assigned yet.
        return None


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return code.co_names + tuple(name for inner in nested for name in _names_in(inner))
