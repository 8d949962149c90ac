"""A compiled step, run over a stretch of time as one differentiable operation."""

import contextlib
import math
import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource, Slot
from torchsmc.core.base.private import is_batched
from torchsmc.core.compiled.batched import one_by_one
from torchsmc.core.compiled.scan import Scan, signature, with_role
from torchsmc.core.stepping.recompute import refuse_second_derivatives
from torchsmc.core.tracing import draws
from torchsmc.core.tracing.bounds import FAULTS
from torchsmc.core.tracing.careful import careful
from torchsmc.core.tracing.errors import StepFailed
from torchsmc.core.tracing.flat import ANCESTORS, Named, gradient_name
from torchsmc.core.tracing.graphs import Stage
from torchsmc.core.tracing.padding import crop, pad
from torchsmc.core.tracing.plan import Plan


@dataclass(frozen=True)
class Loops:
    """The compiled loops. They hold buffers, so one thread at a time may run them."""

    forward: Scan
    backward: Scan | None
    careful: Callable[[], Scan]  # builds, once, the backward loop in which 0 × ∞ is 0
    lock: threading.Lock = field(default_factory=threading.Lock)


class Stretch(NamedTuple):
    """The positions to run, and the source of their noise."""

    start: int
    stop: int
    noise: NoiseSource
    alarm: Callable[[], None] | None = None  # is called if their gradient is not finite


class _Pass:
    """A loop that carries out some of a plan's stages, with all that its runs have in common."""

    def __init__(self, plan: Plan, scan: Scan, stages: list[Stage | None], reverse: bool) -> None:
        self.plan, self.scan, self.reverse = plan, scan, reverse
        inputs, self.wanted = signature([stage for stage in stages if stage is not None])
        room = scan.inputs | scan.outputs
        self.padded = any(own.shape != room[n].shape for n, own in (inputs | self.wanted).items())
        self.slots = {name: slot for name, slot in plan.slots.items() if name in scan.inputs}
        self.rows = [name for name in with_role("row/", scan.inputs) if name not in self.slots]
        self.outputs = [(n, x.shape, x.dtype) for n, x in with_role("out/", scan.outputs).items()]
        self.faults = list(with_role(FAULTS, scan.outputs))
        self.length = min((slot.block_length for slot in self.slots.values()), default=1024)

    def __call__(self, values: Named, stretch: Stretch, lock: threading.Lock) -> Named:
        (start, stop, noise, _), scan, length = stretch, self.scan, self.length
        if self.padded:
            # Rows that only fill up the batch get no gradient, so they add none to the parameters'.
            values = {
                name: pad(values[name], template.shape, zeros=name in self.plan.differentiable)
                for name, template in scan.inputs.items()
                if name in values and name not in self.slots
            }
        outputs = {
            name: torch.empty(stop - start, *shape, dtype=dtype, device=noise.device)
            for name, shape, dtype in self.outputs
        }
        arrays = {name: values[name] for name in self.rows} | outputs
        chunks = [(start, stop)]
        if start // length != (stop - 1) // length:
            edges = [start, *range(start - start % length + length, stop, length), stop]
            chunks = list(pairwise(edges))[:: -1 if self.reverse else 1]
        if type(noise) is NoiseSource:  # Other noise may be stored, and must not hold a library.
            noise.fill = scan.fill

        with lock:
            draws.running.recipes = self.plan.recipes
            scan.load(values, noise.device)
            for index, (first, last) in enumerate(chunks):
                if scan.threads > 1 and index % scan.threads == 1:
                    coming = chunks[index : index + scan.threads]
                    _prepare_noise(scan, noise, self.slots.values(), coming)
                chunk = arrays
                if len(chunks) > 1:
                    chunk = {n: a[first - start : last - start] for n, a in arrays.items()}
                for name, slot in self.slots.items():
                    offset, block = noise.block(slot, first)
                    if block.shape[0] != last - first:
                        block = block[first - offset : last - offset]
                    chunk[name] = pad(block, scan.inputs[name].shape) if self.padded else block
                scan.run(chunk, last - first, reverse=self.reverse)
            results = scan.results() | outputs
        for name in self.faults:
            if name in results and results[name].item():
                raise StepFailed("An index was out of range, or an operation refused its input.")
        if self.padded:
            return {n: crop(results[n], x.shape) for n, x in self.wanted.items() if n in results}
        return results


class Program:
    """A plan and loops that carry it out, which may have been compiled for a larger batch."""

    def __init__(self, plan: Plan, loops: Loops) -> None:
        self.plan, self.loops = plan, loops
        self._forward = _Pass(plan, loops.forward, [plan.select, plan.forward], False)
        self._backward = None
        if loops.backward is not None:
            self._backward = _Pass(plan, loops.backward, [plan.backward], True)
        #: The names of the last carry and of the step's own outputs.
        self.result_names = list(with_role(("carry/", "out/step"), plan.forward.outputs))
        self._saved = {n: n.replace("out/", "row/") for n in plan.forward.outputs if "saved" in n}
        #: By its name, the place of each result that has a gradient.
        self.incoming = {
            gradient_name(name): place
            for place, name in enumerate(self.result_names)
            if gradient_name(name) in plan.differentiable
        }
        reached = plan.backward.outputs | plan.after.outputs if plan.backward and plan.after else {}
        self._reached = with_role(("carry/", "out/", "sum/d"), reached)

    def __call__(self, inputs: Named, stretch: Stretch) -> Sequence[Tensor]:
        """The last carry and all outputs. The "row/" `inputs` have a leading time axis."""
        if self.plan.backward is not None:
            stretch.noise.keep_blocks()
            return _Steps.apply(self, stretch, list(inputs), *inputs.values())  # type: ignore[no-any-return]
        with torch.no_grad() if torch.is_grad_enabled() else contextlib.nullcontext():
            results = self.forward(inputs, stretch)[0]
        return [results[name] for name in self.result_names]

    def forward(self, inputs: Named, stretch: Stretch) -> tuple[Named, Named]:
        """At least the results, and all that `backward` needs besides the inputs."""
        values = inputs | self.plan.constants
        fixed = self.plan.before(values)
        values |= fixed
        values.pop(ANCESTORS, None)
        results = self._forward(values, stretch, self.loops.lock)
        for out, row in self._saved.items():
            fixed[row] = results[out]
        return results, fixed

    def backward(self, inputs: Named, saved: Named, incoming: Named, stretch: Stretch) -> Named:
        """The gradients of the inputs, given the `incoming` gradients of the results."""
        found = self.plain_backward(inputs, saved, incoming, stretch)
        if _is_finite(found):
            return found
        with self.loops.lock:
            again = _Pass(self.plan, self.loops.careful(), [self.plan.backward], True)
        found = self._pull(again, self._careful_after, inputs, saved | incoming, stretch)
        if stretch.alarm is not None and not _is_finite(found):
            stretch.alarm()
        return found

    def plain_backward(
        self, inputs: Named, saved: Named, incoming: Named, stretch: Stretch
    ) -> Named:
        """`backward`, but 0 × ∞ is NaN."""
        assert self._backward is not None and self.plan.after is not None
        return self._pull(self._backward, self.plan.after, inputs, saved | incoming, stretch)

    @cached_property
    def _careful_after(self) -> Stage:
        assert self.plan.after is not None
        return careful(self.plan.after, with_role("sum/", self.plan.after.inputs))

    def _pull(
        self, loop: _Pass, after: Stage, inputs: Named, others: Named, stretch: Stretch
    ) -> Named:
        values = inputs | self.plan.constants | others
        results = loop(values, stretch, self.loops.lock)
        results |= after(values | results)
        return {name: results[name] for name in self._reached}

    def sources(self, inputs: Named) -> Named:
        """The inputs that get a gradient, by the name of that."""
        named = {gradient_name(name): tensor for name, tensor in inputs.items()}
        return {name: named[name] for name in self._reached if name in named}


def _is_finite(gradients: Named) -> bool:
    return math.isfinite(sum([gradient.sum().item() for gradient in gradients.values()]))


def _prepare_noise(
    scan: Scan, noise: NoiseSource, slots: Collection[Slot], chunks: list[tuple[int, int]]
) -> None:
    """A generator uses one core, so each thread draws the noise of one of the coming chunks."""
    if type(noise).draw is not NoiseSource.draw:
        return  # Other noise may depend on the order in which it is asked for.
    shortest = min((slot.block_length for slot in slots), default=0)

    def prepare(start: int) -> None:
        for slot in slots:
            if slot.block_length == shortest and start % shortest == 0:
                noise.prepare(slot, start)

    scan.side_by_side([partial(prepare, start) for start, _ in chunks])


def as_saved(outputs: Named) -> Named:
    """What the forward step wrote for the backward one, under the names by which that reads it."""
    return {n.replace("out/", "row/"): v for n, v in with_role("out/saved", outputs).items()}


class _Steps(torch.autograd.Function):
    """Keeps only the carry of each step. The backward pass recomputes the steps from it."""

    @staticmethod
    def forward(
        ctx: Any, program: Program, stretch: Stretch, names: list[str], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        results, saved = program.forward(dict(zip(names, tensors, strict=True)), stretch)
        ctx.program, ctx.stretch, ctx.names, ctx.saved_names = program, stretch, names, list(saved)
        ctx.save_for_backward(*tensors, *saved.values())
        values, tracked = tuple(results[n] for n in program.result_names), program.incoming.values()
        ctx.mark_non_differentiable(*(x for place, x in enumerate(values) if place not in tracked))
        ctx.set_materialize_grads(False)
        return values

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        program, stretch, tensors, count = (
            ctx.program,
            ctx.stretch,
            ctx.saved_tensors,
            len(ctx.names),
        )
        inputs = dict(zip(ctx.names, tensors[:count], strict=True))
        saved = dict(zip(ctx.saved_names, tensors[count:], strict=True))
        incoming = {}
        for name, place in program.incoming.items():
            if (gradient := gradients[place]) is not None:
                incoming[name] = gradient
            elif name.startswith("row/"):
                like = program.plan.forward.outputs[program.result_names[place]]
                zero = torch.zeros((), dtype=like.dtype, device=stretch.noise.device)
                incoming[name] = zero.expand(stretch.stop - stretch.start, *like.shape)

        def pull(incoming: Named) -> Named:
            with without_autocast(stretch.noise.device):
                return program.backward(inputs, saved, incoming, stretch)  # type: ignore[no-any-return]

        if any(map(is_batched, incoming.values())):
            found = one_by_one(pull, incoming, program.sources(inputs))
        else:
            found = pull(incoming)
        return None, None, None, *(found.get(gradient_name(name)) for name in ctx.names)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A trace holds autocast's casts already."""
    enabled = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else contextlib.nullcontext()
