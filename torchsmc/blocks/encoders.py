"""Networks that read whole sequences, for the `encode` of proposals and twists."""

import torch
from torch import Tensor, nn

from torchsmc.blocks.networks import side_by_side
from torchsmc.blocks.observations import column_moments, input_features
from torchsmc.blocks.outputs import CategoricalOutput
from torchsmc.core.base.tree import Tree, leaves
from torchsmc.core.filtering.batch import Batch
from torchsmc.core.stepping.settings import positive_int


class DataEncoder(nn.Module):
    """Each step's standardized observation, flags for its missing entries, inputs and `static`.

    With `num_classes` the observations are labels, and are given one-hot. With `input_dim=0` any
    inputs and `static` are left out. `size` is the number of features.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self, observation_dim: int, input_dim: int = 0, *, num_classes: int | None = None
    ) -> None:
        super().__init__()
        self.observation_dim = positive_int(observation_dim, "observation_dim")
        self.input_dim = input_dim
        self.labels = CategoricalOutput(observation_dim, num_classes) if num_classes else None
        self.size = observation_dim * (1 + (num_classes or 1)) + input_dim
        self.register_buffer("mean", torch.zeros(observation_dim))
        self.register_buffer("scale", torch.ones(observation_dim))

    def forward(self, batch: Batch) -> Tensor:
        """`[B, T, size]`."""
        y, observed = self._columns(batch.y, batch.dtype), side_by_side(batch.mask, torch.bool)
        if self.labels is None:
            features = [((y - self.mean) / self.scale).where(observed, 0)]
        else:
            features = [self.labels.features(y.where(observed, -1))]
        features.append((~observed).to(batch.dtype))
        if self.input_dim:
            given = [v for v in (batch.inputs, batch.static_along_time()) if v is not None]
            joined = torch.cat([side_by_side(v, batch.dtype) for v in given], -1) if given else None
            inputs = input_features(joined, self.input_dim, self, batch.dtype)
            assert inputs is not None
            features.append(inputs.asinh())
        return torch.cat(features, -1)

    @torch.no_grad()
    def initialize_from_data(self, y: Tree) -> None:
        """Standardize by the columns of `y [B, T, *]`, which is NaN where missing."""
        y = self._columns(y, torch.promote_types(leaves(y)[0].dtype, self.mean.dtype))
        mean, deviation = column_moments(y, self.observation_dim)
        # A rare event would become a huge feature.
        binary = ((y == 0) | (y == 1) | y.isnan()).reshape(-1, self.observation_dim).all(0)
        self.mean.copy_(mean)
        self.scale.copy_(deviation.masked_fill(binary, 1))

    def _columns(self, y: Tree, dtype: torch.dtype) -> Tensor:
        columns = side_by_side(y, dtype)
        if columns.shape[-1] != self.observation_dim:
            raise ValueError(
                f"The network was built with observation_dim={self.observation_dim}, but an "
                f"observation holds {columns.shape[-1]} numbers."
            )
        return columns


class BackwardRNN(nn.Module):
    """An LSTM that runs from each sequence's own end, so that it never sees padding."""

    def __init__(self, in_features: int, hidden_size: int) -> None:
        super().__init__()
        self.rnn = nn.LSTM(in_features, positive_int(hidden_size, "hidden_size"), batch_first=True)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """`[B, T, hidden_size]`: at t, a summary of `features [B, T, F]` after t; zero if none."""
        # The steps left after t are also the place of t in the reversed sequence.
        left = lengths[:, None] - 1 - torch.arange(features.shape[1], device=features.device)
        left = left.clamp(min=0).unsqueeze(-1)
        summaries, _ = self.rnn(features.take_along_dim(left, 1))
        return nn.functional.pad(summaries, (0, 0, 1, 0)).take_along_dim(left, 1)
