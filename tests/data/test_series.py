"""Cutting and storing a batch, its transforms, and continuing its times."""

import io
import math

import numpy as np
import pytest
import torch

from torchsmc.data import (
    DataError,
    Series,
    Standardizer,
    levels_from_log_returns,
    log_returns,
    read_series,
)
from torchsmc.data.tables.times import continue_times


@pytest.fixture
def series(tmp_path):
    rows = [f"a,2020-01-0{day},{2**day},{day}" for day in range(1, 6)]
    rows += ["b,2020-01-01,9,7", "b,2020-01-02,3,8"]
    (tmp_path / "a.csv").write_text("\n".join(["id,date,y,u", *rows]))
    return read_series(tmp_path / "a.csv", inputs="u", dtype=torch.float64)


def days(series):
    return [[day.day for day in times.tolist()] for times in series.times]


def test_windows_cover_every_step_with_its_input_and_time(series):
    windows = series.windows(3, stride=2)
    assert windows.ids == ["a", "a", "b"]
    assert windows.values[..., 0].tolist() == [[2, 4, 8], [8, 16, 32], [9, 3, 0]]
    assert windows.inputs[..., 0].tolist() == [[1, 2, 3], [3, 4, 5], [7, 8, 0]]
    assert days(windows) == [[1, 2, 3], [3, 4, 5], [1, 2]]
    assert series.windows(2).lengths.tolist() == [2, 2, 1, 2]


def test_steps_count_from_each_sequence_s_own_end(series):
    assert series.steps(-1).values.flatten().tolist() == [32, 3]
    assert series.steps(2).ids == ["a"]


def test_the_stored_form_is_plain_data(series):
    file = io.BytesIO()
    torch.save(series.to_dict(), file)
    file.seek(0)
    back = Series.from_dict(torch.load(file, weights_only=True))
    assert torch.equal(back.values, series.values) and torch.equal(back.inputs, series.inputs)
    assert (back.ids, days(back)) == (series.ids, days(series))


def test_log_returns_and_the_way_back(series):
    returns = log_returns(series, scale=100)
    expected = [[100 * math.log(2)] * 4, [-100 * math.log(3), 0, 0, 0]]
    np.testing.assert_allclose(returns.values[..., 0], expected)
    assert days(returns) == [[2, 3, 4, 5], [2]]
    assert returns.inputs[:, 0, 0].tolist() == [2, 8]
    levels = levels_from_log_returns(returns.values[0], series.values[0, 0], scale=100)
    torch.testing.assert_close(levels, series.values[0, 1:])


def test_a_missing_level_makes_both_of_its_returns_missing():
    returns = log_returns(Series.from_sequences([torch.tensor([1, math.nan, 3, 3])]))
    np.testing.assert_array_equal(returns.values.flatten(), [math.nan, math.nan, 0])


@pytest.mark.parametrize(
    ("levels", "message"), [([2, 0.0], "is 0 at step 1"), ([2.0], "two steps")]
)
def test_levels_without_log_returns(levels, message):
    with pytest.raises(DataError, match=message):
        log_returns(Series.from_sequences([torch.tensor(levels)]))


def test_standardizing_ignores_padding_and_gaps_and_spares_constants():
    rows = [torch.tensor([[1, 0.1], [math.nan, 0.1], [2, 0.1]]), torch.tensor([[6, 0.1]])]
    standardizer = Standardizer.fit(Series.from_sequences(rows))
    np.testing.assert_allclose(standardizer.mean, [3, 0.1])
    np.testing.assert_allclose(standardizer.std, [np.std([1, 2, 6]), 1], rtol=1e-6)
    torch.testing.assert_close(standardizer.inverse(standardizer(rows[1])), rows[1])


@pytest.mark.parametrize(
    ("history", "following"),
    [
        ("2023-11-01 2023-12-01 2024-01-01", "2024-02-01 2024-03-01"),
        ("2023-08-31 2023-09-30 2023-11-30 2023-12-31", "2024-01-31 2024-02-29"),
        ("2023-10-15 2023-11-15 2023-12-15", "2024-01-15 2024-02-15"),
        ("2023-01-01 2023-04-01 2023-07-01", "2023-10-01 2024-01-01"),
        ("2023-12-21 2023-12-22 2023-12-27 2023-12-28", "2023-12-29 2024-01-01"),
        ("2024-01-04 2024-01-05 2024-01-06", "2024-01-07 2024-01-08"),
        ("2024-01-01T22:00 2024-01-01T23:00", "2024-01-02T00:00 2024-01-02T01:00"),
    ],
)
def test_times_continue_on_their_own_calendar(history, following):
    history, following = (np.array(text.split(), "datetime64[us]") for text in (history, following))
    np.testing.assert_array_equal(continue_times(history, 2), following)


def test_numbers_continue_by_their_usual_gap():
    assert continue_times(np.array([1960, 1965, 1975, 1980]), 2).tolist() == [1985, 1990]
