"""The base classes of models."""

from typing import Any

import torch
from torch import nn

from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.filtering.model_calls import Undefined
from torchsmc.core.filtering.optional_methods import takes_step
from torchsmc.core.filtering.simulation import simulate
from torchsmc.core.interface.step import Step

_MARKOV_NAMES = {"prior": "transition", "likelihood": "emission"}


class SequenceModel(nn.Module):
    """A model whose particles each carry a memory m that sums up their past.

        xₜ ~ prior(mₜ₋₁),    yₜ ~ likelihood(xₜ, mₜ₋₁),    mₜ = update(xₜ, yₜ, mₜ₋₁)

    A memory is a tensor `[B, N, *]`, or nested tuples and dicts of them. A distribution's
    `event_shape` is the shape of one state or observation; its `batch_shape` is `()` or has two
    dimensions that broadcast to `[B, N]`.

    Where y is missing, `update` gets a draw from the likelihood, which keeps Ẑ exact. Set
    `reads_observations = False` to skip that draw if `update` ignores y.

    Named parts, point masses and `encode` are as for `StateSpaceModel`. `log_potential` may take
    the memory too, as `log_potential(x, memory, step)`.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class Echo(torchsmc.SequenceModel):
        ...     def initial_memory(self, step): return torch.zeros(1, 1)
        ...     def prior(self, memory, step): return Normal(0.0, 1.0)
        ...     def likelihood(self, x, memory, step): return Normal(x + memory, 1.0)
        ...     def update(self, x, y, memory, step): return (memory + x + y) / 4
        >>> x, y = Echo().simulate(3, 20)
        >>> torchsmc.SMC(Echo(), num_particles=16)(y).log_z.shape
        torch.Size([3])
    """

    reads_observations = True

    def initial_memory(self, step: Step) -> Tree:
        """The memory before the first step. Its leading dimensions broadcast to `[B, N]`."""
        raise NotImplementedError(f"{type(self).__name__} must define initial_memory(step).")

    def prior(self, memory: Tree, step: Step) -> Law:
        """The distribution of this step's state."""
        raise NotImplementedError(f"{type(self).__name__} must define prior(memory, step).")

    def likelihood(self, x: Tree, memory: Tree, step: Step) -> Law:
        """The distribution of this step's observation."""
        raise Undefined(f"{type(self).__name__} must define likelihood(x, memory, step).")

    def update(self, x: Tree, y: Tree, memory: Tree, step: Step) -> Tree:
        """The memory after this step, given `x [B, N, *state]` and `y [B, N, *observation]`."""
        raise NotImplementedError(f"{type(self).__name__} must define update(x, y, memory, step).")

    def simulate(
        self,
        batch_size: int,
        num_steps: int,
        *,
        inputs: Tree = None,
        static: Tree = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tree, Tree]:
        """Draw x `[B, T, *state]` and y `[B, T, *observation]`, without gradients."""
        return simulate(
            self, batch_size, num_steps, inputs=inputs, static=static, generator=generator
        )

    def written_as(self, method: str, first: bool) -> str:
        # For errors: the name under which the user wrote `method`.
        return f"{type(self).__name__}.{method}"


class StateSpaceModel(SequenceModel):
    """A Markov model: x₁ ~ initial(), xₜ ~ transition(xₜ₋₁), yₜ ~ emission(xₜ).

    It is the `SequenceModel` whose memory is its last state. States are `[B, N, *state]`.

    Each method may return a dict of independent parts, and the state is then a dict too. A tensor
    in place of a distribution of the state is a value without noise. `initial` and `transition`
    may draw for themselves with `step.sample`. A model may also define:

    - `log_potential(x, step) -> [B, N]`, an unnormalized score in place of `emission` or beside it.
    - `encode(batch) -> [B, T, *]`, which runs once. Its methods get their slice as `step.context`.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class Volatility(torchsmc.StateSpaceModel):
        ...     def initial(self): return Normal(0.0, 1.0)
        ...     def transition(self, x, step): return Normal(0.9 * x, 0.2)
        ...     def emission(self, x, step): return Normal(0.0, (x / 2).exp())
        >>> x, y = Volatility().simulate(3, 20)
        >>> y.shape
        torch.Size([3, 20])
    """

    reads_observations = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "update" in vars(cls) and "reads_observations" not in vars(cls):
            cls.reads_observations = True  # A memory of its own may take in y.

    def initial(self) -> Law:
        """The distribution of the first state. It may take the step, as `initial(self, step)`."""
        raise NotImplementedError(f"{type(self).__name__} must define initial().")

    def transition(self, x: Tree, step: Step) -> Law:
        """The distribution of the state at `step.t`, given the state `x` before it."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, step).")

    def emission(self, x: Tree, step: Step) -> Law:
        """The distribution of the observation at `step.t`, given the state `x` there."""
        raise Undefined(f"{type(self).__name__} must define emission or log_potential(x, step).")

    def initial_memory(self, step: Step) -> None:
        return None

    def prior(self, memory: Tree | None, step: Step) -> Law:
        if memory is not None:
            return self.transition(memory, step)
        return self.initial(step) if takes_step(self.initial) else self.initial()  # type: ignore[call-arg]

    def likelihood(self, x: Tree, memory: Tree | None, step: Step) -> Law:
        return self.emission(x, step)

    def update(self, x: Tree, y: Tree, memory: Tree | None, step: Step) -> Tree:
        return x

    update.keeps_state = True  # type: ignore[attr-defined]  # The sweep need not call it.

    def written_as(self, method: str, first: bool) -> str:
        method = "initial" if first and method == "prior" else _MARKOV_NAMES.get(method, method)
        return f"{type(self).__name__}.{method}"
