"""One step and its gradient as a function of named tensors, which is the form that is traced.

A name's prefix is its role in the loop: "carry/" passes from step to step, "row/" is read from and
"out/" written to an array along time, and "fixed/" is the same at every step. In the backward pass
a "d" follows the prefix, and "sum/" is added up over the steps.
"""

from collections.abc import Mapping
from functools import cache, partial
from typing import TypeAlias

import torch
from torch import Tensor

from torchsmc.core.base.noise import Slot
from torchsmc.core.base.private import has_gradient_hooks
from torchsmc.core.base.tree import Tree, leaves, rebuild, tree_map
from torchsmc.core.stepping.kernel import Carry, Kernel
from torchsmc.core.stepping.recompute import reaches_only
from torchsmc.core.stepping.schedule import Row
from torchsmc.core.tracing.errors import Untraceable
from torchsmc.core.tracing.trial import Trial

Named: TypeAlias = dict[str, Tensor]

ANCESTORS = "carry/ancestors"


def name_all(prefix: str, tensors: list[Tensor]) -> Named:
    """Number the tensors after `prefix`."""
    return {f"{prefix}{index}": tensor for index, tensor in enumerate(tensors)}


@cache
def gradient_name(name: str) -> str:
    """The name of a value's gradient. The backward loop reads what the forward one writes."""
    role, _, rest = name.partition("/")
    return {"carry": "carry", "row": "out", "out": "row", "fixed": "sum"}[role] + f"/d{rest}"


class FlatStep:
    """The step with example inputs, found by running it until they stop changing.

    Without a carry it is the first step.

    Attributes:
        inputs: Leaf tensors for the carry, one row, the noise and the modules' own tensors.
        gradients: An incoming gradient for each result that has one.
        slots: The noise that the step asks for, by input name.
        layout: The structure of the next carry and of the step's outputs.
    """

    def __init__(self, kernel: Kernel, carry: Carry | None, row: Row, trial: Trial) -> None:
        self._kernel, self._carry, self._row, self.trial = kernel, carry, row, trial
        self.is_first = carry is None
        self._tracking = torch.is_grad_enabled()
        self._own: dict[str, Tensor] = {}
        self.slots: dict[str, Slot] = {}
        self.layout: Tree = None
        self.gradients: Named = {}
        everyone_due = carry and carry._replace(due=torch.ones_like(carry.due))
        self.inputs = {
            **name_all("carry/", [as_leaf(leaf.contiguous()) for leaf in leaves(everyone_due)]),
            **self.named_row(row),
        }
        trial.take_as_varying(self.inputs.values())

    def rehearse(self) -> None:
        """Run the step and its gradient, before the modules' tensors are known."""
        if self._kernel.settings.ess_threshold > 0 and not self.is_first:
            self.inputs[ANCESTORS] = self.select(self.inputs).contiguous()
        results = [result for result in self._settle().values() if result.requires_grad]
        # Only to see what a custom backward pass reads, so towards nothing that has hooks.
        sources = [x for x in self.inputs.values() if x.requires_grad]
        if self._tracking and results and sources:
            with self.trial.running():
                ones = list(map(torch.ones_like, results))
                torch.autograd.grad(results, sources, ones, retain_graph=True, allow_unused=True)

    def hold(self, tensors: list[Tensor]) -> None:
        """Make inputs of the modules' own tensors."""
        self._own = name_all("fixed/own", tensors)
        for name, tensor in self._own.items():
            # Tensors that derive from each other would count twice in a gradient taken to both.
            apart = tensor.requires_grad and (not tensor.is_leaf or has_gradient_hooks(tensor))
            self.inputs[name] = as_leaf(tensor) if apart else tensor
        results = self._settle()
        self.gradients = {
            gradient_name(name): self.trial.random("normal", result.shape, result.dtype)
            for name, result in results.items()
            if result.requires_grad and self._tracking
        }
        if not reaches_only(results.values(), self.inputs.values()):
            raise Untraceable("its gradient reaches a tensor that none of its modules holds")

    def named_row(self, row: Row) -> Named:
        """A row as inputs."""
        return name_all("row/data", [as_leaf(leaf.contiguous()) for leaf in leaves(row)])

    def select(self, values: Named) -> Tensor:
        """The ancestors."""
        with self.trial.running(self._stand_ins(values)):
            return self._kernel.select(
                *self._unpack(values), lambda slot: self._noise(slot, values)
            )

    def advance(self, values: Named) -> Named:
        """The next carry and the outputs."""
        carry, row = self._unpack(values)
        fetch = partial(self._noise, values=values)
        with self.trial.running(self._stand_ins(values)):
            if self.is_first:
                moved, outputs = self._kernel.start(row, fetch)
            else:
                moved, outputs = self._kernel.advance(carry, values.get(ANCESTORS), row, fetch)
        self.layout = tree_map(lambda _: _BLANK, (carry or moved, outputs))
        return name_all("carry/", leaves(moved, like=carry)) | name_all("out/step", leaves(outputs))

    def differentiate(self, values: Named, results: Named) -> Named:
        """The gradients of the inputs, given those of the `results` among `values`."""
        ends = {name: r for name, r in results.items() if gradient_name(name) in self.gradients}
        sources = {name: values[name] for name, x in self.inputs.items() if x.requires_grad}
        if not ends:
            return {}
        incoming = [values[gradient_name(name)] for name in ends]
        with self.trial.running():
            found = torch.autograd.grad(
                list(ends.values()), list(sources.values()), incoming, allow_unused=True
            )
        return {
            gradient_name(name): torch.zeros_like(source) if gradient is None else gradient
            for (name, source), gradient in zip(sources.items(), found, strict=True)
            if gradient is not None or name.startswith("carry/")
        }

    def _stand_ins(self, values: Named) -> Mapping[int, Tensor]:
        return {id(own): values[n] for n, own in self._own.items() if values[n] is not own}

    def _unpack(self, values: Named) -> tuple[Carry, Row]:
        return _named_tree(self._carry, "carry/", values), _named_tree(
            self._row, "row/data", values
        )

    def _noise(self, slot: Slot, values: Named) -> Tensor:
        name = f"row/noise{slot.phase}.{slot.order}"
        if name not in self.slots:
            self.slots[name] = slot
            self.inputs[name] = self.trial.random(slot.kind, slot.shape, slot.dtype)
        return values[name]

    def _settle(self) -> Named:
        """Track the gradient of each carried tensor that comes to have one at some later step."""
        while True:
            results, settled = self.advance(self.inputs), True
            for name in results.keys() & self.inputs.keys():
                before, after = self.inputs[name], results[name]
                if (before.shape, before.dtype) != (after.shape, after.dtype):
                    raise Untraceable("its particles change their shape or dtype between steps")
                if self._tracking and after.requires_grad and not before.requires_grad:
                    before.requires_grad_()
                    settled = False
            if settled:
                return results


_BLANK = torch.empty(0)


def as_leaf(tensor: Tensor) -> Tensor:
    """A copy with no past, which has a gradient if `tensor` would get one."""
    return tensor.detach().clone().requires_grad_(tensor.requires_grad and torch.is_grad_enabled())


def _named_tree(like: Tree, prefix: str, values: Named) -> Tree:
    return rebuild(like, (values[f"{prefix}{index}"] for index in range(len(leaves(like)))))
