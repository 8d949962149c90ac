"""A compiled step, run over a stretch of time as one differentiable operation."""

import math
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.noise import NoiseSource, Slot
from torchsmc.core.base.private import is_batched
from torchsmc.core.compiled.batched import one_by_one
from torchsmc.core.compiled.scan import Scan, with_role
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


@dataclass(frozen=True)
class Stretch:
    """The positions to run, and the source of their noise."""

    start: int
    stop: int
    noise: NoiseSource


@dataclass(frozen=True)
class Program:
    """A plan and loops that carry it out, which may have been compiled for a larger batch."""

    plan: Plan
    loops: Loops

    def __call__(self, inputs: Named, stretch: Stretch) -> Named:
        """The last carry and all outputs. The "row/" `inputs` have a leading time axis."""
        if self.plan.backward is None:
            with torch.no_grad():
                return self.forward(inputs, stretch)[0]
        stretch.noise.keep_blocks()
        results = _Steps.apply(self, stretch, list(inputs), *inputs.values())
        return dict(zip(self.result_names, results, strict=True))

    @property
    def result_names(self) -> list[str]:
        """The names of the last carry and of the step's own outputs."""
        return list(with_role(("carry/", "out/step"), self.plan.forward.outputs))

    def forward(self, inputs: Named, stretch: Stretch) -> tuple[Named, Named]:
        """The results, and all that `backward` needs besides the inputs."""
        plan = self.plan
        fixed = plan.before(inputs | plan.constants)
        values = inputs | fixed
        if plan.select is not None:
            template = plan.select.outputs[ANCESTORS]
            values[ANCESTORS] = _zeros(template, stretch)
        results = self._scan(self.loops.forward, plan.forward.outputs, values, stretch, False)
        return {name: results[name] for name in self.result_names}, as_saved(results) | fixed

    def backward(self, inputs: Named, saved: Named, incoming: Named, stretch: Stretch) -> Named:
        """The gradients of the inputs, given the `incoming` gradients of the results."""
        found = self.plain_backward(inputs, saved, incoming, stretch)
        if math.isfinite(sum(float(gradient.sum()) for gradient in found.values())):
            return found
        with self.loops.lock:
            scan = self.loops.careful()
        return self._backward(scan, self._careful_after, inputs, saved, incoming, stretch)

    def plain_backward(
        self, inputs: Named, saved: Named, incoming: Named, stretch: Stretch
    ) -> Named:
        """`backward`, but 0 × ∞ is NaN."""
        assert self.loops.backward is not None and self.plan.after is not None
        return self._backward(
            self.loops.backward, self.plan.after, inputs, saved, incoming, stretch
        )

    @cached_property
    def _careful_after(self) -> Stage:
        assert self.plan.after is not None
        return careful(self.plan.after, with_role("sum/", self.plan.after.inputs))

    def _backward(
        self,
        scan: Scan,
        after: Stage,
        inputs: Named,
        saved: Named,
        incoming: Named,
        stretch: Stretch,
    ) -> Named:
        plan = self.plan
        assert plan.backward is not None
        values = with_role("row/", inputs) | saved | incoming
        for name, template in with_role("carry/", plan.backward.outputs).items():
            if name not in values:
                values[name] = _zeros(template, stretch)
        results = self._scan(scan, plan.backward.outputs, values, stretch, True)
        totals = after(inputs | plan.constants | results)
        return with_role(("carry/", "out/"), results) | totals

    def _scan(
        self,
        scan: Scan,
        wanted: Mapping[str, Tensor],
        values: Named,
        stretch: Stretch,
        reverse: bool,
    ) -> Named:
        start, stop, noise = stretch.start, stretch.stop, stretch.noise
        # Rows that only fill up the batch get no gradient, so they add none to the parameters'.
        values = {
            name: pad(values[name], template.shape, zeros=name in self.plan.differentiable)
            for name, template in scan.inputs.items()
            if name not in self.plan.slots
        }
        outputs = {
            name: torch.empty(
                stop - start, *template.shape, dtype=template.dtype, device=noise.device
            )
            for name, template in with_role("out/", scan.outputs).items()
        }
        arrays = with_role("row/", values) | outputs
        slots = {name: slot for name, slot in self.plan.slots.items() if name in scan.inputs}
        length = min((slot.block_length for slot in slots.values()), default=1024)
        edges = [start, *range(start - start % length + length, stop, length), stop]
        chunks = list(pairwise(edges))[:: -1 if reverse else 1]

        with self.loops.lock:
            draws.running.recipes = self.plan.recipes
            scan.load(values)
            for index, (first, last) in enumerate(chunks):
                if scan.threads > 1 and index % scan.threads == 1:
                    _prepare_noise(
                        scan, noise, slots.values(), chunks[index : index + scan.threads]
                    )
                whole = len(chunks) == 1
                chunk = {
                    n: a if whole else a[first - start : last - start] for n, a in arrays.items()
                }
                for name, slot in slots.items():
                    offset, block = noise.block(slot, first)
                    chunk[name] = pad(
                        block[first - offset : last - offset], scan.inputs[name].shape
                    )
                scan.run(chunk, last - first, reverse=reverse)
            results = scan.results() | outputs
        if any(with_role(FAULTS, results).values()):
            raise StepFailed("An index was out of range, or another operation refused its input.")
        return {
            n: crop(results[n], template.shape) for n, template in wanted.items() if n in results
        }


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


def _zeros(template: Tensor, stretch: Stretch) -> Tensor:
    return torch.zeros(template.shape, dtype=template.dtype, device=stretch.noise.device)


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
        ctx.mark_non_differentiable(
            *(r for n, r in results.items() if gradient_name(n) not in program.plan.differentiable)
        )
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        program, tensors, count = ctx.program, ctx.saved_tensors, len(ctx.names)
        inputs = dict(zip(ctx.names, tensors[:count], strict=True))
        saved = dict(zip(ctx.saved_names, tensors[count:], strict=True))
        sources = {gradient_name(name): tensor for name, tensor in inputs.items()}

        def pull(incoming: Named) -> Named:
            with torch.autocast(ctx.stretch.noise.device.type, enabled=False):
                return program.backward(inputs, saved, incoming, ctx.stretch)

        incoming = dict(zip(map(gradient_name, program.result_names), gradients, strict=True))
        if any(map(is_batched, gradients)):
            reached = program.plan.backward.outputs | program.plan.after.outputs
            found = one_by_one(pull, incoming, {n: x for n, x in sources.items() if n in reached})
        else:
            found = pull(incoming)
        return None, None, None, *map(found.get, sources)
