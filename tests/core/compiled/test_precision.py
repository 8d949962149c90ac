"""Compiled pointwise functions and their slopes, from the tiniest arguments to the largest."""

import math

import pytest
import torch
from torch import special
from torch.nn import functional

from torchsmc.core.compiled.build import build
from torchsmc.core.compiled.native import NativeScan
from torchsmc.core.compiled.tape import Tape
from torchsmc.core.tracing.graphs import extract
from torchsmc.core.tracing.trace import trace
from torchsmc.core.tracing.trial import Trial

NAMES = {
    torch: "exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal sin cos tan asin acos atan "
    "sinh cosh tanh asinh acosh atanh sigmoid logit erf erfc erfinv lgamma digamma sinc frac round",
    special: "ndtr ndtri log_ndtr erfcx entr i0e",
    functional: "softplus logsigmoid elu selu celu silu mish gelu softsign",
}
FUNCTIONS = {name: getattr(home, name) for home, names in NAMES.items() for name in names.split()}
FUNCTIONS |= {
    "logaddexp": lambda x: torch.logaddexp(x, torch.zeros_like(x)),
    "logaddexp2": lambda x: torch.logaddexp2(x, torch.zeros_like(x)),
    "xlogy": lambda x: torch.xlogy(x, x.abs()),
    "xlog1py": lambda x: special.xlog1py(x, x),
    "hypot": lambda x: torch.hypot(x, 2 * x),
    "atan2": lambda x: torch.atan2(x, torch.ones_like(x)),
    "power": lambda x: x**1.7,
    "exponential": lambda x: 1.7**x,
    "remainder": lambda x: x % math.tau,
    "fmod": lambda x: x.fmod(0.3),
    "floor_divide": lambda x: x // 0.3,
    "logistic_loss": lambda x: functional.binary_cross_entropy_with_logits(
        x, torch.ones_like(x), reduction="none"
    ),
}
# Torch's own formulas for these subtract numbers near one, so their errors are absolute.
CANCELLING = {"ndtr", "gelu", *(f"slope of {name}" for name in ("expm1", "tanh", "gelu", "i0e"))}
# And these magnify the last bit of a sine or of the value itself without bound.
UNSTABLE = {"slope of sinc", "slope of ndtri"}


def values_and_slopes(x):
    values = [function(x) for function in FUNCTIONS.values()]
    slopes = [
        torch.autograd.grad(value, x, torch.ones_like(x))[0] if name != "floor_divide" else -x
        for name, value in zip(FUNCTIONS, values, strict=True)
    ]
    return values + slopes


def natively(function, x):
    graph, _ = trace(function, [x], Trial(x.device))
    outputs = {f"out/{i}": node for i, node in enumerate(graph.output_node().args[0])}
    stage = extract({graph.find_nodes(op="placeholder")[0]: "fixed/x"}, outputs)
    arrays = {n: torch.empty(1, *x.shape, dtype=stage.outputs[n].dtype) for n in outputs}
    with torch.no_grad():
        driver, built = build([stage], 1)
        NativeScan(Tape(driver), built, None, {"fixed/x": x}).run(arrays, 1)
    return [array[0] for array in arrays.values()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_pointwise_functions_keep_the_eager_precision(dtype):
    sizes = torch.cat([torch.logspace(-30, 30, 121), torch.logspace(-2, 2, 131)]).to(dtype)
    sizes = torch.cat([sizes, 1 + torch.tensor([-1e-6, 1e-6, -1, math.inf], dtype=dtype)])
    x = torch.cat([sizes, -sizes]).requires_grad_()
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    names = [*FUNCTIONS, *(f"slope of {name}" for name in FUNCTIONS)]
    eager = values_and_slopes(x)
    # Where a change of the last bits of x moves the eager result, that result is no more exact.
    near = [values_and_slopes(x * (1 + ulps * eps)) for ulps in (-2, 2)]
    wrong = {}
    for name, got, wanted, *others in zip(
        names, natively(values_and_slopes, x), eager, *near, strict=True
    ):
        spread = 0 if name in ("remainder", "fmod") else sum((o - wanted).abs() for o in others)
        floor = 4 * eps if name in CANCELLING else 1e3 * tiny
        close = (got - wanted).abs() <= 16 * eps * wanted.abs() + spread + floor
        bad = ~(close | (got == wanted) | wanted.isnan())
        if bad.any() and name not in UNSTABLE:
            wrong[name] = int(bad.sum()), torch.stack([x, got, wanted], 1)[bad][[0, -1]].tolist()
    assert not wrong, "\n".join(map(str, wrong.items()))


def test_exp_and_log_are_within_a_unit_in_the_last_place_at_every_size():
    bits = torch.arange(-(2**31), 2**31, 4099).int().view(torch.float32)
    x = torch.cat([torch.tensor([0.0, -0.0, 1.0, math.inf, -math.inf, math.nan]), bits])
    found = natively(lambda x: [x.exp(), x.log()], x)
    for got, exact in zip(found, (x.double().exp(), x.double().log()), strict=True):
        assert got.isnan().equal(exact.isnan()) and got.isinf().equal(exact.float().isinf())
        torch.testing.assert_close(got, exact.float(), rtol=2**-23, atol=2**-149, equal_nan=True)


@pytest.mark.parametrize("columns", [11, 35])
def test_flags_choose_the_right_lanes(columns):
    x = torch.randn(3, columns, generator=torch.Generator().manual_seed(0))
    (found,) = natively(lambda flags: [torch.arange(3.0 * columns).view(3, -1) * flags], x > 0)
    assert found.equal(torch.arange(3.0 * columns).view(3, -1) * (x > 0))
