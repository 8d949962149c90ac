"""What a sweep returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.base.tree import Tree, align, tree_map, within
from torchsmc.core.interface.state import State
from torchsmc.core.interface.summaries import only_weighted, weighted_quantiles, weighted_sum


@dataclass(frozen=True)
class History:
    """Every step's particles after weighting. In padding they are zero and ancestors the identity.

    Attributes:
        particles: `[B, T, N, *state]`.
        log_weights: `[B, T, N]`, normalized. Under a twist they belong to the twisted targets.
        ancestors: `[B, T, N]`, each particle's parent in the step before. None under a gradient
            rule that blends particles.

    Example:
        >>> import torch, torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.NonlinearBenchmark(), num_particles=8)
        >>> smc(smc.model.simulate(2, 10)[1], history=True).history.ancestors.shape
        torch.Size([2, 10, 8])
    """

    particles: Tree
    log_weights: Tensor
    ancestors: Tensor | None


@dataclass(frozen=True)
class Result:
    """The outcome of a sweep. Whatever has a time axis is zero in padding.

    Attributes:
        log_z: `[B]`, log Ẑ = Σₜ log Σᵢ wₜ₋₁ⁱ Gₜⁱ. Its exponential is unbiased for Z.
        log_z_steps: `[B, T]`, the terms of that sum.
        ess: `[B, T]`, 1 / Σᵢ (wₜⁱ)² after weighting; zero if no particle has weight.
        resampled: `[B, T]`, whether the step began by resampling.
        particles: `[B, N, *state]`, at each sequence's own last step.
        log_weights: `[B, N]`, their normalized log weights.
        lengths: `[B]`, the steps that this result covers.
        state: Continues the run.
        history: Every step's particles with `history=True`, else None.
        records: What the steps kept with `step.record`.

    Example:
        >>> import torch, torchsmc
        >>> smc = torchsmc.SMC(torchsmc.models.NonlinearBenchmark(), num_particles=8)
        >>> out = smc(smc.model.simulate(2, 10)[1], history=True)
        >>> out.trajectories().shape[:3], out.filtering_mean().shape[:2]
        (torch.Size([2, 8, 10]), torch.Size([2, 10]))
    """

    log_z: Tensor
    log_z_steps: Tensor
    ess: Tensor
    resampled: Tensor
    particles: Tree
    log_weights: Tensor
    lengths: Tensor
    state: State
    history: History | None
    records: Mapping[str, Tree]

    def lineages(self) -> Tensor:
        """`[B, N, T]`: the index, at each step, of each final particle's ancestor."""
        ancestors = self._history("lineages").ancestors
        if ancestors is None:
            raise ValueError(
                "This gradient rule blends particles or their weights, so they have no ancestors."
            )
        batch_size, num_steps, size = ancestors.shape
        lineages = ancestors.new_empty(num_steps, batch_size, size)
        lineages[-1] = torch.arange(size, device=ancestors.device)
        for t in range(num_steps - 1, 0, -1):
            lineages[t - 1] = ancestors[:, t].gather(1, lineages[t])
        return lineages.permute(1, 2, 0)

    def trajectories(self) -> Tree:
        """`[B, N, T, *state]`: each final particle's path, weighted by `log_weights`."""
        particles = self._history("trajectories").particles
        lineages = self.lineages()

        def trace(leaf: Tensor) -> Tensor:
            return leaf.transpose(1, 2).take_along_dim(align(lineages, leaf), 1)

        return tree_map(trace, particles)

    def filtering_log_weights(self) -> Tensor:
        """`[B, T, N]`: log weights of `history.particles` for p(xₜ | y₁:ₜ), without the twist."""
        log_weights = self._history("filtering summaries").log_weights
        if "log_twist" in self.records:
            log_weights = log_weights - self.records["log_twist"]
        return log_weights.log_softmax(-1)

    def filtering_mean(self, function: Callable[[Tree], Tree] | None = None) -> Tree:
        """`[B, T, *]`: the estimate of E[function(xₜ) | y₁:ₜ], by default of the state itself.

        `function` maps particles `[B, T, N, *state]` to `[B, T, N, *]`.
        """
        particles = self._history("filtering summaries").particles
        valid = within(self.lengths, self.ess.shape[1])
        weights = self.filtering_log_weights().exp() * valid[..., None]
        values = particles
        if function is not None:
            values = function(tree_map(lambda leaf: only_weighted(leaf, weights), particles))
        return tree_map(lambda leaf: weighted_sum(leaf, weights), values)

    def filtering_variance(self) -> Tree:
        """`[B, T, *state]`: the estimate of Var[xₜ | y₁:ₜ], entry by entry."""
        mean = self.filtering_mean()
        return self.filtering_mean(
            lambda x: tree_map(lambda leaf, centre: (leaf - centre.unsqueeze(2)).square(), x, mean)
        )

    def filtering_quantiles(self, levels: Sequence[float]) -> Tree:
        """`[len(levels), B, T, *state]`: quantiles of p(xₜ | y₁:ₜ), entry by entry."""
        particles = self._history("filtering summaries").particles
        weights = self.filtering_log_weights().exp()
        return tree_map(lambda leaf: weighted_quantiles(leaf, weights, levels), particles)

    def _history(self, purpose: str) -> History:
        if self.history is None:
            raise ValueError(f"Call the layer with history=True to get {purpose}.")
        return self.history
