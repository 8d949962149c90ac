"""Algebra on Gaussian distributions over flattened events."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch import distributions as td

from torchsmc.core.distributions.gaussian import (
    ObservedGaussian,
    cholesky,
    identity_like,
    times,
    triangular_inverse,
)
from torchsmc.core.distributions.parameters import unexpand
from torchsmc.core.distributions.support import unwrap


def is_diagonal(distribution: td.Distribution) -> bool:
    """Whether it is a `Normal`, perhaps inside `Independent`."""
    return isinstance(unwrap(distribution), td.Normal)


def is_gaussian(distribution: td.Distribution) -> bool:
    """Whether it is diagonal, or a joint Gaussian over a vector."""
    joint = td.MultivariateNormal | td.LowRankMultivariateNormal
    return is_diagonal(distribution) or isinstance(distribution, joint)


def require_gaussian(distribution: td.Distribution, role: str, owner: object) -> None:
    """Raise unless the model's `role`, such as its "prior", is Gaussian."""
    if not is_gaussian(distribution):
        raise TypeError(
            f"{type(owner).__name__} needs a Gaussian {role} (Normal, Independent(Normal) or "
            f"MultivariateNormal), but the model gave a {type(unwrap(distribution)).__name__}."
        )


def flat(value: Tensor, distribution: td.Distribution) -> Tensor:
    """`value [*, *event]` as `[*, D]`."""
    return value.reshape(*value.shape[: value.dim() - len(distribution.event_shape)], -1)


def gaussian_scale(gaussian: td.Distribution) -> Tensor:
    """The standard deviations `[*, D]` of a diagonal Gaussian, once if the particles share them."""
    scale = unexpand(unwrap(gaussian).stddev, keep=len(gaussian.event_shape))
    return flat(scale, gaussian)


def gaussian_root(gaussian: td.Distribution) -> Tensor:
    """The Cholesky factor `[*, D, D]` of the covariance, once if the particles share it."""
    if is_diagonal(gaussian):
        return gaussian_scale(gaussian).diag_embed()
    return unexpand(gaussian.scale_tril, keep=2)  # type: ignore[attr-defined]


def diagonal_gaussian(mean: Tensor, scale: Tensor, event_shape: torch.Size) -> td.Distribution:
    """The Gaussian with `mean` and `scale` `[*, D]`, over events of the given shape."""
    mean, scale = (part.reshape(part.shape[:-1] + event_shape) for part in (mean, scale))
    normal = td.Normal(mean, scale)
    return td.Independent(normal, len(event_shape)) if event_shape else normal


def joint_gaussian(mean: Tensor, root: Tensor, event_shape: torch.Size) -> td.Distribution:
    """The Gaussian with `mean [*, D]` and Cholesky factor `root`, over events of that shape."""
    if event_shape.numel() == 1:
        return diagonal_gaussian(mean, root.squeeze(-1), event_shape)
    normal = td.MultivariateNormal(mean, scale_tril=root)
    if len(event_shape) == 1:
        return normal
    return td.TransformedDistribution(normal, td.ReshapeTransform(normal.event_shape, event_shape))


def condition(
    prior: td.Distribution,
    matrix: Tensor,
    residual: Tensor,
    noise_root: Tensor,
    observed: Tensor | None = None,
) -> td.Distribution:
    """The Gaussian `prior` of x, given that matrix · (x − E[x]) + noise = residual.

    `matrix` is `[*, O, D]`, `residual` and `observed` are `[*, O]`, and `noise_root [*, O, O]` is
    the noise's Cholesky factor.
    """
    root, matrix, noise_root = (t.to(residual) for t in (gaussian_root(prior), matrix, noise_root))
    if observed is not None:
        matrix = matrix.where(observed.unsqueeze(-1), 0)
    # Where both the prior and the noise are white, the precision is I + WᵀW, which never cancels.
    whiten = ObservedGaussian(observed, root=noise_root).whitening
    white = whiten @ matrix @ root
    shrink = shrinkage(white.mT @ white)
    gain = root @ shrink @ (white @ shrink).mT @ whiten
    mean = flat(prior.mean, prior) + times(gain, residual)
    return joint_gaussian(mean, root @ shrink, prior.event_shape)


def condition_entries(
    prior: td.Distribution, slope: Tensor, residual: Tensor, noise_scale: Tensor
) -> td.Distribution:
    """`condition` for a diagonal prior, matrix and noise, each given as `[*, D]`."""
    scale = gaussian_scale(prior)
    white = slope * scale / noise_scale
    shrink = (1 + white.square()).rsqrt()
    mean = flat(prior.mean, prior) + scale * white * shrink.square() * residual / noise_scale
    return diagonal_gaussian(mean, scale * shrink, prior.event_shape)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Square matrices `[*, d, d]` along the diagonal of one."""
    if len(blocks) == 1:
        return blocks[0]
    lead = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows, before, total = [], 0, sum(block.shape[-1] for block in blocks)
    for block in blocks:
        after = total - before - block.shape[-1]
        rows.append(torch.nn.functional.pad(block, (before, after)).expand(*lead, -1, -1))
        before += block.shape[-1]
    return torch.cat(rows, -2)


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """A Cholesky factor, with a column of zeros for each entry that those before it determine."""
    size = matrix.shape[-1]
    least = 8 * size * torch.finfo(matrix.dtype).eps * matrix.diagonal(dim1=-2, dim2=-1)
    places = torch.arange(size, device=matrix.device)
    columns: list[Tensor] = []
    for j in range(size):
        rest = matrix[..., j] - sum(column * column[..., j, None] for column in columns)
        pivot = rest[..., j, None]
        empty = pivot <= least[..., j, None].abs()
        columns.append(
            (rest / pivot.masked_fill(empty, 1).sqrt()).masked_fill(empty | (places < j), 0)
        )
    return torch.stack(columns, -1)


def shrinkage(precision: Tensor) -> Tensor:
    """The Cholesky factor of (I + precision)⁻¹, from one factorization in reverse order."""
    root = cholesky((identity_like(precision) + precision).flip(-2, -1))
    return triangular_inverse(root).mT.flip(-2, -1)
