"""What every model, proposal and twist must do. The rows are in `contract_cases.py`."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchsmc
from tests.contract_cases import CASES
from tests.oracles import assert_same_z, assert_unbiased, repeat

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)

LENGTHS = torch.tensor([5, 1, 3, 5])


def with_gaps(y):
    """`y [4, 5, *]` with missing rows, first and last too, and one missing entry."""
    y = y.clone()
    y[0, 0] = y[0, 2] = y[3, 4] = math.nan
    y.view(4, 5, -1)[2, 1, 0] = math.nan
    return y


def padded(values, filling):
    if values is None:
        return None
    values = values.clone()
    values[torch.arange(values.shape[1]) >= LENGTHS[:, None]] = filling
    return values


def run(smc, y, **data):
    """The result and the gradients of its sum, under fixed noise."""
    torch.manual_seed(1)
    out = smc(y, **data)
    parameters = [p for p in smc.parameters() if p.requires_grad]
    if not out.log_z.requires_grad:
        return out, []
    return out, torch.autograd.grad(out.log_z.sum(), parameters, materialize_grads=True)


@pytest.mark.parametrize(
    ("size", "steps", "particles", "dtype"), [(1, 1, 1, torch.float32), (3, 4, 3, torch.float64)]
)
def test_shapes_and_dtypes(case, size, steps, particles, dtype):
    smc = case.build(dtype, particles)
    y, inputs = case.data(smc, size, steps, dtype)
    state = smc.model.simulate(size, steps, inputs=inputs)[0].shape[2:]
    out, gradients = run(smc, y, inputs=inputs, history=True)
    assert out.log_z.shape == (size,)
    assert out.log_z_steps.shape == out.ess.shape == (size, steps)
    assert out.particles.shape == (size, particles, *state)
    assert out.trajectories().shape == (size, particles, steps, *state)
    assert out.log_z.dtype == out.log_weights.dtype == dtype
    assert out.particles.dtype in (dtype, torch.long)
    assert all(value.isfinite().all() for value in (out.log_z, *gradients))


def test_padding_and_missing_values_have_no_effect(case):
    smc = case.build()
    y, inputs = case.data(smc, 4, 5)
    gaps = with_gaps(y)
    out, gradients = run(smc, padded(gaps, 0), inputs=padded(inputs, 0), lengths=LENGTHS)
    assert all(value.isfinite().all() for value in (out.log_z, *gradients))
    assert not out.log_z_steps[1, 1:].any()

    masked = padded(gaps.nan_to_num(1e30), 1e30)
    junk = {"inputs": padded(inputs, math.nan), "lengths": LENGTHS, "mask": ~gaps.isnan()}
    other, other_gradients = run(smc, masked, **junk)
    assert_close((other.log_z, other_gradients), (out.log_z, gradients), rtol=0, atol=0)

    for name in "model", "proposal", "twist":
        own = [g for (n, _), g in zip(learned(smc), gradients, strict=False) if n.startswith(name)]
        assert not own or any(g.any() for g in own), f"no gradient reaches the {name}"


def learned(smc):
    return [(name, p) for name, p in smc.named_parameters() if p.requires_grad]


def test_a_sequence_ignores_its_neighbours_and_its_padding(case):
    """A short sequence gets the same value whatever the other one holds, and however long."""
    smc = case.build(torch.float64)
    y, inputs = case.data(smc, 3, 4, torch.float64)

    def first(rows, steps, lengths):
        torch.manual_seed(1)
        given = None if inputs is None else inputs[rows, :steps]
        with torch.no_grad():
            return smc(y[rows, :steps], inputs=given, lengths=torch.tensor(lengths)).log_z[0]

    assert_close(first([0, 1], 4, [2, 3]), first([0, 2], 3, [2, 3]))


@torch.no_grad()
def test_unbiased_at_four_particles(case):
    smc = case.build()
    y, inputs = case.data(smc, 16, 4)
    y[:, 1] = math.nan
    if y[0, 0].numel() > 1:
        y.view(16, 4, -1)[:, 2, 0] = math.nan
    # An outlier leaves four particles too noisy to show a bias, so take a typical sequence.
    typical = torchsmc.SMC(smc.model, num_particles=100)(y, inputs=inputs).log_z.argsort()[[10]]
    y, inputs = y[typical], None if inputs is None else inputs[typical]

    def log_z(layer, replicates):
        given = None if inputs is None else repeat(inputs[0], replicates)
        return layer(repeat(y[0], replicates), inputs=given).log_z

    if hasattr(smc.model, "exact_log_z"):
        assert_unbiased(log_z(smc, 12_000), smc.model.exact_log_z(y, inputs=inputs))
    else:
        assert_same_z(log_z(smc, 2500), log_z(torchsmc.SMC(smc.model, num_particles=16), 2500))
