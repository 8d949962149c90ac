"""The prior, cut down to the part of its support that floating point can resolve."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from torchsmc.core.base.precision import widen
from torchsmc.core.distributions.support import bounded_support
from torchsmc.core.stepping.surroundings import argument_checks
from torchsmc.inference.common.priors import ParameterSpace


class ResolvedSpace(ParameterSpace):
    """A `ParameterSpace` whose draws and densities agree near the edges of the support.

    Samplers such as those of Gamma(0.001, 0.001) pile up what they cannot represent at the last
    number that they can. Moves would spread that pile out and so inflate the evidence. Here both
    draws and moves stop a little short of the edge.
    """

    def __init__(self, prior: Distribution) -> None:
        super().__init__(prior, None, None)
        if self.prior_draws(1) is None:
            raise ValueError("The evidence needs a proper prior, but this one cannot be sampled.")
        if bounded_support(self.prior) is constraints.simplex:
            self.bijection = _LogRatios()

    def draw(self, count: int) -> Tensor:
        """The positions of `count` prior draws; NaN for one that rounds to outside the support."""
        return self.unconstrain(self.prior.sample(torch.Size([count])))

    def locate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """θ `[K, P]` and the log prior density `[K]` of `position`; -inf beyond the edges."""
        finite = position.isfinite().all(1)
        position = position.where(finite[:, None], 0)
        # Only torch's own checks know the support of a hand-made prior that declares none.
        with argument_checks(bounded_support(self.prior) is None):
            theta, log_prior = self.constrain(position)
        resolved = self._is_resolved(theta.detach(), position.detach())
        return theta, log_prior.where(finite & resolved, -math.inf)

    def _is_resolved(self, theta: Tensor, position: Tensor) -> Tensor:
        limits = torch.finfo(theta.dtype)
        smallest = math.sqrt(limits.tiny)
        resolved = ((theta.abs() > smallest) & (theta.abs() < 1 / smallest)).all(1)
        for factor in 1 - 2 * limits.eps, 1 + 2 * limits.eps:
            drift = (self.bijection.inv(widen(theta) * factor) - position).abs()
            resolved &= (drift < 0.5 + 1e-3 * position.abs()).all(1)
        return resolved


class _LogRatios(Transform):
    """θ = softmax(u, 0). Unlike stick breaking, it keeps tiny entries of θ apart from zero."""

    domain = constraints.real_vector
    codomain = constraints.simplex
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, 1)).softmax(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return y[..., :-1].log() - y[..., -1:].log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.log().sum(-1)
