"""What the proposals that read a `ProposalNetwork` share."""

from typing import Any, TypedDict, Unpack

from torch import Tensor

from torchsmc.blocks.frame import FrameProposal
from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.batch import Batch
from torchsmc.proposals.learned.network import ProposalNetwork

_LOG_STRETCH_LIMIT = 8.0


class NetworkOptions(TypedDict, total=False):
    """The keyword arguments of `AmortizedProposal`, with the same defaults."""

    past_dim: int | None
    input_dim: int
    num_classes: int | None
    width: int
    depth: int
    future_size: int
    innovation: bool
    memory_key: str | None


class LearnedProposal(FrameProposal):
    """A proposal whose `network(prior, past, step)` gives each particle `output_dim` numbers."""

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        output_dim: int,
        **network: Unpack[NetworkOptions],
    ) -> None:
        super().__init__()
        options: dict[str, Any] = dict(network)
        if options.get("past_dim") is None:
            options["past_dim"] = state_dim
        self.network = ProposalNetwork(
            state_dim, observation_dim=observation_dim, output_dim=output_dim, **options
        )

    def encode(self, batch: Batch) -> Tensor:
        return self.network.encode(batch)

    def initialize_from_data(self, y: Tree) -> None:
        """Standardize the observations that the network reads by those of `y [B, T, *]`."""
        self.network.initialize_from_data(y)


def bounded_stretch(free: Tensor) -> Tensor:
    """exp(free) near zero, levelling off so that no outlier can make a scale overflow."""
    return (_LOG_STRETCH_LIMIT * (free / _LOG_STRETCH_LIMIT).tanh()).exp()
