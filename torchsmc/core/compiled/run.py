"""Runs a stretch of steps on the compiled path, and decides when to compile."""

import contextlib
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import nn

from torchsmc.core.base.noise import NoiseSource, random_state_restorer
from torchsmc.core.base.tree import Tree, leaves, rebuild, tree_map
from torchsmc.core.compiled.compile import compile_step
from torchsmc.core.compiled.program import Program, Stretch
from torchsmc.core.compiled.scan import with_role
from torchsmc.core.stepping.kernel import Carry, Kernel, Outputs
from torchsmc.core.stepping.schedule import Row, Schedule
from torchsmc.core.tracing.errors import ChangesAttributes, StepFailed, Untraceable
from torchsmc.core.tracing.fingerprint import Fingerprint
from torchsmc.core.tracing.flat import name_all
from torchsmc.core.tracing.padding import pad

_MOST_FAMILIES = 64
_MOST_VARIANTS = 16
# A program serves batches down to this fraction of its own, and any at all while it is small.
_LEAST_OCCUPANCY = 1 / 8
_SMALL_BATCH_PARTICLES = 2048


# A family's steps differ only in Python numbers. For each set of those and each batch size, it
# holds a program, or the reason why there is none.
_Sizes: TypeAlias = dict[int, Program | str]
_families: OrderedDict[Hashable, dict[Hashable, _Sizes]] = OrderedDict()
_changing: weakref.WeakKeyDictionary[nn.Module, set[Hashable]] = weakref.WeakKeyDictionary()
_warned: weakref.WeakKeyDictionary[nn.Module, set[str]] = weakref.WeakKeyDictionary()


def run_compiled(
    kernel: Kernel, carry: Carry, schedule: Schedule, start: int, stop: int, noise: NoiseSource
) -> tuple[Carry, Outputs] | None:
    """The carry and the outputs `[stop - start, B, *]`; None if the steps must run eagerly."""
    rows = tree_map(lambda leaf: leaf[start:stop], schedule.rows)
    if rows.active is None and (kernel.batch_size > 1 or not _is_large(kernel)):
        # One program then serves ragged and full batches. A single sequence is never ragged.
        everyone = rows.t.new_ones(stop - start, kernel.batch_size, dtype=torch.bool)
        rows = rows._replace(active=everyone, active_next=everyone)
    try:
        program, fingerprint = _settled_program(kernel, carry, rows)
    except Untraceable as reason:
        _warn_once(kernel, f"runs eagerly, because {reason}")
        return None

    own = name_all("fixed/own", fingerprint.tensors)
    inputs = name_all("carry/", leaves(carry)) | name_all("row/data", leaves(rows))
    inputs |= {name: own[name] for name in program.plan.tensors_used}
    rewind = random_state_restorer(noise.device)
    try:
        with torch.autocast(noise.device.type, enabled=False):
            results = program(inputs, Stretch(start, stop, noise))
    except StepFailed:
        rewind()
        return None
    outputs = rebuild(program.plan.layout, with_role("out/", results).values())
    return rebuild(carry, with_role("carry/", results).values()), outputs


def _settled_program(kernel: Kernel, carry: Carry, rows: Row) -> tuple[Program, Fingerprint]:
    """A step may fill a cache on its modules once. If it changes them again, it stays eager."""
    refused = _changing.setdefault(_owner(kernel), set())
    parts = tuple(map(id, kernel.targets.children()))
    attributes = {module: dict(vars(module)) for module in kernel.targets.modules()}
    for _ in range(0 if parts in refused else 2):
        fingerprint = Fingerprint(kernel.targets, kernel.settings)
        with contextlib.suppress(ChangesAttributes):
            return _program_for(kernel, carry, rows, fingerprint), fingerprint
    refused.add(parts)
    for module, before_trials in attributes.items():
        vars(module).clear()
        vars(module).update(before_trials)
    raise ChangesAttributes


def _program_for(kernel: Kernel, carry: Carry, rows: Row, fingerprint: Fingerprint) -> Program:
    device = rows.t.device
    key = (
        fingerprint.structure,
        (kernel.dtype, kernel.history, kernel.settings.num_particles, device),
        (torch.is_grad_enabled(), torch.get_num_threads()),
        torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type),
        _describe(carry, 1),
        _describe(rows, 2),
    )
    family = _families.setdefault(key, {})
    _families.move_to_end(key)
    if len(_families) > _MOST_FAMILIES:
        _families.popitem(last=False)
    if fingerprint.numbers not in family and len(family) >= _MOST_VARIANTS:
        raise Untraceable("a Python number in its modules keeps changing; hold it in a buffer")

    by_size = family.setdefault(fingerprint.numbers, {})
    if kernel.batch_size not in by_size:
        row = tree_map(lambda leaf: leaf[0], rows)
        by_size[kernel.batch_size] = _compile(kernel, carry, row, fingerprint, by_size)
    program = by_size[kernel.batch_size]
    if isinstance(program, str):
        raise Untraceable(program)
    return program


def _compile(
    kernel: Kernel,
    carry: Carry,
    row: Row,
    fingerprint: Fingerprint,
    by_size: _Sizes,
) -> Program | str:
    """A program, or the reason why there is none."""
    size = kernel.batch_size
    roomy = max(size / _LEAST_OCCUPANCY, _SMALL_BATCH_PARTICLES / kernel.settings.num_particles)
    known = {other: p for other, p in sorted(by_size.items()) if isinstance(p, Program)}
    hosts = [p.loops for other, p in known.items() if size < other <= roomy]
    capacity = 1 << (size - 1).bit_length()
    if not hosts and capacity > size and any(size / 2 < other < size for other in known):
        # Batches are growing by small steps, so make room for the next ones too.
        carry_, row_ = tree_map(partial(_grow, size=capacity), (carry, row))
        larger = _compile(replace(kernel, batch_size=capacity), carry_, row_, fingerprint, {})
        by_size[capacity] = larger
        hosts = [] if isinstance(larger, str) else [larger.loops]
    notes: list[str] = []
    try:
        with warnings.catch_warnings():
            # The compiler's own imports use parts of torch that are deprecated.
            warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"torch\.")
            program = compile_step(kernel, carry, row, fingerprint, hosts, notes.append)
    except ChangesAttributes:
        raise
    except Untraceable as reason:
        return str(reason)
    except Exception as error:  # If the fault is the model's own, the eager path raises it.
        return f"compiling it raised {type(error).__name__}: {str(error).strip()[:300]}"
    for note in notes:
        _warn_once(kernel, note)
    return program


def _is_large(kernel: Kernel) -> bool:
    return kernel.settings.num_particles > _SMALL_BATCH_PARTICLES


def _grow(leaf: torch.Tensor, size: int) -> torch.Tensor:
    return pad(leaf, (size, *leaf.shape[1:])) if leaf.dim() else leaf


def _describe(tree: Tree, leading_axes: int) -> Any:
    """The structure of `tree` and the types of its leaves, without their leading axes."""
    if isinstance(tree, torch.Tensor):
        return tree.shape[leading_axes:], tree.dtype, tree.requires_grad
    if isinstance(tree, dict):
        return tuple((key, _describe(value, leading_axes)) for key, value in tree.items())
    return type(tree), *(_describe(value, leading_axes) for value in tree or ())


def _owner(kernel: Kernel) -> nn.Module:
    """The model, which outlives the targets that each call builds around it."""
    return next(kernel.targets.children(), kernel.targets)


def _warn_once(kernel: Kernel, what: str) -> None:
    owner = _owner(kernel)
    said = _warned.setdefault(owner, set())
    if what not in said:
        said.add(what)
        warnings.warn(f"The compiled sweep of {type(owner).__name__} {what}", stacklevel=2)
