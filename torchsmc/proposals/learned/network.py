"""The network that learned proposals read."""

from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as td

from torchsmc.blocks.encoders import BackwardRNN, DataEncoder
from torchsmc.blocks.moments import is_angle, spread, wrapped
from torchsmc.blocks.networks import flatten_features, mlp, read_memory, zero_linear
from torchsmc.blocks.parts import centre_of, check_state_dim
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.laws import Law, by_name, map_parts
from torchsmc.core.distributions.support import unwrap
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.filtering.model_calls import likelihood_of
from torchsmc.core.filtering.potential import LogPotential
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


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

    def forward(self, prior: Law, past: Tree, step: Step) -> Tensor:
        """`[B, N, output_dim]`."""
        check_state_dim(prior, self.state_dim, "The network")
        memory = read_memory(past, self.past_dim, self.memory_key, step)
        centre = _centre(prior, step)
        innovation = None if self.gain is None else _innovation(prior, centre, past, step)
        features = flatten_features([memory, by_name(centre), innovation], step.dtype)
        # asinh leaves small values alone and tames states of any magnitude.
        hidden = self.from_particle(features.asinh()) + step.context
        outputs = self.head(nn.functional.silu(hidden))
        return outputs if self.gain is None else outputs + self.gain(innovation)

    def initialize_from_data(self, y: Tree) -> None:
        """Standardize the observations by those of `y [B, T, *]`."""
        self.data.initialize_from_data(y)


def _centre(prior: Law, step: Step) -> Tree:
    """The prior's location `[B, N, *state]`, or zero if it has none. Named parts all have one."""
    if isinstance(prior, dict):
        return map_parts(lambda part: centre_of(part, step), prior)
    located = location_and_scale(prior)
    centre = torch.zeros(()) if located is None else located[0]
    return centre.to(step.t.device, step.dtype).expand(*step.shape, *prior.event_shape)


def location_and_scale(distribution: td.Distribution) -> tuple[Tensor, Tensor] | None:
    """The two parameters of a location-scale family, entry by entry; None for other families."""
    base: Any = unwrap(distribution)
    if isinstance(base, td.Normal | td.StudentT | td.Laplace | td.Cauchy):
        return base.loc, base.scale
    if isinstance(base, td.MultivariateNormal | td.LowRankMultivariateNormal):
        return base.loc, base.stddev
    return None


def _innovation(prior: Law, centre: Tree, past: Tree, step: Step) -> Tensor:
    """`[B, 1 or N, O]`: how far y is from what the prior's centre predicts. Zero if unknown."""
    named = isinstance(prior, dict)
    law = likelihood_of(centre, past, step) if named or location_and_scale(prior) else None
    law = law.emission if isinstance(law, LogPotential) else law
    if isinstance(law, dict):  # A potential may explain some entries.
        law = dict.fromkeys(step.y) | law

    def standardized(y: Tensor, part: Any, mask: Tensor | None) -> Tensor:
        if part is not None and is_angle(part):
            residual, scale = wrapped(y - part.mean), spread(part)
        elif part is not None and (located := location_and_scale(part)):
            residual, scale = y - located[0], located[1]
        else:
            return torch.zeros_like(y)
        # The centre of a count is often zero, and so may be a scale that grows with it.
        innovation = residual / (scale.masked_fill(scale == 0, 1) if named else scale)
        return innovation if mask is None else innovation.where(mask, 0)

    return flatten_features(
        [standardized(*row) for row in by_name(step.y, law, step.mask)], step.dtype
    )
