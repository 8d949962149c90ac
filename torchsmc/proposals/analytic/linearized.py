"""Proposals from one extended or unscented Kalman update of each particle's prior."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.blocks import gaussians
from torchsmc.blocks.copies import split
from torchsmc.blocks.derivatives import jacobian
from torchsmc.blocks.frame import Frame, FrameProposal
from torchsmc.blocks.moments import has_location, is_angle, location, root_covariance, wrapped
from torchsmc.blocks.networks import flatten_features
from torchsmc.blocks.parts import Parts, emitted, size_of
from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import Tree, choose
from torchsmc.core.distributions.gaussian import cholesky
from torchsmc.core.distributions.laws import Law
from torchsmc.core.interface.step import Step


class _Linearization(NamedTuple):
    """y ≈ centre + slope · z + noise, in the prior's standard coordinates z."""

    centre: Tensor  # [B, N, O]
    slope: Tensor  # [B, N, O, D]
    noise_root: Tensor  # [*, O, O]
    emission: list[tuple[Any, ...]]  # the parts of y that it is about


class _KalmanProposal(FrameProposal):
    def linearize(self, frame: Frame) -> _Linearization:
        raise NotImplementedError

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        frame = Frame(parts, past, angles=True)
        centre, slope, noise_root, emission = self.linearize(frame)
        laws, ys, masks = zip(*emission, strict=True)
        observed = None if step.mask is None else flatten_features(masks, torch.bool)
        # In single precision, a sharp observation of a part of the state would not factor.
        centre = widen(centre)
        residual = _short_way(flatten_features(ys, centre.dtype) - centre, laws)
        zero = residual.new_zeros(frame.size)
        standard = gaussians.diagonal_gaussian(zero, zero + 1, zero.shape)
        update = gaussians.condition(standard, slope, residual, noise_root, observed)
        mean, root = update.mean, gaussians.gaussian_root(update)
        # Where the model has no finite linearization, the prior's own moments stand.
        usable = mean.isfinite().all(-1)
        return frame.gaussian(*choose(usable, (mean, root), (zero, (zero + 1).diag_embed())))

    def _emission(self, likelihood: Law, step: Step) -> list[tuple[Any, ...]]:
        """The parts that have a mean; or all, to be refused, if none has."""
        parts = emitted(likelihood, step, self)
        return [part for part in parts if len(parts) == 1 or has_location(part[0])] or parts

    def _means(self, likelihood: Law, step: Step, count: int) -> Tensor:
        """`[K, B, N, O]`, from the likelihood of K trials."""
        means = [
            gaussians.flat(location(law, "likelihood", self), law)
            .to(step.t.device)
            .expand(*step.shape, -1)
            for law, _, _ in self._emission(likelihood, step)
        ]
        return split(flatten_features(means, step.dtype), count)


class ExtendedKalmanProposal(_KalmanProposal):
    """The prior N(μ, Q), updated with the likelihood's mean c(x) linearized at μ by autodiff.

        qₜ = N(μ + K (yₜ − c(μ)), Q − K J Q),    K = Q Jᵀ (J Q Jᵀ + R)⁻¹,    J = ∇c(μ)

    R is the likelihood's covariance at μ. The prior and the likelihood may be of any family with a
    mean and a variance. For a linear Gaussian model this is the locally optimal proposal. If only
    the spread of y depends on the state, as in a volatility model, use `LaplaceProposal`. A
    `VonMises` state or observation is an angle, whose differences go the short way round.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, proposal=ExtendedKalmanProposal(), num_particles=8)
        >>> smc(model.simulate(3, 4)[1]).log_z.shape
        torch.Size([3])
    """

    def linearize(self, frame: Frame) -> _Linearization:
        origin = frame.origin()
        centre, slope = jacobian(lambda z: self._means(*frame.likelihood(z), len(z)), origin)
        emission = self._emission(*frame.likelihood(origin))
        return _Linearization(centre[0], slope[0], _noise_root(emission, centre), emission)


class UnscentedKalmanProposal(_KalmanProposal):
    """The prior N(μ, Q), updated with moments of y from 2D + 1 sigma points. It needs no gradients.

        qₜ = N(μ + Σₓᵧ Σᵧᵧ⁻¹ (yₜ − ŷ), Q − Σₓᵧ Σᵧᵧ⁻¹ Σᵧₓ)

    The points are μ, with the weight κ / (D + κ), and μ ± √(D + κ) times each column of √Q. Σᵧᵧ
    includes the likelihood's own covariance, averaged over them. This is the scaled transform at
    α = 1, so no weight is negative and nothing cancels in single precision. It suits the same
    models as `ExtendedKalmanProposal`, and is locally optimal for linear Gaussian ones.

    Args:
        kappa: κ, at least 0. None is max(3 − D, 0), which matches a Gaussian's fourth moment.
        beta: At least 0; more weight for the centre in Σᵧᵧ, which widens the proposal.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.NonlinearBenchmark()
        >>> smc = torchsmc.SMC(model, proposal=UnscentedKalmanProposal(), num_particles=8)
        >>> smc(model.simulate(3, 4)[1]).log_z.shape
        torch.Size([3])
    """

    def __init__(self, *, kappa: float | None = None, beta: float = 2.0) -> None:
        super().__init__()
        for name, value in ("kappa", 0 if kappa is None else kappa), ("beta", beta):
            if not isinstance(value, numbers.Real) or not 0 <= value < math.inf:
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
        self.kappa = kappa
        self.beta = beta

    def linearize(self, frame: Frame) -> _Linearization:
        size, origin = frame.size, frame.origin()
        kappa = max(3 - size, 0) if self.kappa is None else self.kappa
        total = size + kappa
        axes = torch.eye(size, dtype=origin.dtype, device=origin.device)[:, None, None]
        points = torch.cat([origin, origin + total**0.5 * axes, origin - total**0.5 * axes])
        likelihood, step = frame.likelihood(points)

        def average(values: Tensor) -> Tensor:
            return (kappa * values[0] + values[1:].sum(0) / 2) / total

        means = widen(self._means(likelihood, step, len(points)))
        emission = self._emission(likelihood, step)
        laws = [law for law, _, _ in emission]
        if any(map(is_angle, laws)):  # The points' means may lie on both sides of ±π.
            means = means[0] + _short_way(means - means[0], laws)
        centre, (middle, ahead, behind) = average(means), means.split([1, size, size])
        slope = (ahead - behind).movedim(0, -1) / (2 * total**0.5)
        # What the slope leaves of Σᵧᵧ, as a sum of squares, so that it cannot turn negative.
        off_centre = (kappa / total + self.beta) ** 0.5 * (middle - centre)
        bends = torch.cat([off_centre, ((ahead + behind) / 2 - centre) / total**0.5]).movedim(0, -1)
        root = _noise_root(emission, means)
        noise = root @ root.mT
        if noise.dim() > 2 and noise.shape[1] > 1:
            noise = average(split(noise, len(points)))
        return _Linearization(centre, slope, cholesky(noise + bends @ bends.mT), emission)


def _noise_root(emission: list[tuple[Any, ...]], like: Tensor) -> Tensor:
    return gaussians.block_diagonal([root_covariance(law).to(like) for law, _, _ in emission])


def _short_way(differences: Tensor, laws: Sequence[Distribution]) -> Tensor:
    """`differences [*, O]`, with those of angles wrapped."""
    if not any(map(is_angle, laws)):
        return differences
    rows = zip(differences.split([size_of(law) for law in laws], -1), laws, strict=True)
    return torch.cat([wrapped(part) if is_angle(law) else part for part, law in rows], -1)
