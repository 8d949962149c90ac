"""The Gaussian density of a vector of which some entries are missing."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.base.tree import align

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class ObservedGaussian:
    """The `observed [*, D]` entries of N(0, Σ), or all of them if that is None.

    Give Σ as its Cholesky factor `root`, or as the `covariance` itself.

    Attributes:
        whitening: `[*, D, D]`. It turns a draw into independent standard normals, and zeros where
            entries are missing.
    """

    def __init__(
        self, observed: Tensor | None, *, root: Any = None, covariance: Any = None
    ) -> None:
        self._observed = observed
        if observed is not None:
            covariance = root @ root.mT if covariance is None else covariance
            pairs = observed.unsqueeze(-1) & observed.unsqueeze(-2)
            covariance = covariance.where(pairs, identity_like(covariance))
        root = root if covariance is None else cholesky(covariance)
        self._log_scales = root.diagonal(dim1=-2, dim2=-1).log()
        self.whitening = triangular_inverse(root)
        if observed is not None:
            self.whitening = self.whitening.where(observed.unsqueeze(-2), 0)

    def whiten(self, residual: Tensor) -> Tensor:
        """`whitening` times `residual [*, D]`, whatever its missing entries hold."""
        return times(self.whitening.to(residual), self._where_observed(residual))

    def log_densities(self, residual: Tensor) -> Tensor:
        """`[*, D]`: the log density of each entry given the observed ones before it, or zero."""
        energy = self.whiten(residual).square() / 2 + self._log_scales + LOG_SQRT_2PI
        return -self._where_observed(energy)

    def _where_observed(self, values: Tensor) -> Tensor:
        return values if self._observed is None else values.where(self._observed, 0)


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor, or NaN for each matrix that has none. It never branches on a value."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    return root.where(align(failure == 0, root), math.nan)


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix [*, I, J]` times `vectors [*, J]`, with no copy of a matrix that they share."""
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def triangular_inverse(root: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(root, identity_like(root), upper=False)


def identity_like(matrix: Tensor) -> Tensor:
    """The identity `[D, D]` for matrices `[*, D, D]`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
