"""The shape of a cloud of particles, from which moves take their scales."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.distributions.gaussian import triangular_inverse
from torchsmc.core.interface.resampling import invert_cdf
from torchsmc.core.stepping.kernel import normalize

_NUM_ANCHORS = 1024
_RIDGE = 1e-10
_RIDGE_OF_FEW = 0.1


def halves(like: Tensor) -> Tensor:
    """`[runs, N]`: True for the second half of each run's particles."""
    runs, size = like.shape[:2]
    return (torch.arange(size, device=like.device) >= size // 2).expand(runs, -1)


@dataclass(frozen=True)
class Geometry:
    """For each half of a run's particles, the mean, scale and some members of the *other* half.

    A proposal fitted to the very particle that it moves would not keep the target. That bias of
    log Ẑ grows with the square of the dimension.

    Methods take vectors `[runs, N, Q]`, and `half [runs, N]` to say which fit each one uses.
    """

    mean: Tensor  # [runs, 2, 1, Q]
    root: Tensor  # [runs, 2, Q, Q]
    inverse_root: Tensor
    anchors: Tensor  # [runs, 2, A, Q]

    @classmethod
    def fit(cls, position: Tensor, log_weights: Tensor) -> "Geometry":
        """From weighted particles `[runs, N, Q]`."""
        runs, size, dim = position.shape
        second = halves(position)
        others = torch.stack([second, ~second], 1)
        log_weights = log_weights.to(position.dtype)[:, None].where(others, -math.inf)
        log_weights, log_total, ess = normalize(log_weights)
        # Too few to span the space: all particles, unweighted, at least give a scale.
        few = ((ess < dim + 2) | (log_total == -math.inf))[..., None]
        weights = log_weights.exp().masked_fill(few, 1 / size)

        mean = (weights @ position).unsqueeze(2)
        centred = position[:, None] - mean
        covariance = (centred * weights[..., None]).mT @ centred
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        ridge = (variance * torch.where(few, _RIDGE_OF_FEW, _RIDGE)).where(variance > 0, 1)
        root = torch.linalg.cholesky(covariance + ridge.diag_embed())

        fractions = torch.rand(2 * runs, min(size, _NUM_ANCHORS)).to(weights)
        chosen = invert_cdf(weights.flatten(0, 1), fractions).reshape(runs, 2, -1, 1)
        anchors = position[:, None].take_along_dim(chosen, 2)
        return cls(mean, root, triangular_inverse(root), anchors)

    def whiten(self, position: Tensor, half: Tensor) -> Tensor:
        """Coordinates in which the cloud has mean zero and unit covariance."""
        return _pick((position[:, None] - self.mean) @ self.inverse_root.mT, half)

    def stretch(self, step: Tensor, half: Tensor) -> Tensor:
        """A step in whitened coordinates, as a step of the position."""
        return _pick(step[:, None] @ self.root.mT, half)

    def pull_back(self, gradient: Tensor, half: Tensor) -> Tensor:
        """A gradient by the position, as one by the whitened coordinates."""
        return _pick(gradient[:, None] @ self.root, half)

    def anchor(self, half: Tensor) -> Tensor:
        """A random member of the other half, for each particle."""
        runs, _, count, _ = self.anchors.shape
        run = torch.arange(runs, device=half.device)[:, None]
        return self.anchors[run, half.long(), torch.randint(count, half.shape, device=half.device)]


def _pick(both: Tensor, half: Tensor) -> Tensor:
    return both[:, 1].where(half[..., None], both[:, 0])
