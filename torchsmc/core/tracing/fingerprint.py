"""Everything that a traced step depends on, other than its arguments.

A trace bakes in Python values and control flow. So we walk once from the modules along all that
the step read: attributes, classes, closures and globals. That leaves a flat list of guards, each of
which takes a value out of an earlier one and compares it with what it was. Tensors become inputs
of the program; the rest must be unchanged for the program to be reused.
"""

import contextvars
import functools
import pickle
import types
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from operator import attrgetter, getitem
from typing import Any

from torch import Tensor, nn

from torchsmc.core.base.private import MODULE_STORES
from torchsmc.core.tracing import probes
from torchsmc.core.tracing.bytecode import ANY, globals_in
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.probes import NOTHING, Guard, checker
from torchsmc.core.tracing.reads import (
    MISSING,
    Reads,
    advancing,
    is_generic,
    is_library,
    own_attribute,
)

# What stands behind a callable.
_PARTS = {
    types.MethodType: ("__func__", "__self__"),
    types.BuiltinMethodType: ("__name__", "__self__"),
    types.MethodWrapperType: ("__name__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    property: ("fget",),
}
# Library classes that do nothing with their objects' attributes.
_RECORDS = "object", "SimpleNamespace", "Namespace", "_AttributeHolder", "ABC", "Generic"
_CLASS_BOOKKEEPING = (
    *("__init__", "__dict__", "__weakref__", "__slotnames__", "__dataclass", "_abc_"),
    *("__doc__", "__module__", "__annotations__"),
)
_CODE = attrgetter("__code__")
# A value that is there can be taken by a built-in, which raises once it is gone.
_QUICKER: dict[Any, Any] = {probes.attribute: getattr, probes.entry: getitem}
_MOST_GUARDS = 100_000


class Fingerprint:
    """The guards on what `reads` found. Without that, on all that the roots can reach.

    Attributes:
        tensors: Every tensor that was reached.
    """

    def __init__(self, *roots: Any, reads: Reads | None = None) -> None:
        self.tensors: list[Tensor] = []
        self._guards: list[Guard] = []
        self._places: list[int] = []
        self._reads = reads
        self._values: list[Any] = [roots]
        self._seen: dict[int, int] = {}
        try:
            self._visit_items(0)
            if reads is not None:
                self._visit_unreached(reads)
        except (RuntimeError, TypeError, ValueError) as error:
            raise Untraceable(f"it reads something that cannot be watched: {error}") from error
        self._reads, self._values, self._seen = None, [], {}
        #: `check(*roots)`: what those hold in place of `tensors`; None if anything else differs.
        self.check = checker(self._guards, self._places)

    def changed_data(self, *roots: Any) -> str | None:
        """The name of a number or an array that differs, if nothing but such data does."""
        values, name = [roots], None
        try:
            for guard in self._guards:
                values.append(value := guard.get(values[guard.parent], guard.key))
                if guard.describe and guard.describe(value) != guard.expected:
                    if guard.describe not in (probes.plain, probes.array, pickle.dumps):
                        return None
                    name = name or self._name(len(values) - 1)
        except Exception:
            return None
        return name

    def _name(self, place: int) -> str:
        guard = self._guards[place - 1]
        named = isinstance(guard.key, str) and guard.key[:2] != "__"
        return guard.key if named else self._name(guard.parent) if guard.parent else "a setting"

    def _guard(self, parent: int, get: Any, key: Any, value: Any, describe: Any) -> int:
        lasting = type(value) in probes.PLAIN or describe is id
        expected = describe(value) if describe else self._seen[id(value)]
        # Holding a value that is compared by its id keeps that id from being reused.
        same = value if lasting else NOTHING
        get = get if value is MISSING else _QUICKER.get(get, get)
        self._guards.append(Guard(parent, get, key, same, describe, expected))
        self._values.append(value)
        if len(self._guards) > _MOST_GUARDS:
            raise Untraceable("its modules refer to too many Python objects to watch")
        return len(self._guards)

    def _visit(self, parent: int, get: Any, key: Any, keys: set[str] | None = None) -> None:
        """Guard a value and all of it that is read: of a dict, only `keys` if they are given."""
        value = get(self._values[parent], key)
        guard = functools.partial(self._guard, parent, get, key, value)
        if probes.is_plain(value) and (keys is None or type(value) is not dict):
            guard(probes.plain)
        elif value is MISSING or probes.is_constant(value):
            guard(id)
        elif type(value) is dict and keys is not None:
            place = guard(type)
            for name in sorted(keys):
                self._visit(place, probes.entry, name)
        elif id(value) in self._seen:
            guard(None)
        else:
            if not isinstance(value, tuple):  # Equal tuples may or may not be one object.
                self._seen[id(value)] = len(self._values)
            self._visit_new(value, guard)

    def _visit_new(self, value: Any, guard: Callable[[Any], int]) -> None:
        kind = type(value)
        if isinstance(value, Tensor):
            self.tensors.append(value)
            self._places.append(place := guard(probes.tensor))
            if any(name[0] != "_" for name in vars(value)):
                self._visit(place, getattr, "__dict__")
        elif isinstance(value, type):
            self._visit_class(guard(id if is_library(value.__module__) else probes.class_name))
        elif isinstance(value, types.FunctionType):
            self._visit_function(guard(_CODE))
        elif isinstance(value, types.ModuleType):
            place = guard(id)
            if not is_library(value.__name__):
                self._visit_module(self._guard(place, getattr, "__dict__", vars(value), id))
        elif source := advancing(value):
            if self._reads is not None:
                raise Untraceable(f"a step uses {source}")
            guard(id)
        elif parts := next((p for c, p in _PARTS.items() if isinstance(value, c)), None):
            place = guard(type)
            for name in parts:
                self._visit(place, getattr, name)
        elif isinstance(value, weakref.ref | contextvars.ContextVar):
            self._visit(guard(type), probes.referent, None)
        elif isinstance(value, dict | list | tuple | set | frozenset | deque):
            place = guard(len if kind is OrderedDict and not value else probes.container)
            if value:
                listed = isinstance(value, list | tuple)
                self._visit_items(place) if listed else self._visit(place, probes.items, None)
            if not is_generic(kind.__module__):
                self._visit_object(place)
        elif hasattr(kind, "tobytes"):  # NumPy's arrays and numbers
            place = guard(probes.array)
            if getattr(getattr(value, "dtype", None), "hasobject", False):
                self._visit(place, lambda array, _: array.tolist(), None)
        elif probes.is_picklable_data(value):
            guard(pickle.dumps)
        elif probes.has_attributes(value):
            self._visit_object(guard(type if is_library(kind.__module__) else callable))
        else:  # An extension's object, such as a view of a dict or a function's cache.
            self._visit(guard(id), probes.referents, None)

    def _visit_items(self, place: int) -> None:
        for index in range(len(self._values[place])):
            self._visit(place, getitem, index)

    def _names(self, holder: Any, stored: Iterable[str]) -> dict[str, Any] | None:
        """The names that are read on `holder`, each with its keys. None if any might be."""
        reads = self._reads
        named = {} if reads is None else reads.named.get(id(holder), {})
        if reads is None or ANY in named or ANY in reads.loose:
            return None
        loose = {name for name in stored if name in reads.loose or _concerns(holder, name, reads)}
        return named | dict.fromkeys(sorted(loose))

    def _visit_object(self, place: int) -> None:
        value = self._values[place]
        kind, stored = type(value), [*getattr(value, "__dict__", ())]
        if not is_generic(kind.__module__) or kind.__module__.startswith("torchsmc"):
            self._visit(place, probes.type_of, None)
        for name in (
            name for c in kind.__mro__ for name, m in vars(c).items() if probes.is_slot(m)
        ):
            if name[:2] != "__":
                self._visit(place, probes.attribute, name)
        if not hasattr(value, "__dict__"):
            return
        names = None
        if isinstance(value, nn.Module):
            stored += [name for store in MODULE_STORES for name in vars(value).get(store, ())]
            names = self._names(value, stored)
        elif all(not is_library(c.__module__) or c.__name__ in _RECORDS for c in kind.__mro__):
            names = self._names(value, stored)
        if names is None:
            self._guard(place, probes.stored_names, None, probes.stored_names(value, None), tuple)
            names = {n: None for n in vars(value) if not probes.is_passenger(value, n)}
        self._visit_attributes(place, names)

    def _visit_attributes(self, place: int, names: dict[str, Any]) -> None:
        """Each from the dict that holds it. Those that the object lacks share one guard."""
        value, absent = self._values[place], set(names)
        for store in ("__dict__", *MODULE_STORES * isinstance(value, nn.Module)):
            held = getattr(value, store)
            if present := [name for name in names if name in held and name in absent]:
                absent.difference_update(present)
                inner = self._guard(place, getattr, store, held, callable)
                for name in present:
                    self._visit(inner, probes.entry, name, names[name])
        if absent:
            self._guard(place, probes.lacks, absent, True, bool)

    def _visit_class(self, place: int) -> None:
        cls = self._values[place]
        patchable = self._reads is not None and cls.__module__.startswith("torchsmc")
        if is_library(cls.__module__) and not patchable:
            return
        own = [name for name in vars(cls) if not name.startswith(_CLASS_BOOKKEEPING)]
        names = self._names(cls, own)
        names = dict.fromkeys(own) if names is None else names
        if not is_library(cls.__module__):
            # Operators and calls look their methods up without naming them.
            names |= {name: None for name in own if name[:2] == "__" and callable(vars(cls)[name])}
        for name, keys in names.items():
            if not probes.is_slot(probes.attribute(cls, name)):
                self._visit(place, probes.attribute, name, keys)
        if not is_library(cls.__module__):
            self._visit(place, getattr, "__bases__")

    def _visit_function(self, place: int) -> None:
        function, reads = self._values[place], self._reads
        code = function.__code__
        own = not is_library(function.__globals__.get("__name__"))
        if own and vars(function):
            self._visit(place, getattr, "__dict__")
        if reads is not None and code not in reads.codes:
            return
        for index in range(len(code.co_freevars)):
            self._visit(place, probes.cell, index)
        for name in ("__defaults__", "__kwdefaults__"):
            if own and getattr(function, name):
                self._visit(place, getattr, name)
        if own and (reads is None or id(function.__globals__) not in self._seen):
            inner = self._guard(place, getattr, "__globals__", function.__globals__, id)
            self._visit_globals(inner, dict.fromkeys(() if reads else globals_in(code)))

    def _visit_globals(self, place: int, others: dict[str, Any]) -> None:
        """The globals that the step's functions name, and some `others`."""
        namespace = self._values[place]
        self._seen.setdefault(id(namespace), place)
        names = (self._reads.named.get(id(namespace), {}) if self._reads else {}) | others
        if ANY in names and not is_library(namespace.get("__name__")):
            data = (n for n, value in namespace.items() if n[:2] != "__" and probes.is_data(value))
            names = dict.fromkeys([*names, *data])
        for name, keys in names.items():
            self._visit(place, probes.entry, name, keys)

    def _visit_module(self, place: int) -> None:
        """A user's Python module, whose globals may be read as attributes of anything."""
        names = self._names(self._values[place], list(self._values[place]))
        self._visit_globals(place, {ANY: None} if names is None else names)

    def _visit_unreached(self, reads: Reads) -> None:
        """Modules that a step imports itself, and functions that it finds in a library's hands."""
        own = (space for space in reads.codes.values() if not is_library(space.get("__name__")))
        for namespace in (*own, *reads.namespaces.values()):
            if id(namespace) not in self._seen:
                self._visit_globals(self._guard(0, probes.given, namespace, namespace, id), {})


def _concerns(holder: Any, name: str, reads: Reads) -> bool:
    """Whether generic code that reads `name` on something could mean this attribute.

    It does not mean the counters and the lists of results that users keep on their modules.
    """
    if name not in reads.generic or isinstance(holder, dict):
        return False
    if isinstance(holder, type) or name[0] == "_" or hasattr(type(holder), name):
        return True
    kept = type(own_attribute(holder, name)) in (int, float, list, dict)
    return not kept or type(holder).__module__.startswith("torch.")
