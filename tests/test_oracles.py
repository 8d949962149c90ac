"""The statistical assertions can fail."""

import pytest
import torch

from tests.oracles import assert_mean, assert_same_z, assert_unbiased

SIGNS = torch.tensor([1.0, -1.0]).repeat(5000)  # Their mean is 0 ± 0.01.


@pytest.mark.parametrize("size", [1e-3, -1.0, 1e3])
def test_a_bias_and_too_much_noise_both_fail_at_any_scale(size):
    assert_mean(size * (1.04 + SIGNS), size)
    with pytest.raises(AssertionError, match="off by"):
        assert_mean(size * (1.06 + SIGNS), size)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_mean(size * (1 + 6 * SIGNS), size)


def test_a_mean_of_zero_has_a_unit_scale_unless_given_another():
    assert_mean(4 * SIGNS, 0.0)
    assert_mean(6 * SIGNS, 0.0, precision=0.1)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_mean(6 * SIGNS, 0.0)


def test_the_noise_of_a_reference_counts():
    reference = (1 + SIGNS / 2).log() - 2000
    assert_same_z(torch.full_like(SIGNS, 0.02 - 2000), reference)
    with pytest.raises(AssertionError, match="off by"):
        assert_same_z(torch.full_like(SIGNS, 0.03 - 2000), reference)


@pytest.mark.parametrize("log_z", [[0.0], [0.0, torch.nan], [0.0] * 999 + [20.0]])
def test_one_sample_nan_and_one_huge_weight_prove_nothing(log_z):
    with pytest.raises(AssertionError, match="too noisy"):
        assert_unbiased(torch.tensor(log_z), 0.0)
