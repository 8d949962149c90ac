"""From a step to a checked program: trace it, then build loops or borrow larger ones."""

import contextlib
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from torchsmc.core.base.noise import random_state_restorer
from torchsmc.core.compiled.build import build, compiler
from torchsmc.core.compiled.native import NativeScan
from torchsmc.core.compiled.program import Loops, Program, as_saved
from torchsmc.core.compiled.scan import PortableScan, Scan, signature
from torchsmc.core.compiled.tape import Tape
from torchsmc.core.compiled.verify import verify
from torchsmc.core.stepping.kernel import Carry, Kernel
from torchsmc.core.stepping.schedule import Row
from torchsmc.core.tracing import draws
from torchsmc.core.tracing.careful import careful
from torchsmc.core.tracing.errors import ChangesAttributes, Untraceable
from torchsmc.core.tracing.fingerprint import Fingerprint
from torchsmc.core.tracing.flat import FlatStep
from torchsmc.core.tracing.graphs import Stage
from torchsmc.core.tracing.plan import Plan, make_plan

# Under this many elements in a step's largest tensor, threads cost more than they save.
_THREADED_FROM = 32_768


def compile_step(
    kernel: Kernel,
    carry: Carry,
    row: Row,
    fingerprint: Fingerprint,
    hosts: Sequence[Loops],
    warn: Callable[[str], None],
) -> Program:
    """A program for this step. It runs on the first of `hosts` that gives the right results."""
    device = row.t.device
    if device.type == "cpu" and compiler() is None:
        raise Untraceable("no C++ compiler was found")
    with _without_side_effects(fingerprint.tensors, device):
        step = FlatStep(kernel, carry, row, fingerprint.tensors)
        _check_unchanged(kernel, fingerprint, ())
        plan = make_plan(step)
        _check_unchanged(kernel, fingerprint, plan.tensors_used)

        def checked(loops: Loops) -> Program:
            program = Program(plan, loops)
            verify(program, step, device)
            return program

        for host in hosts:
            with contextlib.suppress(Untraceable):
                if _fits(plan, host):
                    return checked(host)
        if device.type != "cpu":
            return checked(_portable_loops(plan))
        try:
            return checked(_native_loops(plan, step))
        except Exception as error:
            program = checked(_portable_loops(plan))
            warn(
                f"runs a slower loop over torch.compile, because its native loop failed: {error!r}"
            )
            return program


@contextlib.contextmanager
def _without_side_effects(tensors: list[Tensor], device: torch.device) -> Iterator[None]:
    """Trial steps must leave the random state and the modules' buffers as they were."""
    rewind = random_state_restorer(device)
    buffers = [(tensor, tensor.clone()) for tensor in tensors if not tensor.requires_grad]
    casts = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)  # A cached cast would hide its parameter.
    try:
        yield
    finally:
        rewind()
        torch.set_autocast_cache_enabled(casts)
        changed = [(now, old) for now, old in buffers if not ((now == old) | (old != old)).all()]
        for now, old in changed:
            now.data.copy_(old)
    if changed:
        raise Untraceable("a step changes a buffer in place, as batch normalization does")


def _check_unchanged(kernel: Kernel, before: Fingerprint, read: Container[str]) -> None:
    """A step may put a tensor aside on its modules, unless a later step would `read` it."""
    after = Fingerprint(kernel.targets, kernel.settings)
    replaced = any(
        old is not new and f"fixed/own{index}" in read
        for index, (old, new) in enumerate(zip(before.tensors, after.tensors, strict=False))
    )
    if replaced or before.structure != after.structure or before.numbers != after.numbers:
        raise ChangesAttributes


def _forward_stages(plan: Plan) -> tuple[list[Stage], str | None]:
    """The stages of a forward step, and the flags without which the first is skipped."""
    return (
        ([plan.forward], None) if plan.select is None else ([plan.select, plan.forward], plan.due)
    )


def _portable_loops(plan: Plan) -> Loops:
    backward = None if plan.backward is None else PortableScan([plan.backward], None)
    return Loops(PortableScan(*_forward_stages(plan)), backward, cache(lambda: _careful_loop(plan)))


def _careful_loop(plan: Plan, native: NativeScan | None = None) -> Scan:
    """The backward loop in which 0 × ∞ is 0. It is native if the plain one is."""
    assert plan.backward is not None
    stage = careful(plan.backward, plan.differentiable)
    if native is not None:
        # Whatever stops the compiler, the graph can still be run as it is.
        with contextlib.suppress(Exception), torch.inference_mode(False), torch.no_grad():
            driver, built = build([stage], native.threads)
            return NativeScan(Tape(driver, native.threads), built, None, native.buffers)
    return PortableScan([stage], None, compiled=False)


def _native_loops(plan: Plan, step: FlatStep) -> Loops:
    forward, gate = _forward_stages(plan)
    stages = forward if plan.backward is None else [*forward, plan.backward]
    threads = torch.get_num_threads() if plan.largest >= _THREADED_FROM else 1
    # Buffers made under inference mode could not be written outside it.
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        driver, built = build(stages, threads)
        draws.running.recipes = plan.recipes
        examples = step.inputs | step.gradients
        examples |= plan.before(examples | plan.constants)
        examples |= as_saved(plan.forward(examples))
        forward_scan = NativeScan(Tape(driver, threads), built[: len(forward)], gate, examples)
        backward = None
        if plan.backward is not None:
            backward = NativeScan(Tape(driver, threads), built[-1:], None, examples)
    return Loops(forward_scan, backward, cache(lambda: _careful_loop(plan, backward)))


def _fits(plan: Plan, host: Loops) -> bool:
    """Whether every input and output of the plan has room in the host's."""
    pairs = [(_forward_stages(plan)[0], host.forward)]
    if plan.backward is not None and host.backward is not None:
        pairs.append(([plan.backward], host.backward))
    elif plan.backward is not None or host.backward is not None:
        return False
    return all(
        own.keys() == room.keys() and all(_has_room(room[name], own[name]) for name in own)
        for stages, scan in pairs
        for own, room in zip(signature(stages), (scan.inputs, scan.outputs), strict=True)
    )


def _has_room(room: Tensor, own: Tensor) -> bool:
    alike = room.dtype == own.dtype and room.dim() == own.dim()
    return alike and all(have >= need for have, need in zip(room.shape, own.shape, strict=True))
