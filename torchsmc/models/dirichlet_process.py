"""A Dirichlet-process mixture of Gaussians, with the clusters' parameters integrated out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, StudentT

from torchsmc.core.base.tree import align
from torchsmc.core.distributions.densities import log_density
from torchsmc.core.distributions.support import sum_last
from torchsmc.core.filtering.model import SequenceModel
from torchsmc.core.filtering.parts import Proposal
from torchsmc.core.interface.result import Result
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int


class Clusters(NamedTuple):
    """Each particle's clusters, in order of appearance, followed by empty ones."""

    counts: Tensor  # [B, N, K]
    means: Tensor  # [B, N, K, *observation], the posterior mean of μ
    rates: Tensor  # [B, N, K, *observation], the posterior rate of 1 / σ²


class DirichletProcessMixture(SequenceModel):
    """Clusters a stream of data. The state xₜ is the cluster of yₜ, numbered as they appear.

        P(xₜ = j) ∝ nⱼ for a cluster of nⱼ points, and ∝ concentration for a new one
        yₜ ~ N(μⱼ, σⱼ²),    μⱼ ~ N(mean, σⱼ² / mean_weight),    1 / σⱼ² ~ Gamma(shape, rate)

    Observations have the shape of `mean` and `rate`, and their entries are independent within a
    cluster. The defaults suit standardized data. Filter it with `optimal_proposal()`.

    A particle has room for `max_clusters`. The model is never truncated: a particle that needs
    more raises an error.

    Example:
        >>> import torch, torchsmc
        >>> model = DirichletProcessMixture(concentration=0.1, rate=0.02, mean_weight=0.01)
        >>> smc = torchsmc.SMC(model, proposal=model.optimal_proposal(), num_particles=100)
        >>> out = smc(torch.tensor([[-2.0, 2.0, -2.1, 2.1]]), history=True)
        >>> out.trajectories()[0].mode(0).values
        tensor([0, 1, 0, 1])
    """

    concentration: Tensor
    mean: Tensor
    mean_weight: Tensor
    shape: Tensor
    rate: Tensor

    def __init__(
        self,
        *,
        concentration: float = 1.0,
        mean: float | Sequence[float] | Tensor = 0.0,
        mean_weight: float = 0.1,
        shape: float = 2.0,
        rate: float | Sequence[float] | Tensor = 0.2,
        max_clusters: int = 32,
    ) -> None:
        super().__init__()
        self.max_clusters = positive_int(max_clusters, "max_clusters")
        means, rates = torch.broadcast_tensors(torch.as_tensor(mean), torch.as_tensor(rate))
        self.register_buffer("mean", means + 0.0)
        positive = {"concentration": concentration, "mean_weight": mean_weight, "shape": shape}
        for name, value in (positive | {"rate": rates}).items():
            tensor = torch.as_tensor(value) + 0.0
            if not (tensor.isfinite() & (tensor > 0)).all():
                raise ValueError(f"{name} must be positive and finite, not {value}.")
            self.register_buffer(name, tensor)

    def initial_memory(self, step: Step) -> Clusters:
        # One slot more than may be filled, so that a new cluster always has its true chance.
        size = (1, 1, self.max_clusters + 1)
        wide = (*size, *self.mean.shape)
        return Clusters(self.mean.new_zeros(size), self.mean.expand(wide), self.rate.expand(wide))

    def prior(self, memory: Clusters, step: Step) -> Categorical:
        return Categorical(logits=self._log_shares(memory))

    def likelihood(self, x: Tensor, memory: Clusters, step: Step) -> Distribution:
        chosen = Clusters(
            *(leaf.take_along_dim(align(x[..., None], leaf), 2).squeeze(2) for leaf in memory)
        )
        # Overflow is flagged as NaN, which makes the sweep run again and ask for the cause.
        overflow = x == self.max_clusters
        if step.audited is not None and (overflow.any(1) & step.audited).any():
            raise ValueError(
                f"A particle needs more than max_clusters={self.max_clusters} clusters at step "
                f"{int(step.t)}. Raise max_clusters, or check that the prior suits the data."
            )
        return self._predictive(chosen._replace(counts=chosen.counts.where(~overflow, math.nan)))

    def update(self, x: Tensor, y: Tensor, memory: Clusters, step: Step) -> Clusters:
        counts, means, rates = memory
        joins = x[..., None] == torch.arange(counts.shape[2], device=x.device)
        weight = align(self.mean_weight + counts, means)
        shift = (y.unsqueeze(2) - means) * align(joins, means) / (weight + 1)
        return Clusters(counts + joins, means + shift, rates + weight * (weight + 1) * shift**2 / 2)

    def optimal_proposal(self) -> Proposal:
        """The proposal p(xₜ | x₁:ₜ₋₁, y₁:ₜ), which weighs every cluster against the new point."""
        return _OptimalCluster()

    def predictive_log_density(self, result: Result, points: Tensor) -> Tensor:
        """`[B, G]`: log p(a new point | the data of `result`) at `points [G, *observation]`."""
        if points.dim() == 0 or points.shape[1:] != self.mean.shape:
            raise ValueError(
                f"points must have the shape [G] + {tuple(self.mean.shape)}, "
                f"not {tuple(points.shape)}."
            )
        clusters = Clusters(*result.state.particles.memory)
        densities = [
            (self.log_joint(clusters, point, None).logsumexp(2) + result.log_weights).logsumexp(1)
            for point in points
        ]
        return torch.stack(densities, 1)

    def log_joint(self, clusters: Clusters, y: Tensor, observed: Tensor | None) -> Tensor:
        # [B, N, K]: log p(x = k, y | the past).
        entries = log_density(self._predictive(clusters).base_dist, y, observed)
        return self._log_shares(clusters) + sum_last(entries, self.mean.dim())

    def _log_shares(self, clusters: Clusters) -> Tensor:
        counts = clusters.counts
        is_new = (counts == 0).cumsum(-1) == 1
        return (counts + is_new * self.concentration).log().log_softmax(-1)

    def _predictive(self, clusters: Clusters) -> Independent:
        counts = align(clusters.counts, clusters.means)
        weight, shape = self.mean_weight + counts, self.shape + counts / 2
        scale = (clusters.rates * (weight + 1) / (shape * weight)).sqrt()
        return Independent(StudentT(2 * shape, clusters.means, scale), self.mean.dim())


class _OptimalCluster(Proposal):
    def forward(self, prior: Distribution, past: Clusters, step: Step) -> Categorical:
        assert isinstance(step.model, DirichletProcessMixture)
        if step.y.shape[2:] != step.model.mean.shape:
            raise ValueError(
                f"Observations have the shape {tuple(step.y.shape[2:])}, but the mixture's mean "
                f"has {tuple(step.model.mean.shape)}. Give it a mean for each entry."
            )
        observed = None if step.mask is None else step.mask.unsqueeze(2)
        return Categorical(logits=step.model.log_joint(past, step.y.unsqueeze(2), observed))
