"""Families of observations `[dim]` whose entries are independent given some free numbers."""

import torch
from torch import Tensor
from torch import distributions as td
from torch.nn import functional

from torchsmc.blocks.observations import column_moments
from torchsmc.blocks.parameters import require
from torchsmc.core.stepping.settings import positive_int


class Output(torch.nn.Module):
    """Maps `size` free numbers to a distribution, and an observation to `num_features` numbers."""

    def __init__(self, dim: int, *, size: int | None = None, num_features: int | None = None):
        super().__init__()
        self.dim = dim
        self.size = size or dim
        self.num_features = num_features or dim

    def forward(self, free: Tensor) -> td.Distribution:
        """The distribution for `free [*, size]`."""
        raise NotImplementedError

    def invert(self, mean: Tensor, scale: Tensor) -> Tensor:
        """The free numbers that give this `mean` and, if the family has one, this `scale`."""
        raise NotImplementedError

    def features(self, y: Tensor) -> Tensor:
        """`y [*, dim]` as a network's input `[*, num_features]`."""
        return y

    def fit(self, y: Tensor) -> Tensor:
        """The free numbers `[size]` that fit all of `y [B, T, dim]`, which is NaN where missing."""
        return self.invert(*column_moments(y, self.dim))


class GaussianOutput(Output):
    """Real values, with a mean and a scale each."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, size=2 * dim)

    def forward(self, free: Tensor) -> td.Distribution:
        mean, scale = free.chunk(2, -1)
        return td.Independent(td.Normal(mean, functional.softplus(scale)), 1)

    def invert(self, mean: Tensor, scale: Tensor) -> Tensor:
        require(scale > 0, "The scales of Gaussian outputs must be positive")
        inverse_softplus = scale + torch.log(-torch.expm1(-scale))
        return torch.cat([mean, inverse_softplus.expand_as(mean)], -1)


class BernoulliOutput(Output):
    """Zeros and ones."""

    def forward(self, free: Tensor) -> td.Distribution:
        return td.Independent(td.Bernoulli(logits=free), 1)

    def invert(self, mean: Tensor, scale: Tensor) -> Tensor:
        require((mean > 0) & (mean < 1), "Bernoulli means must lie strictly between 0 and 1")
        return mean.logit()

    def fit(self, y: Tensor) -> Tensor:
        _require_counts(y, "Bernoulli outputs need data of 0 and 1", most=1)
        return _smoothed_mean(y, self.dim).logit()


class PoissonOutput(Output):
    """Counts, with a log link."""

    def forward(self, free: Tensor) -> td.Distribution:
        return td.Independent(td.Poisson(free.exp()), 1)

    def invert(self, mean: Tensor, scale: Tensor) -> Tensor:
        require(mean > 0, "Poisson means must be positive")
        return mean.log()

    def features(self, y: Tensor) -> Tensor:
        return y.clamp(min=0).log1p()

    def fit(self, y: Tensor) -> Tensor:
        _require_counts(y, "Poisson outputs need data of whole numbers from 0")
        return _smoothed_mean(y, self.dim).log()


class CategoricalOutput(Output):
    """Labels from 0 to `num_classes` - 1. Their "mean" is `[*, dim, num_classes]` probabilities."""

    def __init__(self, dim: int, num_classes: int) -> None:
        super().__init__(dim, size=dim * num_classes, num_features=dim * num_classes)
        self.num_classes = num_classes

    def forward(self, free: Tensor) -> td.Distribution:
        return td.Independent(td.Categorical(logits=free.unflatten(-1, (self.dim, -1))), 1)

    def invert(self, mean: Tensor, scale: Tensor) -> Tensor:
        return log_probabilities(mean, "The class probabilities").flatten(-2)

    def features(self, y: Tensor) -> Tensor:
        labels = torch.arange(self.num_classes, device=y.device)
        return (y.unsqueeze(-1) == labels).flatten(-2).to(y.dtype)

    def fit(self, y: Tensor) -> Tensor:
        most = self.num_classes - 1
        _require_counts(y, f"Categorical outputs need labels from 0 to {most}", most=most)
        return _smoothed_mean(self.features(y), self.size).log()


def make_output(family: str, dim: int, num_classes: int | None) -> Output:
    """The output that a model's `output`, `observation_dim` and `num_classes` ask for."""
    plain = {"gaussian": GaussianOutput, "bernoulli": BernoulliOutput, "poisson": PoissonOutput}
    dim = positive_int(dim, "observation_dim")
    if family == "categorical":
        return CategoricalOutput(dim, positive_int(num_classes, "num_classes"))
    if family not in plain:
        raise ValueError(f"Unknown output {family!r}. Give {', '.join(plain)} or categorical.")
    if num_classes is not None:
        raise ValueError(f"num_classes is for output='categorical', not {family!r}.")
    return plain[family](dim)


def log_probabilities(probabilities: Tensor, name: str) -> Tensor:
    """The logarithm of checked probabilities."""
    sums_to_one = (probabilities.sum(-1, keepdim=True) - 1).abs() < 1e-4
    require(sums_to_one & (probabilities >= 0), f"{name} must be at least 0 and sum to 1 by row")
    return probabilities.log()


def _smoothed_mean(y: Tensor, size: int) -> Tensor:
    """Column means with one more value of a half, so that nothing unseen is ruled out."""
    mean, _ = column_moments(y, size)
    count = (~y.isnan()).reshape(-1, size).sum(0)
    return (mean * count + 0.5) / (count + 1)


def _require_counts(y: Tensor, claim: str, most: float = torch.inf) -> None:
    wrong = ~y.isnan() & ((y < 0) | (y > most) | (y != y.round()))
    if wrong.any():
        raise ValueError(f"{claim}, but the data hold {y[wrong][0].item():g}.")
