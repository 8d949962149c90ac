"""Guards: how they take one value out of another, what they compare of it, and their check."""

import contextlib
import enum
import gc
import marshal
import pickle
import types
from collections.abc import Callable, Hashable, Sequence
from keyword import iskeyword
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsmc.core.base.private import MODULE_STORES
from torchsmc.core.tracing.reads import MISSING, advancing, is_library

NOTHING = object()
PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})

_CONSTANTS = (
    *(enum.Enum, torch.dtype, torch.layout, torch.memory_format, torch.Generator),
    *(types.MethodDescriptorType, types.WrapperDescriptorType, types.GetSetDescriptorType),
    *(types.CodeType, types.FrameType),
)
# The objects of these modules, such as locks and loggers, hold no values.
_MACHINERY = "logging", "threading", "_io", "typing", "re", "_abc", "torch._ops"


class Guard(NamedTuple):
    """`describe(get(values[parent], key))` must be `expected`, unless that value is `same`."""

    parent: int
    get: Callable[[Any, Any], Any]
    key: Any
    same: Any
    describe: Callable[[Any], Any] | None  # None if the value must be `values[expected]`
    expected: Any


def checker(guards: Sequence[Guard], places: Sequence[int]) -> Callable[..., list[Tensor] | None]:
    """From roots, which are value 0, to the values at `places`; or to None if a guard fails."""
    lines = ["def check(*v0):", " try:", "  pass"]
    names: dict[str, Any] = {}
    for i, guard in enumerate(guards, 1):
        names |= {f"{field}{i}": value for field, value in guard._asdict().items()}
        holder = f"v{guard.parent}"
        taken = f"{holder}[key{i}]" if guard.get is getitem else f"get{i}({holder}, key{i})"
        if guard.get is getattr and guard.key.isidentifier() and not iskeyword(guard.key):
            taken = f"{holder}.{guard.key}"
        elif guard.get is type_of:
            taken = f"type({holder})"
        differs = f"describe{i}(v{i}) != expected{i}"
        if guard.describe is None:
            differs = f"v{i} is not v{guard.expected}"
        if guard.same is not NOTHING:
            differs = f"v{i} is not same{i} and {differs}"
        lines += [f"  v{i} = {taken}", f"  if {differs}: return None"]
    lines += [" except Exception: return None"]  # Something of another type stands there now.
    lines += [f" return [{', '.join(f'v{place}' for place in places)}]"]
    exec("\n".join(lines), names)
    return names.pop("check")  # type: ignore[no-any-return]


def is_plain(value: Any) -> bool:
    """Whether it is a number or a string, or a container of nothing else."""
    if type(value) is dict:
        return PLAIN.issuperset(map(type, (*value, *value.values())))
    if type(value) in (list, tuple):
        return PLAIN.issuperset(map(type, value))
    return type(value) in PLAIN


def is_constant(value: Any) -> bool:
    """Whether only its identity matters."""
    if isinstance(value, types.BuiltinFunctionType):
        return value.__self__ is None or isinstance(value.__self__, types.ModuleType)
    kind = type(value)
    return (
        isinstance(value, _CONSTANTS) or kind.__module__ in _MACHINERY or kind.__name__ == "ufunc"
    )


def is_data(value: Any) -> bool:
    """Whether a global is more than an import or a definition."""
    return not isinstance(value, types.ModuleType | types.FunctionType | type)


def is_slot(member: Any) -> bool:
    """Whether a member of a class stands for an attribute of each object."""
    return isinstance(member, types.MemberDescriptorType)


def is_passenger(holder: Any, name: str) -> bool:
    """Whether an object's attribute serves other work than a step's, as SciPy's generators do."""
    if isinstance(holder, nn.Module):
        return "state_dict" in name or name.endswith("_buffers_set")
    return is_library(type(holder).__module__) and advancing(vars(holder)[name]) is not None


def has_attributes(value: Any) -> bool:
    """Whether all of its state is in Python attributes."""
    if hasattr(type(value), "cache_info"):
        return False
    return hasattr(value, "__dict__") or hasattr(type(value), "__slots__")


def is_picklable_data(value: Any) -> bool:
    """Whether it keeps values out of sight, as a table or a date does, but can list them."""
    packages = {str(base.__module__).partition(".")[0] for base in type(value).__mro__}
    hidden = packages & {"pandas", "polars", "xarray", "ctypes", "pathlib"}
    if hidden or not (has_attributes(value) or callable(value)):
        with contextlib.suppress(Exception):
            return pickle.dumps(value) == pickle.dumps(value)
    return False


def entry(mapping: dict[str, Any], key: str) -> Any:
    return mapping.get(key, MISSING)


def attribute(holder: Any, name: str) -> Any:
    return getattr(holder, name, MISSING)


def items(held: Any, _: None) -> tuple[Any, ...]:
    return (*held, *held.values()) if isinstance(held, dict) else tuple(held)


def cell(function: Any, index: int) -> Any:
    try:
        return function.__closure__[index].cell_contents
    except ValueError:  # The variable has not been assigned yet.
        return MISSING


def referent(reference: Any, _: None) -> Any:
    return reference() if callable(reference) else reference.get(MISSING)


def referents(value: Any, _: None) -> tuple[Any, ...]:
    return tuple(part for part in gc.get_referents(value) if not isinstance(part, type))


def stored_names(holder: Any, _: None) -> tuple[str, ...]:
    return tuple(vars(holder))


def lacks(holder: Any, names: set[str]) -> bool:
    stored = holder.__dict__
    stores = MODULE_STORES if isinstance(holder, nn.Module) else ()
    for store in stores:
        if not names.isdisjoint(stored[store]):
            return False
    return names.isdisjoint(stored)


def type_of(value: Any, _: None) -> type:
    return type(value)


def given(_: Any, value: Any) -> Any:
    return value


def plain(value: Any) -> bytes:
    """Unlike `==`, it tells 1 from 1.0 and 0.0 from -0.0, and finds NaN equal to itself."""
    return marshal.dumps(value, 2)


def tensor(value: Tensor) -> Hashable:
    return value.shape, value.stride(), value.dtype, value.device, value.requires_grad


def array(value: Any) -> tuple[Any, ...]:
    layout = getattr(value, "shape", None), getattr(value, "dtype", None)
    return type(value), layout, value.tobytes()


def container(value: Any) -> Hashable:
    return type(value).__qualname__, len(value)


def class_name(value: type) -> str:
    """Not its identity: a class that is defined in a function is a new object at every call."""
    return value.__qualname__
