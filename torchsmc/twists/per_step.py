"""Quadratic twists with their own coefficients for each step of given sequences."""

import math

import torch
from torch import nn
from torch.distributions import Distribution

from torchsmc.blocks.networks import flatten_features
from torchsmc.blocks.quadratic import Quadratic
from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.tied import TiedTwist


class JointTwist(TiedTwist):
    """A twist whose `coefficients` are a `Quadratic` in the state, or in it and the memory."""

    def potential(self, prior: Distribution, past: Tree, step: Step) -> Quadratic:
        return given_past(step.context, prior.event_shape.numel(), past, self)


class TabulatedTwist(JointTwist):
    """A twist that looks its coefficients up by sequence and step, and never reads y."""

    def table(self) -> Quadratic:
        """The coefficients, with leading axes `[sequences, steps]`. One sequence serves many."""
        raise NotImplementedError

    def coefficients(self, batch: Batch) -> Quadratic:
        table, t = self.table(), batch.t.where(batch.valid, 0)
        count, num_steps = table.constant.shape
        if int(t.max()) >= num_steps or count not in (1, len(t)):
            raise ValueError(
                f"{type(self).__name__} belongs to {count} sequence(s) of {num_steps} steps, but "
                f"the data have {len(t)} and reach step {int(t.max()) + 1}. Filter other data "
                f"without it, or train a RecurrentQuadraticTwist, which reads y."
            )
        sequences = torch.arange(count, device=t.device)[:, None]
        return tree_map(lambda leaf: leaf[sequences, t].to(batch.dtype), table)


class QuadraticTwist(TabulatedTwist):
    """A learned quadratic potential for each step of one sequence, for Gaussian priors f.

        log ψ̄ₜ(z) = ιₜ · z − ½ zᵀ Λₜ z,    ψₜ = E_f[ψ̄ₜ₊₁]

    Pair it with `TiedProposal`. It never reads y, so it suits only the sequence that it was
    trained on, and it refuses steps past `num_steps`.

    Args:
        state_dim: The numbers in one state.
        memory_dim: At 0, z is the state, which is all that a state-space model needs. Otherwise z
            is the state followed by this many numbers of the memory before it: all of them.
        diagonal: Keep Λ diagonal. Only a full Λ couples the state to the memory.
        initial_precision: Every Λ starts as this multiple of the identity, and every ι at zero.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility(3)
        >>> twist = torchsmc.twists.QuadraticTwist(num_steps=9, state_dim=3)
        >>> proposal = torchsmc.proposals.TiedProposal()
        >>> smc = torchsmc.SMC(model, proposal=proposal, twist=twist, num_particles=4)
        >>> torchsmc.objectives.TwistRecursion()(smc, model.simulate(1, 9)[1]).loss.backward()
    """

    def __init__(
        self,
        num_steps: int,
        state_dim: int,
        *,
        memory_dim: int = 0,
        diagonal: bool = True,
        initial_precision: float = 0.5,
    ) -> None:
        super().__init__()
        if not 0 < initial_precision < math.inf:
            raise ValueError(f"initial_precision must be positive, not {initial_precision!r}.")
        self.memory_dim = memory_dim and positive_int(memory_dim, "memory_dim")
        size = positive_int(state_dim, "state_dim") + self.memory_dim
        shape = positive_int(num_steps, "num_steps"), size
        self.slope = nn.Parameter(torch.zeros(shape))
        self.log_precision = nn.Parameter(torch.full(shape, math.log(initial_precision)))
        self.lower = None if diagonal else nn.Parameter(torch.zeros(*shape, size))

    def table(self) -> Quadratic:
        precision = self.log_precision.exp()
        if self.lower is not None:
            root = precision.sqrt().diag_embed() + self.lower.tril(-1)
            precision = root @ root.mT
        zeros = torch.zeros_like(self.slope)
        table = Quadratic(zeros, zeros[:, 0], self.slope, precision)
        return tree_map(lambda leaf: leaf[None], table)


class FittedTwist(TabulatedTwist):
    """Fixed coefficients `[B, T, *]`, as iterated auxiliary SMC finds them."""

    def __init__(self, table: Quadratic) -> None:
        super().__init__()
        for name, value in table._asdict().items():
            self.register_buffer(name, value)

    def table(self) -> Quadratic:
        return Quadratic(*(getattr(self, name) for name in Quadratic._fields))


def given_past(joint: Quadratic, state_dim: int, past: Tree, owner: object) -> Quadratic:
    """The function of the state that `joint` is for each particle's `past`, if it reads that."""
    size = joint.centre.shape[-1]
    if size == state_dim:
        return joint
    memory_dim = sum(math.prod(leaf.shape[2:]) for leaf in leaves(past))
    if size != state_dim + memory_dim:
        raise ValueError(
            f"{type(owner).__name__} has coefficients for {size} numbers (state_dim + memory_dim), "
            f"but a state holds {state_dim} and the memory before it {memory_dim}."
        )
    return joint.given(flatten_features(past, joint.centre.dtype))
