"""Runs a stretch of steps on the compiled path, and decides when to compile."""

import contextlib
import threading
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsmc.core.base.generators import random_state_restorer, without_generator
from torchsmc.core.base.private import active_transform, has_saved_tensor_hooks
from torchsmc.core.base.tree import Tree, leaves, rebuild, tree_map
from torchsmc.core.compiled.chain import Leg
from torchsmc.core.compiled.compile import compile_step
from torchsmc.core.compiled.program import Loops, Program, Stretch, without_autocast
from torchsmc.core.stepping.kernel import Carry, Kernel, Outputs
from torchsmc.core.stepping.schedule import Row, Schedule
from torchsmc.core.stepping.surroundings import argument_checks
from torchsmc.core.tracing.errors import ChangesAttributes, StepFailed, Untraceable
from torchsmc.core.tracing.fingerprint import Fingerprint
from torchsmc.core.tracing.flat import name_all
from torchsmc.core.tracing.padding import pad
from torchsmc.core.tracing.reads import Reads

_MOST_FAMILIES = 128
_MOST_VARIANTS = 16
_MOST_ENTRIES = 256
# A program serves batches down to this fraction of its own, and any at all while it is small.
_LEAST_OCCUPANCY = 1 / 8
_SMALL_BATCH_PARTICLES = 2048


@dataclass(frozen=True, eq=False)
class _Entry:
    """A program, or the reason why there is none, for as long as its guards hold."""

    fingerprint: Fingerprint
    batch_size: int
    program: Program | str


# A family's steps have the same classes and shapes. Its latest entry comes first.
_families: OrderedDict[Hashable, list[_Entry]] = OrderedDict()
_lock = threading.Lock()  # for the table alone, so that no thread waits while another compiles
# Steps that no guard can describe, with the reason, by their model and then by its other parts.
_refused: weakref.WeakKeyDictionary[nn.Module, dict[Hashable, str]] = weakref.WeakKeyDictionary()
_warned: weakref.WeakKeyDictionary[nn.Module, set[str]] = weakref.WeakKeyDictionary()


def run_compiled(
    kernel: Kernel, carry: Carry, schedule: Schedule, stretch: Stretch, legs: list[Leg] | None
) -> tuple[Carry, Outputs] | None:
    """The carry and the outputs `[steps, B, *]`; None if the steps must run eagerly."""
    rows = _rows(kernel, schedule, stretch.start, stretch.stop)
    try:
        return _run(*_program_for(kernel, carry, rows), carry, rows, stretch, legs)
    except Untraceable as reason:
        _warn_once(kernel, f"runs eagerly, because {reason}")
    except StepFailed:
        pass
    return None


def start_compiled(
    kernel: Kernel,
    schedule: Schedule,
    stretch: Stretch,
    legs: list[Leg] | None,
    eagerly: Callable[[], tuple[Carry, Outputs]],
) -> tuple[Carry, Outputs]:
    """The first step, with outputs `[1, B, *]`. It is compiled if it and the next steps can be."""
    if active_transform() or has_saved_tensor_hooks():
        return eagerly()
    rows = _rows(kernel, schedule, 0, 1)
    if known := _look_up(kernel, _family(kernel, None, rows)):
        return _run(*known, None, rows, stretch, legs) or eagerly()
    # The eager step makes lazy parameters and raises the model's errors. Its result is then put
    # aside, so that one seed gives the same bits at this call as at later ones.
    first = eagerly()
    try:
        if kernel.targets.may_change_type(first[0].particles):
            return first
        _program_for(kernel, first[0], _rows(kernel, schedule, 1, len(schedule)))
        known = _program_for(kernel, None, rows)
    except (Untraceable, StepFailed):
        return first
    stretch.noise.forget()
    return _run(*known, None, rows, stretch, legs) or eagerly()


def _rows(kernel: Kernel, schedule: Schedule, start: int, stop: int) -> Row:
    rows = schedule.rows
    if stop - start < len(schedule):
        rows = tree_map(lambda leaf: leaf[start:stop], rows)
    if rows.active is None and (kernel.batch_size > 1 or not _is_large(kernel)):
        # One program then serves ragged and full batches. A single sequence is never ragged.
        everyone = rows.t.new_ones(stop - start, kernel.batch_size, dtype=torch.bool)
        rows = Row(rows.t, everyone, everyone, rows.data)
    return rows


def _run(
    entry: _Entry,
    tensors: list[Tensor],
    carry: Carry | None,
    rows: Row,
    stretch: Stretch,
    legs: list[Leg] | None,
) -> tuple[Carry, Outputs] | None:
    if isinstance(program := entry.program, str):
        return None
    plan, device = program.plan, stretch.noise.device
    inputs = name_all("carry/", leaves(carry)) | name_all("row/data", leaves(rows))
    inputs |= {name: tensors[index] for name, index in plan.tensors_used.items()}
    rewind = random_state_restorer(device) if plan.recipes else None
    try:
        with without_autocast(device):
            results = program(inputs, stretch)
    except (StepFailed, RuntimeError, IndexError, ValueError):
        # The eager steps raise the error in their own words, or the model catches it.
        if rewind is not None:
            rewind()
        return None
    if legs is not None:
        legs.append(Leg(entry.fingerprint, program, *stretch[:2], rows.active is not None))
    return rebuild((carry or plan.layout[0], plan.layout[1]), results)  # type: ignore[no-any-return]


def _program_for(kernel: Kernel, carry: Carry | None, rows: Row) -> tuple[_Entry, list[Tensor]]:
    """The program whose guards hold, and the modules' tensors."""
    if transform := active_transform():
        raise Untraceable(f"it is called under {transform}")
    family = _family(kernel, carry, rows)
    if (found := _look_up(kernel, family)) is None:
        with without_generator(), argument_checks(False):
            found = _add_entry(kernel, carry, rows, family)
    if isinstance(found[0].program, str):
        raise Untraceable(found[0].program)
    return found


def _look_up(kernel: Kernel, family: list[_Entry]) -> tuple[_Entry, list[Tensor]] | None:
    for index, entry in enumerate(tuple(family)):
        if entry.batch_size == kernel.batch_size:
            tensors = entry.fingerprint.check(kernel.targets, kernel.settings)
            if tensors is not None:
                if index:
                    _put_first(family, entry)
                return entry, tensors
    return None


def _family(kernel: Kernel, carry: Carry | None, rows: Row) -> list[_Entry]:
    device = rows.t.device
    key = (
        tuple(type(part).__qualname__ for part in (kernel.targets, *kernel.targets.children())),
        (kernel.dtype, kernel.history, kernel.settings.num_particles, device),
        (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype()),
        torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type),
        _describe(carry, 1),
        (_describe(rows, 2), rows.t.dim()),
    )
    with _lock:
        family = _families[key] = _families.pop(key, [])
        if len(_families) > _MOST_FAMILIES:
            _families.popitem(last=False)
    return family


def _put_first(family: list[_Entry], entry: _Entry) -> None:
    with _lock:
        family[:] = [entry, *(other for other in family if other is not entry)][:_MOST_ENTRIES]


def _add_entry(
    kernel: Kernel, carry: Carry | None, rows: Row, family: list[_Entry]
) -> tuple[_Entry, list[Tensor]]:
    size, roots = kernel.batch_size, (kernel.targets, kernel.settings)
    if reason := _refused.get(_owner(kernel), {}).get(_parts(kernel, carry)):
        raise Untraceable(reason)
    _refuse_restless_data(kernel, family)
    known = {
        entry.batch_size: entry.program
        for entry in tuple(family)
        if isinstance(entry.program, Program) and entry.fingerprint.check(*roots) is not None
    }
    roomy = max(size / _LEAST_OCCUPANCY, _SMALL_BATCH_PARTICLES / kernel.settings.num_particles)
    hosts = [known[other].loops for other in sorted(known) if size < other <= roomy]
    capacity = 1 << (size - 1).bit_length()
    if not hosts and capacity > size and any(size / 2 < other < size for other in known):
        # Batches are growing by small steps, so make room for the next ones too.
        grown = _grow(carry, 0, capacity), _grow(rows, 1, capacity)
        with contextlib.suppress(StepFailed):
            larger, _ = _compile(replace(kernel, batch_size=capacity), *grown, [])
            _put_first(family, larger)
            hosts = [] if isinstance(larger.program, str) else [larger.program.loops]
    entry, tensors = _compile(kernel, carry, rows, hosts)
    _put_first(family, entry)
    return entry, tensors


def _refuse_restless_data(kernel: Kernel, family: list[_Entry]) -> None:
    """Stop compiling for a number that is new at every call."""
    alike = [
        (name, entry.program)
        for entry in tuple(family)
        if entry.batch_size == kernel.batch_size
        and (name := entry.fingerprint.changed_data(kernel.targets, kernel.settings))
    ]
    if len(alike) >= _MOST_VARIANTS:
        name, program = alike[0]
        restless = f"the Python value `{name}` keeps changing; hold it in a buffer"
        raise Untraceable(program if isinstance(program, str) else restless)


def _compile(
    kernel: Kernel, carry: Carry | None, rows: Row, hosts: list[Loops]
) -> tuple[_Entry, list[Tensor]]:
    reads, notes = Reads(kernel.targets.modules()), list[str]()
    program: Program | str
    try:
        fingerprint, program = compile_step(kernel, carry, rows, reads, hosts, notes.append)
    except StepFailed:  # These data are at fault, and the next may be fine.
        reads.undo()
        raise
    except Exception as error:  # If the fault is the model's own, the eager path raises it.
        reads.undo()
        raised = f"compiling it raised {type(error).__name__}: {str(error).strip()[:300]}"
        program = str(error) if isinstance(error, Untraceable) else raised
        try:
            if isinstance(error, ChangesAttributes):
                raise
            fingerprint = Fingerprint(kernel.targets, kernel.settings, reads=reads)
        except Untraceable:
            _refused.setdefault(_owner(kernel), {})[_parts(kernel, carry)] = program
            raise Untraceable(program) from None
    for note in notes:
        _warn_once(kernel, note)
    # The table must not keep the first model's tensors, and their graphs, alive.
    tensors, fingerprint.tensors = fingerprint.tensors, []
    return _Entry(fingerprint, kernel.batch_size, program), tensors


def _parts(kernel: Kernel, carry: Carry | None) -> Hashable:
    return carry is None, *((id(part), part.training) for part in kernel.targets.children())


def _is_large(kernel: Kernel) -> bool:
    return kernel.settings.num_particles > _SMALL_BATCH_PARTICLES


def _grow(tree: Tree, axis: int, size: int) -> Tree:
    def grow(leaf: Tensor) -> Tensor:
        return pad(leaf, (size, *leaf.shape[axis + 1 :])) if leaf.dim() > axis else leaf

    return tree_map(grow, tree)


def _describe(tree: Tree, leading_axes: int) -> Any:
    """The structure of `tree` and the types of its leaves, without their leading axes."""
    if tree is None:
        return None
    if isinstance(tree, Tensor):
        return tree.shape[leading_axes:], tree.dtype, tree.requires_grad
    if isinstance(tree, dict):
        return *tree, *[_describe(value, leading_axes) for value in tree.values()]
    return type(tree), *[_describe(value, leading_axes) for value in tree]


def _owner(kernel: Kernel) -> nn.Module:
    """The model, which outlives the targets that each call builds around it."""
    return next(kernel.targets.children(), kernel.targets)


def _warn_once(kernel: Kernel, what: str) -> None:
    owner = _owner(kernel)
    said = _warned.setdefault(owner, set())
    if what not in said:
        said.add(what)
        warnings.warn(f"The compiled sweep of {type(owner).__name__} {what}", stacklevel=2)
