"""Log returns and standardizing, each with its way back to the data's own units."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsmc.data.errors import DataError
from torchsmc.data.series import Series, within_lengths


def log_returns(series: Series, *, scale: float = 1.0) -> Series:
    """r_t = scale * (log y_t - log y_{t-1}), one step shorter than the levels y.

    A return has the time and the inputs of the later of its two steps. It is missing if either
    level is. Use float64 levels: a difference of logarithms loses digits.

    >>> levels = Series.from_sequences([torch.tensor([1.0, 2.0, 1.0])])
    >>> log_returns(levels, scale=100).values.round().flatten().tolist()
    [69.0, -69.0]
    """
    if not math.isfinite(scale) or scale <= 0:
        raise DataError(f"the scale of log returns must be positive, not {scale}")
    if (series.lengths < 2).any():
        name = series.ids[int(series.lengths.argmin())]
        raise DataError(f"log returns need two steps or more, but series {name!r} has one")
    inside = within_lengths(series.lengths, series.values.shape[1])
    if len(faults := (inside & (series.values <= 0)).nonzero()):
        row, step, column = faults[0].tolist()
        when = f"step {step}" if series.times is None else str(series.times[row][step])
        raise DataError(
            f"log returns need positive levels, but column {series.columns[column]!r} of series "
            f"{series.ids[row]!r} is {series.values[row, step, column]:g} at "
            f"{when.removesuffix('T00:00:00.000000')}; turn log_returns off if these are returns"
        )
    returns = scale * series.values.double().log().diff(dim=1)
    values = returns.where(inside[:, 1:], 0).to(series.values.dtype)
    return replace(series.steps(1), values=values)


def levels_from_log_returns(returns: Tensor, last_level: Tensor, *, scale: float = 1.0) -> Tensor:
    """y_t = last_level * exp((r_1 + ... + r_t) / scale), the inverse of `log_returns`.

    `returns` is `[..., T, D]`, and `last_level [..., D]` is the level before its first step.

    >>> levels_from_log_returns(torch.tensor([[2.0], [0.5]]).log(), torch.tensor([3.0])).tolist()
    [[6.0], [3.0]]
    """
    return last_level.unsqueeze(-2) * (returns.cumsum(dim=-2) / scale).exp()


class Standardizer(nn.Module):
    """z = (y - mean) / std for each column, with `mean [D]` and `std [D]` as buffers.

    Fit it on the training part only.

    >>> train = Series.from_sequences([torch.tensor([1.0, float("nan"), 5.0])])
    >>> standardizer = Standardizer.fit(train)
    >>> standardizer(torch.tensor([[7.0]])), standardizer.inverse(torch.tensor([[2.0]]))
    (tensor([[2.]]), tensor([[7.]]))
    """

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Tensor, std: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", torch.as_tensor(mean).clone())
        self.register_buffer("std", torch.as_tensor(std).clone())

    @classmethod
    def fit(cls, series: Series) -> Standardizer:
        """The moments of the values that are present. A constant column is only centred."""
        inside = within_lengths(series.lengths, series.values.shape[1])
        rows = series.values[inside[..., 0]].double()
        mean = rows.nanmean(dim=0)
        if mean.isnan().any():
            name = series.columns[int(mean.isnan().nonzero()[0])]
            raise DataError(f"column {name!r} has no value in the training part to standardize by")
        std = (rows - mean).square().nanmean(dim=0).sqrt()
        std = std.where(std > 1e-12 * mean.abs(), 1)
        return cls(mean.to(series.values.dtype), std.to(series.values.dtype))

    def forward(self, y: Tensor) -> Tensor:
        return ((y - self.mean) / self.std).to(y.dtype)

    def inverse(self, z: Tensor) -> Tensor:
        """y = mean + std * z."""
        return (self.mean + self.std * z).to(z.dtype)
