"""The base classes of models."""

from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.simulation import simulate
from torchsmc.core.interface.step import Step


class SequenceModel(nn.Module):
    """A model whose particles each carry a memory m that sums up their past.

        xₜ ~ prior(mₜ₋₁),    yₜ ~ likelihood(xₜ, mₜ₋₁),    mₜ = update(xₜ, yₜ, mₜ₋₁)

    A memory is a tensor `[B, N, *]`, or nested tuples and dicts of them. A distribution's
    `event_shape` is the shape of one state or observation; its `batch_shape` is `()` or has two
    dimensions that broadcast to `[B, N]`.

    Where y is missing, `update` gets a draw from the likelihood, which keeps Ẑ exact. Set
    `reads_observations = False` to skip that draw if `update` ignores y.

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

    def prior(self, memory: Tree, step: Step) -> Distribution:
        """The distribution of this step's state."""
        raise NotImplementedError(f"{type(self).__name__} must define prior(memory, step).")

    def likelihood(self, x: Tensor, memory: Tree, step: Step) -> Distribution:
        """The distribution of this step's observation."""
        raise NotImplementedError(f"{type(self).__name__} must define likelihood(x, memory, step).")

    def update(self, x: Tensor, y: Tensor, memory: Tree, step: Step) -> Tree:
        """The memory after this step, given `x [B, N, *state]` and `y [B, N, *observation]`."""
        raise NotImplementedError(f"{type(self).__name__} must define update(x, y, memory, step).")

    def simulate(
        self, batch_size: int, num_steps: int, *, inputs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw x `[B, T, *state]` and y `[B, T, *observation]`, without gradients."""
        return simulate(self, batch_size, num_steps, inputs=inputs)

    def written_as(self, method: str, first: bool) -> str:
        # For errors: the name under which the user wrote `method`.
        return f"{type(self).__name__}.{method}"


class StateSpaceModel(SequenceModel):
    """A Markov model: x₁ ~ initial(), xₜ ~ transition(xₜ₋₁), yₜ ~ emission(xₜ).

    It is the `SequenceModel` whose memory is its last state. States are `[B, N, *state]`.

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

    def initial(self) -> Distribution:
        """The distribution of the first state."""
        raise NotImplementedError(f"{type(self).__name__} must define initial().")

    def transition(self, x: Tensor, step: Step) -> Distribution:
        """The distribution of the state at `step.t`, given the state `x` before it."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, step).")

    def emission(self, x: Tensor, step: Step) -> Distribution:
        """The distribution of the observation at `step.t`, given the state `x` there."""
        raise NotImplementedError(f"{type(self).__name__} must define emission(x, step).")

    def initial_memory(self, step: Step) -> None:
        return None

    def prior(self, memory: Tensor | None, step: Step) -> Distribution:
        return self.initial() if memory is None else self.transition(memory, step)

    def likelihood(self, x: Tensor, memory: Tensor | None, step: Step) -> Distribution:
        return self.emission(x, step)

    def update(self, x: Tensor, y: Tensor, memory: Tensor | None, step: Step) -> Tensor:
        return x

    def written_as(self, method: str, first: bool) -> str:
        own = {"prior": "initial" if first else "transition", "likelihood": "emission"}
        return super().written_as(own.get(method, method), first)
