"""The two parts that guide a filter: proposals and twists."""

from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.core.base.tree import Tree
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.interface.step import Step


class Proposal(nn.Module):
    """A distribution qₜ(xₜ | past, y) to draw from in place of the model's own.

    Any proposal with mass wherever the posterior has some leaves Ẑ unbiased.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> class TowardsData(torchsmc.Proposal):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.pull = torch.nn.Parameter(torch.tensor(0.1))
        ...     def forward(self, prior, past, step):
        ...         return Normal(prior.mean + self.pull * (step.y - prior.mean), prior.stddev)
    """

    def forward(self, prior: Distribution, past: Tree, step: Step) -> Distribution:
        """The distribution of this step's state.

        `prior` is the model's own. `past` is the previous state or memory `[B, N, *]`, and None
        at a state-space model's first step. `step.y` is zero where `step.mask` is False.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(prior, past, step).")

    def encode(self, batch: Batch) -> Tree:
        """Read whole sequences once. A step gets its slice of `[B, T, *]` as `step.context`."""
        return None


class WeightedProposal(Proposal):
    """A proposal that has no density, and weighs its own draws instead."""

    def draw_weighted(self, prior: Distribution, past: Tree, step: Step) -> tuple[Tensor, Tensor]:
        """A state `[B, N, *]`, and log r `[B, N]` such that E[r·h(x)] = E_prior[h] for any h."""
        raise NotImplementedError

    def forward(self, prior: Distribution, past: Tree, step: Step) -> Distribution:
        raise TypeError(f"{type(self).__name__} has no density, which this method needs.")


class Twist(nn.Module):
    """A potential ψₜ that tilts step t's target towards the observations still to come.

    The target becomes p(x₁:ₜ, y₁:ₜ) ψₜ, and the best ψₜ is p(yₜ₊₁:T | x₁:ₜ, y₁:ₜ). The layer
    divides each ψ out and sets ψ = 1 at a sequence's last step, so Ẑ stays unbiased.

    Example:
        >>> import torchsmc
        >>> class NextObservation(torchsmc.Twist):
        ...     def encode(self, batch):
        ...         return batch.y.roll(-1, 1)
        ...     def forward(self, past, step):
        ...         return -((past - step.context) ** 2) / 8
    """

    def forward(self, past: Tree, step: Step) -> Tensor:
        """log ψ `[B, N]` of particles whose state or memory `past` has just absorbed `step.t`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(past, step).")

    def encode(self, batch: Batch) -> Tree:
        """Read whole sequences once. A step gets its slice of `[B, T, *]` as `step.context`."""
        return None
