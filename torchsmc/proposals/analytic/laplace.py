"""The Laplace approximation to the locally optimal proposal."""

import math
from functools import partial

import torch
from torch import Tensor

from torchsmc.blocks.derivatives import gradient, jacobian
from torchsmc.blocks.frame import Frame, FrameProposal
from torchsmc.blocks.gaussians import shrinkage
from torchsmc.blocks.parts import Parts
from torchsmc.core.base.precision import widen
from torchsmc.core.base.tree import Tree
from torchsmc.core.distributions.gaussian import times
from torchsmc.core.distributions.laws import Law
from torchsmc.core.interface.step import Step
from torchsmc.core.stepping.settings import positive_int

_LEAST_CURVATURE = 0.5  # of the prior's
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 0.0)
_FULL_STEP_BONUS = 0.01  # nats, so that rounding never shortens a step that was right


class LaplaceProposal(FrameProposal):
    """A Gaussian at the mode of l(x) = log f(x | past) + log g(yₜ | x, past), for each particle.

        qₜ = N(x̄ + H⁻¹ ∇l(x̄), H⁻¹),    H = −∇²l(x̄)

    x̄ starts at the prior's mean and takes Newton steps, which are shortened where that reaches a
    higher l. Where l is not concave, H is raised to half the prior's precision. The derivatives
    come from the model by autodiff. Any likelihood will do, and any prior with a mean and a
    variance. For a linear Gaussian model this is the locally optimal proposal.

    Args:
        num_iterations: The Newton steps. At 1, x̄ is the prior's mean.

    Example:
        >>> import torchsmc
        >>> model = torchsmc.models.StochasticVolatility(2)
        >>> smc = torchsmc.SMC(model, proposal=LaplaceProposal(), num_particles=8)
        >>> smc(model.simulate(3, 4)[1]).log_z.shape
        torch.Size([3])
    """

    def __init__(self, *, num_iterations: int = 3) -> None:
        super().__init__()
        self.num_iterations = positive_int(num_iterations, "num_iterations")

    def _guide(self, parts: Parts, past: Tree, step: Step) -> Law:
        frame = Frame(parts, past, angles=True)
        z = frame.origin()
        for _ in range(self.num_iterations):
            slope, hessian = jacobian(partial(gradient, frame.log_target), z)
            slope, hessian = (widen(part.nan_to_num(0, 0, 0)) for part in (slope, hessian))
            precision = _raise_eigenvalues(-(hessian + hessian.mT) / 2)
            root = shrinkage(precision - torch.ones_like(slope).diag_embed())
            newton = times(root, times(root.mT, slope)).nan_to_num(0, 0, 0).to(z.dtype)
            z = z + _best_length(frame, z, newton) * newton
        return frame.gaussian(z[0], root[0])


def _best_length(frame: Frame, z: Tensor, direction: Tensor) -> Tensor:
    """`[1, B, N, 1]`: the fraction of `direction` that leads highest from `z`."""
    with torch.no_grad():
        lengths = torch.tensor(_STEP_LENGTHS, dtype=z.dtype, device=z.device)
        heights = frame.log_target(z + lengths[:, None, None, None] * direction)
        heights = heights.masked_fill(heights.isnan(), -math.inf)
        heights = heights + _FULL_STEP_BONUS * (lengths == 1)[:, None, None]
        return lengths[heights.argmax(0)][None, ..., None]


def _raise_eigenvalues(matrix: Tensor) -> Tensor:
    """The symmetric `matrix`, with no eigenvalue left under the least curvature."""
    if matrix.shape[-1] == 1:
        return matrix.clamp(min=_LEAST_CURVATURE)
    values, vectors = torch.linalg.eigh(matrix.detach())
    lifts = (_LEAST_CURVATURE - values).clamp(min=0)
    # Divided differences give the gradient, since that of `eigh` is NaN where eigenvalues repeat.
    gaps = values[..., :, None] - values[..., None, :]
    slopes = (lifts[..., :, None] - lifts[..., None, :]) / gaps
    slopes = slopes.where(gaps.abs() > 1e-6, -(lifts > 0)[..., None].to(slopes.dtype))
    change = slopes * (vectors.mT @ (matrix - matrix.detach()) @ vectors)
    return matrix + vectors @ (lifts.diag_embed() + change) @ vectors.mT
