"""Proposals that a network computes from the data, so that they carry over to new sequences."""

from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as td

from torchsmc.core.batch import Batch
from torchsmc.core.model_calls import likelihood_of
from torchsmc.core.parts import Proposal
from torchsmc.core.settings import positive_int
from torchsmc.core.step import Step
from torchsmc.core.support import bounded_support, unwrap
from torchsmc.core.tree import Tree
from torchsmc.models.networks import flatten_features, mlp, zero_linear
from torchsmc.proposals import gaussians
from torchsmc.proposals.encoders import BackwardRNN, DataEncoder
from torchsmc.proposals.memory import read_memory

# No outlier can stretch or shrink the prior by more than the exponential of this.
_LOG_STRETCH_LIMIT = 8.0


class ProposalNetwork(nn.Module):
    """Gives each particle `output_dim` numbers, which are zero before training.

    The other arguments are those of `AmortizedProposal`.
    """

    def __init__(
        self,
        state_dim: int,
        past_dim: int,
        observation_dim: int,
        output_dim: int,
        *,
        input_dim: int = 0,
        num_classes: int | None = None,
        width: int = 32,
        depth: int = 2,
        future_size: int = 0,
        innovation: bool = True,
        memory_key: str | None = None,
    ) -> None:
        super().__init__()
        self.state_dim = positive_int(state_dim, "state_dim")
        self.past_dim = positive_int(past_dim, "past_dim")
        self.memory_key = memory_key
        self.data = DataEncoder(observation_dim, input_dim, num_classes=num_classes)
        self.future = BackwardRNN(self.data.size, future_size) if future_size else None
        # The first layer is in two parts, so that the data's share is not redone for each particle.
        self.from_data = nn.Linear(self.data.size + future_size, positive_int(width, "width"))
        own_size = past_dim + state_dim + (observation_dim if innovation else 0)
        self.from_particle = nn.Linear(own_size, width, bias=False)
        hidden = [width] * (positive_int(depth, "depth") - 1)
        self.head = mlp(width, hidden, output_dim, zero_output=True)
        self.gain = zero_linear(observation_dim, output_dim) if innovation else None

    def encode(self, batch: Batch) -> Tensor:
        """What `forward` expects to find in `step.context`."""
        features = self.data(batch)
        if self.future is not None:
            features = torch.cat([features, self.future(features, batch.lengths)], -1)
        return self.from_data(features)

    def forward(self, prior: td.Distribution, past: Tree, step: Step) -> Tensor:
        """`[B, N, output_dim]`."""
        gaussians.check_state_dim(prior, self.state_dim, "The network")
        memory = read_memory(past, self.past_dim, self.memory_key, step)
        centre = centre_of(prior, step)
        innovation = None if self.gain is None else _innovation(prior, centre, past, step)
        features = flatten_features([memory, centre, innovation], step.dtype)
        # asinh leaves small values alone and tames states of any magnitude.
        hidden = self.from_particle(features.asinh()) + step.context
        outputs = self.head(nn.functional.silu(hidden))
        return outputs if self.gain is None else outputs + self.gain(innovation)

    def initialize_from_data(self, y: Tensor) -> None:
        """Standardize the observations by those of `y [B, T, *]`."""
        self.data.initialize_from_data(y)


class AmortizedProposal(Proposal):
    """The prior, shifted and stretched by a network. Before training it is the bootstrap filter.

        qₜ = N(μ + σ ⊙ a, (σ ⊙ exp b)²),    (a, b) = network(past, μ, yₜ, uₜ, future)

    for a prior N(μ, σ²). A correlated Gaussian is treated so in its whitened coordinates. Any other
    continuous prior keeps its family's shape, and its support if that is bounded.

    Args:
        state_dim: The numbers in one state.
        observation_dim: The numbers in one observation.
        past_dim: The numbers in all tensors of one particle's memory. None is `state_dim`.
        input_dim: The inputs u of one step. At 0 the network does not read them.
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
        super().__init__()
        self.network = ProposalNetwork(
            state_dim,
            state_dim if past_dim is None else past_dim,
            observation_dim,
            2 * state_dim,
            input_dim=input_dim,
            num_classes=num_classes,
            width=width,
            depth=depth,
            future_size=future_size,
            innovation=innovation,
            memory_key=memory_key,
        )

    def encode(self, batch: Batch) -> Tensor:
        return self.network.encode(batch)

    def forward(self, prior: td.Distribution, past: Tree, step: Step) -> td.Distribution:
        if not prior.has_rsample:
            raise TypeError(
                f"AmortizedProposal needs a prior with rsample, but the model gave a "
                f"{type(unwrap(prior)).__name__}. For discrete states use a categorical proposal, "
                f"or none."
            )
        shift, free = self.network(prior, past, step).to(step.dtype).chunk(2, -1)
        stretch = (_LOG_STRETCH_LIMIT * (free / _LOG_STRETCH_LIMIT).tanh()).exp()
        if not gaussians.is_gaussian(prior):
            return _moved(prior, shift, stretch, step)
        mean = gaussians.flat(prior.mean, prior)
        if gaussians.is_diagonal(prior):
            scale = gaussians.gaussian_scale(prior)
            return gaussians.diagonal_gaussian(
                mean + scale * shift, scale * stretch, prior.event_shape
            )
        root = gaussians.gaussian_root(prior).to(shift)
        mean = mean + gaussians.times(root, shift)
        return td.MultivariateNormal(mean, scale_tril=root * stretch.unsqueeze(-2))

    def initialize_from_data(self, y: Tensor) -> None:
        """Standardize the observations that the network reads by those of `y [B, T, *]`."""
        self.network.initialize_from_data(y)


def centre_of(prior: td.Distribution, step: Step) -> Tensor:
    """The prior's location `[B, N, *state]`, or zero if it has none."""
    located = _location_and_scale(prior)
    centre = torch.zeros(()) if located is None else located[0]
    return centre.to(step.t.device, step.dtype).expand(*step.shape, *prior.event_shape)


def _location_and_scale(distribution: td.Distribution) -> tuple[Tensor, Tensor] | None:
    base: Any = unwrap(distribution)
    if isinstance(base, td.Normal | td.StudentT | td.Laplace | td.Cauchy):
        return base.loc, base.scale
    if isinstance(base, td.MultivariateNormal | td.LowRankMultivariateNormal):
        return base.loc, base.stddev
    return None


def _innovation(prior: td.Distribution, centre: Tensor, past: Tree, step: Step) -> Tensor:
    """`[B, 1 or N, O]`: how far y is from what the prior's centre predicts. Zero if unknown."""
    located = None
    if _location_and_scale(prior) is not None:
        located = _location_and_scale(likelihood_of(centre, past, step))
    if located is None:
        return flatten_features(torch.zeros_like(step.y), step.dtype)
    innovation = (step.y - located[0]) / located[1]
    innovation = innovation if step.mask is None else innovation.where(step.mask, 0)
    return flatten_features(innovation, step.dtype)


def _moved(prior: td.Distribution, shift: Tensor, stretch: Tensor, step: Step) -> td.Distribution:
    """The prior under an affine map of the real coordinates of its support."""
    shape, axes = (*step.shape, *prior.event_shape), len(prior.event_shape)
    shift, stretch = shift.reshape(shape), stretch.reshape(shape)
    support = bounded_support(prior)
    if support is None:
        located = _location_and_scale(prior)
        centre, unit = (0.0, 1.0) if located is None else located
        maps = [td.AffineTransform(centre * (1 - stretch) + unit * shift, stretch, axes)]
    else:
        onto = td.biject_to(support)
        free = torch.Size(onto.inverse_shape(shape))[-1]  # a simplex has one coordinate less
        maps = [onto.inv, td.AffineTransform(shift[..., :free], stretch[..., :free], axes), onto]
    return td.TransformedDistribution(prior.expand(torch.Size(step.shape)), maps)
