"""Proposals that a network computes from the data, so that they carry over to new sequences."""

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.blocks import gaussians
from torchsmc.blocks.parts import Parts
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.densities import has_density
from torchsmc.core.distributions.laws import Law
from torchsmc.core.distributions.support import bounded_support, unwrap
from torchsmc.core.interface.step import Step
from torchsmc.proposals.learned.base import LearnedProposal, bounded_stretch
from torchsmc.proposals.learned.network import location_and_scale


class AmortizedProposal(LearnedProposal):
    """The prior, shifted and stretched by a network. Before training it is the bootstrap filter.

        qₜ = N(μ + σ ⊙ a, (σ ⊙ exp b)²),    (a, b) = network(past, μ, yₜ, uₜ, future)

    for a prior N(μ, σ²). A correlated Gaussian is treated so in its whitened coordinates. Any other
    continuous prior keeps its family's shape, and its support if that is bounded.

    Args:
        state_dim: The numbers in one state: in all its parts, guided or not.
        observation_dim: The numbers in one observation, in all its entries.
        past_dim: The numbers in all tensors of one particle's memory. None is `state_dim`.
        input_dim: The numbers in one step's inputs u and in `static`. At 0 it reads neither.
        num_classes: Read the observations as labels, one-hot.
        width, depth: The size and the number of the hidden layers.
        future_size: If not 0, the size of a backward LSTM over the later observations and inputs.
        innovation: Also read (yₜ − ŷ) / s, where ŷ and s are the location and scale of the
            likelihood at μ, if it has them. It costs one more call of the likelihood.
        memory_key: Read only this entry of a memory that is a dict, such as a VRNN's "summary".

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.RunningExample()
        >>> proposal = torchsmc.proposals.AmortizedProposal(1, 1, past_dim=2, future_size=8)
        >>> smc = torchsmc.SMC(model, proposal=proposal, num_particles=8)
        >>> smc(model.simulate(4, 10)[1]).log_z.sum().backward()
    """

    def __init__(
        self,
        state_dim: int,
        observation_dim: int,
        *,
        past_dim: int | None = None,
        input_dim: int = 0,
        num_classes: int | None = None,
        width: int = 32,
        depth: int = 2,
        future_size: int = 0,
        innovation: bool = True,
        memory_key: str | None = None,
    ) -> None:
        super().__init__(
            state_dim,
            observation_dim,
            2 * state_dim,
            past_dim=past_dim,
            input_dim=input_dim,
            num_classes=num_classes,
            width=width,
            depth=depth,
            future_size=future_size,
            innovation=innovation,
            memory_key=memory_key,
        )

    def _suits(self, part: td.Distribution) -> bool:
        return part.has_rsample and has_density(part)

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        if not parts.guided[0].has_rsample:
            raise TypeError(
                f"AmortizedProposal needs a prior with rsample, but the model gave a "
                f"{type(unwrap(parts.prior)).__name__}. For discrete states use a categorical "
                f"proposal, or none."
            )
        shift, free = self.network(parts.prior, past, step).to(step.dtype).chunk(2, -1)
        rows = zip(parts.guided, parts.each(shift), parts.each(bounded_stretch(free)), strict=True)
        return parts.replaced(_adjusted(*row, step) for row in rows)


def _adjusted(
    prior: td.Distribution, shift: Tensor, stretch: Tensor, step: Step
) -> td.Distribution:
    if not gaussians.is_gaussian(prior):
        return _moved(prior, shift, stretch, step)
    mean = gaussians.flat(prior.mean, prior)
    if gaussians.is_diagonal(prior):
        scale = gaussians.gaussian_scale(prior)
        return gaussians.diagonal_gaussian(mean + scale * shift, scale * stretch, prior.event_shape)
    root = gaussians.gaussian_root(prior).to(shift)
    mean = mean + gaussians.times(root, shift)
    return td.MultivariateNormal(mean, scale_tril=root * stretch.unsqueeze(-2))


def _moved(prior: td.Distribution, shift: Tensor, stretch: Tensor, step: Step) -> td.Distribution:
    """The prior under an affine map of the real coordinates of its support."""
    shape, axes = (*step.shape, *prior.event_shape), len(prior.event_shape)
    shift, stretch = shift.reshape(shape), stretch.reshape(shape)
    support = bounded_support(prior)
    maps: list[td.Transform]
    if support is None:
        located = location_and_scale(prior)
        centre, unit = (0.0, 1.0) if located is None else located
        maps = [td.AffineTransform(centre * (1 - stretch) + unit * shift, stretch, axes)]
    else:
        onto = td.biject_to(support)
        free = torch.Size(onto.inverse_shape(shape))[-1]  # a simplex has one coordinate less
        maps = [onto.inv, td.AffineTransform(shift[..., :free], stretch[..., :free], axes), onto]
    return td.TransformedDistribution(prior.expand(torch.Size(step.shape)), maps)
