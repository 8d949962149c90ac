"""The figures draw the numbers that they are given."""

import io

import matplotlib
import numpy as np
import pytest
import torch

from torchsmc import plots


def heights(band):
    """The lower and upper edge of a filled band at each of its times."""
    x, y = band.get_paths()[0].vertices.T
    return [(y[x == time].min(), y[x == time].max()) for time in np.unique(x)]


def test_filtering_bands():
    mean = torch.tensor([[1.0, 10.0], [2.0, 20.0]], requires_grad=True)
    panel = plots.plot_filtering(mean, mean - 1, mean + 3, truth=mean + 0.5).axes[1]
    assert [line.get_ydata().tolist() for line in panel.lines] == [[10, 20], [10.5, 20.5]]
    assert heights(panel.collections[0]) == [(9, 13), (19, 23)]


def test_a_fan_pairs_its_levels_in_any_order():
    fan = torch.tensor([[5.0, 6.0], [9.0, 12.0], [1.0, 0.0]])
    panel = plots.plot_forecast(fan, [0.5, 0.9, 0.1], past=torch.tensor([4.0, 5.0, 4.0])).axes[0]
    assert heights(panel.collections[0]) == [(1, 9), (0, 12)]
    assert panel.lines[1].get_xydata().tolist() == [[3, 5], [4, 6]]


def test_ess_leaves_out_padding():
    ess = torch.tensor([[2.0, 4.0, 0.0], [4.0, 0.0, 0.0]])
    figure = plots.plot_ess(ess, num_particles=8, threshold=0.25, lengths=torch.tensor([2, 1]))
    assert [list(line.get_ydata()) for line in figure.axes[0].lines] == [[3, 4], [2, 2]]


def test_the_genealogy_marks_the_lines_that_survive():
    ancestors = torch.tensor([[0, 1], [1, 0], [0, 0]])
    positions = torch.tensor([[10.0, 11.0], [20.0, 21.0], [30.0, 31.0]])
    dead, alive = plots.plot_genealogy(ancestors, positions=positions).axes[0].collections
    assert [edge[:, 1].tolist() for edge in dead.get_segments()] == [[10, 21]]
    assert [edge[:, 1].tolist() for edge in alive.get_segments()] == [[11, 20], [20, 30], [20, 31]]


def test_middle_c_is_labelled():
    rolls = torch.zeros(1, 4, 88)
    rolls[0, 2, 60 - 21] = 1
    panel = plots.plot_piano_rolls(rolls).axes[0]
    (key,), (step,) = panel.images[0].get_array().nonzero()
    labels = {label.get_position()[1]: label.get_text() for label in panel.get_yticklabels()}
    assert (labels[key], step) == ("C4", 2)


def test_drawing_keeps_names_as_text_and_changes_no_setting():
    settings = matplotlib.rcParams.copy()
    dates = np.arange("2020-01", "2020-06", dtype="datetime64[M]")
    names = [r"$\no such$", "b", "c"]
    figure = plots.plot_samples(torch.randn(2, 5, 3), times=dates, names=names, max_panels=1)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title(loc="left") == names[0]
    assert figure.get_suptitle() == "(the first 1 of 3)"
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


@pytest.mark.parametrize(
    "draw",
    [
        lambda x: plots.plot_filtering(x, x, x[:2]),
        lambda x: plots.plot_filtering(x, x, x, names=["one"]),
        lambda x: plots.plot_forecast(x, [0.5]),
        lambda x: plots.plot_ess(x, num_particles=4, times=np.arange(9)),
        lambda x: plots.plot_genealogy(x, positions=x.T),
        lambda x: plots.plot_samples(x, observed=x),
        lambda x: plots.plot_piano_rolls(x),
    ],
)
def test_shapes_that_do_not_match_are_refused(draw):
    with pytest.raises(ValueError, match=r"shape|There are|columns"):
        draw(torch.zeros(3, 2))
