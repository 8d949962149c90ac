"""The native calls and the rewritten operations, against torch's own."""

import itertools

import pytest
import torch

from torchsmc.core.base.decompositions import DECOMPOSITIONS
from torchsmc.core.compiled.build import build
from torchsmc.core.compiled.tape import Tape
from torchsmc.core.compiled.twister import filler

aten = torch.ops.aten


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("threads", [1, 2])
def test_products_of_awkward_sizes(dtype, threads):
    driver, _ = build([], 1)
    sizes = itertools.product([1, 7, 37], [1, 9, 33, 50, 70], [1, 5, 300], [False, True])
    for rows, columns, depth, flag in sizes:
        left = torch.randn(depth, rows, dtype=dtype).T
        left, right = left.contiguous() if flag else left, torch.randn(depth, columns, dtype=dtype)
        bias = torch.randn(columns, dtype=dtype) if flag else None
        padded = torch.zeros(rows + 1, columns, dtype=dtype)
        tape = Tape(driver, threads)
        assert tape.product(padded[:rows], left, right, bias)
        tape.play(2)
        expected = left @ right + (0 if bias is None else bias)
        torch.testing.assert_close(padded[:rows], expected, rtol=1e-4, atol=1e-4)
        assert not padded[rows].any()


def test_tanh_is_exact_to_float32():
    x = torch.cat(
        [
            torch.linspace(-20, 20, 100_001),
            torch.logspace(-30, 0, 1000),
            torch.tensor([1e30, -torch.inf]),
        ]
    )
    found = DECOMPOSITIONS[aten.tanh.default](x)
    torch.testing.assert_close(found.double(), x.double().tanh(), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("upper", "left"), list(itertools.product([False, True], repeat=2)))
def test_small_linear_algebra(upper, left):
    root = torch.randn(4, 3, 3, dtype=torch.float64)
    matrix, right_side = root @ root.mT + torch.eye(3), torch.randn(4, 3, 3, dtype=torch.float64)
    solve = aten.linalg_solve_triangular.default
    options = {"upper": upper, "left": left}
    torch.testing.assert_close(
        DECOMPOSITIONS[solve](matrix, right_side, **options), solve(matrix, right_side, **options)
    )
    matrix[0, 1, 1] = -1
    found, failure = DECOMPOSITIONS[aten.linalg_cholesky_ex.default](matrix)
    assert failure.tolist() == [2, 0, 0, 0]
    torch.testing.assert_close(found[1:], torch.linalg.cholesky(matrix[1:]))


@pytest.mark.parametrize("kind", ["normal", "uniform"])
@pytest.mark.parametrize("count", [16, 17, 32, 47, 48, 624, 2049, 100_003])
def test_native_noise_is_that_of_torch(kind, count):
    fill, seed = filler(build([], 1)[0]), 2**61 + count
    for dtype in [torch.float32, torch.float64][: 1 + (kind == "uniform")]:
        found, expected = (torch.zeros(count + 16, dtype=dtype) for _ in range(2))
        assert fill(found[:count], kind, seed)
        getattr(expected[:count], f"{kind}_")(generator=torch.Generator().manual_seed(seed))
        torch.testing.assert_close(found, expected, rtol=0, atol=2e-6 * (kind == "normal"))
    assert not fill(torch.empty(15), "normal", seed)
