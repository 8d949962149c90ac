"""Compares chains of paths with the Kalman smoother, at the first step and the last."""

import torch
from matplotlib.figure import Figure
from report import Mean, panels
from torch.distributions import Normal

from torchsmc.inference import Chains
from torchsmc.models import GaussianMarginals


def exact_marginal(smoothed: GaussianMarginals, t: int) -> Normal:
    return Normal(smoothed.mean[0, t, 0], smoothed.covariance[0, t, 0, 0].sqrt())


def distance(chains: Chains, smoothed: GaussianMarginals, t: int) -> Mean:
    """The Kolmogorov distance of one chain's draws of xₜ from the posterior, averaged over chains.

    It is 0 for a perfect chain, and 0.75 on average for one that never leaves an exact draw.
    """
    levels = exact_marginal(smoothed, t).cdf(chains.samples[:, :, t, 0]).sort(1).values
    steps = torch.linspace(0, 1, levels.shape[1] + 1)
    return Mean.of(torch.maximum(levels - steps[:-1], steps[1:] - levels).amax(1))


def draw_marginals(runs: dict[str, Chains], smoothed: GaussianMarginals) -> Figure:
    """A column for each run: all its chains' draws of the first state, and below of the last."""
    figure = panels(2, len(runs), sharex="row")
    cells = [(t, name) for t in (0, smoothed.mean.shape[1] - 1) for name in runs]
    for axes, (t, name) in zip(figure.axes, cells, strict=True):
        exact = exact_marginal(smoothed, t)
        edges = exact.mean + exact.stddev * torch.linspace(-4, 4, 51)
        axes.hist(runs[name].samples[:, :, t].flatten().numpy(), edges.numpy(), density=True)
        axes.plot(edges, exact.log_prob(edges).exp(), color="black", linewidth=1, label="exact")
        axes.set(title=name if t == 0 else None, xlabel=f"x at t = {t + 1}")
    figure.axes[0].legend(frameon=False)
    return figure
