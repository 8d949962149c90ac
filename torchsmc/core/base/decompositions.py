"""Small operations rewritten as elementwise work, which the compiler can fuse.

Left alone, each would be a call into ATen that costs more than all of its arithmetic, or would
get a formula from the compiler that loses its precision.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_LONGEST_QUADRATIC = 32  # an axis this short may be scanned or searched by all pairs
_LARGEST_UNROLLED = 3  # matrices this small are factorized entry by entry


def _cumsum(values: Tensor, dim: int, *, dtype: torch.dtype | None = None) -> Any:
    if not values.dim() or values.shape[dim] > 16 or not values.is_floating_point():
        return NotImplemented
    moved = values.to(dtype or values.dtype).movedim(dim, -1)
    places = torch.arange(moved.shape[-1], device=values.device)
    return moved.unsqueeze(-2).where(places <= places[:, None], 0).sum(-1).movedim(-1, dim)


def _searchsorted(ordered: Tensor, values: Tensor, *, right: bool = False, **options: Any) -> Any:
    if ordered.shape[-1] > _LONGEST_QUADRATIC or ordered.dim() == 1 or any(options.values()):
        return NotImplemented
    ordered, values = ordered.unsqueeze(-2), values.unsqueeze(-1)
    return (ordered <= values if right else ordered < values).to(ordered.dtype).sum(-1).long()


def _bmm(left: Tensor, right: Tensor) -> Any:
    if len(left) == 1:
        return (left[0] @ right[0])[None]
    if left.shape[1] * left.shape[2] * right.shape[2] > 512 and 1 not in (
        left.shape[1],
        *right.shape[1:],
    ):
        return NotImplemented
    return (left.unsqueeze(-1) * right.unsqueeze(1)).sum(2)


def _solve_triangular(
    matrix: Tensor,
    right_side: Tensor,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Any:
    size = matrix.shape[-1]
    if size > _LARGEST_UNROLLED or unitriangular:
        return NotImplemented
    if not left:
        return _solve_triangular(matrix.mT, right_side.mT, upper=not upper).mT
    solved: dict[int, Tensor] = {}
    for i in reversed(range(size)) if upper else range(size):
        rest = right_side[..., i, :] - sum(matrix[..., i, j, None] * x for j, x in solved.items())
        solved[i] = rest / matrix[..., i, i, None]
    return torch.stack([solved[i] for i in range(size)], -2)


def _cholesky(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    size = matrix.shape[-1]
    if size > _LARGEST_UNROLLED or upper or check_errors:
        return NotImplemented
    places = torch.arange(size, device=matrix.device)
    columns: list[Tensor] = []
    failure = torch.zeros(matrix.shape[:-2], dtype=torch.int32, device=matrix.device)
    for j in range(size):
        rest = matrix[..., j] - sum(column * column[..., j, None] for column in columns)
        failure = failure.masked_fill((failure == 0) & ~(rest[..., j] > 0), j + 1)
        columns.append((rest / rest[..., j, None].sqrt()).where(places >= j, 0))
    return torch.stack(columns, -1), failure


def _tanh(values: Tensor) -> Any:
    """Several times faster than the library's, and as close in float32."""
    if values.dtype != torch.float32:
        return NotImplemented
    square = values * values
    series = values + values * square * (-1 / 3 + square * (2 / 15 + square * (-17 / 315)))
    return series.where(square < 0.04, 1 - 2 / ((2 * values).exp() + 1))


def _expm1(values: Tensor) -> Tensor:
    """Kahan's form, in which the rounding of the exponential cancels."""
    wide = _widened(values)
    power = wide.exp()
    near = ((power - 1) * (wide / power.log())).where(power != 1, wide)
    return near.where(wide.abs() < 1, power - 1).to(values.dtype)


def _atanh(values: Tensor) -> Tensor:
    wide = _widened(values)
    return ((wide.log1p() - (-wide).log1p()) / 2).to(values.dtype)


def _acosh(values: Tensor) -> Tensor:
    """Without squaring, which overflows."""
    excess = _widened(values) - 1
    return (excess + excess.sqrt() * (excess + 2).sqrt()).log1p().to(values.dtype)


def _erf(values: Tensor) -> Tensor:
    """In float32, the library's has an absolute error of 10⁻⁷ however small the result."""
    return torch.ops.prims.erf(values.double()).to(values.dtype)  # type: ignore[no-any-return]


def _remainder(values: Tensor, divisor: Tensor | float) -> Tensor:
    """`fmod` is exact, where subtracting a multiple of the divisor is not."""
    rest = torch.fmod(values, divisor)
    return (rest + divisor).where((rest != 0) & ((rest < 0) != (divisor < 0)), rest)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


#: The compiler's own vector code for these is exp(x) - 1 and the like.
PRECISE: dict[Any, Callable[..., Any]] = {
    aten.expm1.default: _expm1,
    aten.atanh.default: _atanh,
    aten.acosh.default: _acosh,
    aten.erf.default: _erf,
    aten.remainder.Tensor: _remainder,
    aten.remainder.Scalar: _remainder,
}
DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    **PRECISE,
    aten.cumsum.default: _cumsum,
    aten.searchsorted.Tensor: _searchsorted,
    aten.bmm.default: _bmm,
    aten.linalg_solve_triangular.default: _solve_triangular,
    aten.linalg_cholesky_ex.default: _cholesky,
    aten.tanh.default: _tanh,
}
