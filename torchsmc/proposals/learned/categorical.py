"""A learned proposal for discrete states."""

from typing import Any, Unpack

from torch import Tensor
from torch import distributions as td

from torchsmc.blocks.parts import Parts
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law
from torchsmc.core.distributions.support import unwrap
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int
from torchsmc.proposals.learned.base import LearnedProposal, NetworkOptions


class CategoricalProposal(LearnedProposal):
    """The prior's probabilities, tilted by a network. Before training it is the bootstrap filter.

        qₜ(k) ∝ f(k | past) exp aₖ,    a = network(past, yₜ, uₜ, future)

    The prior is a `Categorical`, `OneHotCategorical` or `Bernoulli`, perhaps inside `Independent`.
    Draws cannot be reparameterized, so train it with the inclusive KL, the amortized objective, or
    `gradient="score"`.

    Args:
        num_states: The values that one label can take; 2 for a `Bernoulli`. Of parts, the most.
        state_dim: The numbers in one state: 1 for a label, `num_states` if that is one-hot.

    The other arguments are those of `AmortizedProposal`.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.HiddenMarkov(3, 2)
        >>> proposal = CategoricalProposal(1, 2, num_states=3)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=8)
        >>> torchsmc.objectives.InclusiveKL()(smc, model.simulate(4, 10)[1]).loss.backward()
    """

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        *,
        num_states: int,
        **network: Unpack[NetworkOptions],
    ) -> None:
        size = positive_int(state_dim, "state_dim") * positive_int(num_states, "num_states")
        # The innovation is that of a continuous state.
        network.setdefault("innovation", False)
        super().__init__(state_dim, observation_dim, size, **network)
        self.num_states = num_states

    def _suits(self, part: td.Distribution) -> bool:
        return isinstance(unwrap(part), td.Categorical | td.OneHotCategorical | td.Bernoulli)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        if not self._suits(parts.guided[0]):
            raise TypeError(
                f"CategoricalProposal needs a Categorical, OneHotCategorical or Bernoulli prior, "
                f"but the model gave a {type(unwrap(parts.prior)).__name__}."
            )
        found = max(map(_num_states, parts.guided))
        # The part with the most labels need not be random at every step.
        if found > self.num_states or (parts.plain and found < self.num_states):
            raise ValueError(
                f"CategoricalProposal was built with num_states={self.num_states}, but the "
                f"model's prior has {found}."
            )
        tilts = self.network(parts.prior, past, step).to(step.dtype)
        tilts = tilts.unflatten(-1, (-1, self.num_states))
        return parts.replaced(map(_tilted, parts.guided, parts.each(tilts, -2)))


def _num_states(prior: td.Distribution) -> int:
    family: Any = unwrap(prior)
    return 2 if isinstance(family, td.Bernoulli) else family.param_shape[-1]


def _tilted(prior: td.Distribution, tilts: Tensor) -> td.Distribution:
    family: Any = unwrap(prior)
    tilts = tilts[..., : _num_states(prior)].reshape(*tilts.shape[:2], *prior.event_shape, -1)
    if isinstance(family, td.Bernoulli):
        tilts = tilts[..., 1] - tilts[..., 0]
    elif isinstance(family, td.OneHotCategorical):
        tilts = tilts[..., 0]  # The state's own last axis runs over the labels.
    tilted = type(family)(logits=family.logits.to(tilts) + tilts)
    axes = len(prior.event_shape) - len(family.event_shape)
    return td.Independent(tilted, axes) if axes else tilted
