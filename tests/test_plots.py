import math

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchcdp import IntervalSet, metrics, plots

INF, NAN = math.inf, math.nan
BLUE = "#0000ff"


@pytest.fixture
def ax():
    return Figure(figsize=(4, 3)).subplots()


def make(lower, upper):
    return IntervalSet(torch.tensor(lower), torch.tensor(upper))


def blueness(ax, *points):
    """How much bluer than red the picture is at each point, in data coordinates."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1].astype(int)
    column, row = ax.transData.transform(points).astype(int).T
    return image[row, column, 2] - image[row, column, 0]


def test_bands_show_pieces_gaps_points_and_unbounded_sets(ax):
    sets = make(
        [[-INF, NAN], [0.0, 3.0], [2.0, NAN], [NAN, NAN]],
        [[INF, NAN], [1.0, 4.0], [2.0, NAN], [NAN, NAN]],
    )
    assert plots.bands(ax, sets, [3, 0, 1, 2], ylim=(-1, 5), color=BLUE) is ax
    assert (blueness(ax, (0, 0.5), (0, 3.5), (3, -0.5), (3, 4.5)) > 50).all()
    assert (blueness(ax, (1, 2), (3, 5), (3, -1)) > 150).all()
    assert (blueness(ax, (0, 2), (1, 3), (2, 2)) == 0).all()


def test_bands_ignore_outliers_in_the_view_and_mark_misses(ax):
    y = torch.full((500,), 0.5)
    y[0] = 1e6
    plots.bands(ax, IntervalSet(torch.zeros(500, 1), torch.ones(500, 1)), torch.arange(500), y)
    assert 1 < ax.get_ylim()[1] < 2
    colours = ax.collections[-1].get_facecolors()
    assert (colours[:, 0] > colours[:, 2]).tolist() == [True] + [False] * 499


def test_horizon_shows_the_past_the_sets_and_the_misses(ax):
    sets = make([[0.0], [1.0], [2.0]], [[2.0], [3.0], [4.0]])
    plots.horizon(ax, sets, [0.1, NAN, 0.5], past=[0.0, 0.0], color=BLUE)
    assert (blueness(ax, (1, 1.5), (2, 2), (3, 3)) > 50).all()
    assert (blueness(ax, (-1, 1), (1, 3)) == 0).all()
    assert blueness(ax, (3, 0.5)) < -100
    assert ax.lines[-1].get_xdata().tolist() == [-1, 0, 1, 2, 3]


def test_histogram_shows_a_point_and_a_ray(ax):
    plots.histogram(ax, make([0.0, 2.0], [0.0, INF]), torch.linspace(-1, 3, 50), color=BLUE)
    point, gap, arrow = blueness(ax, (0, 0), (1, 0), (ax.get_xlim()[1], 0))
    assert point > 150 and gap == 0 and arrow > 150


def test_curves_are_sorted_by_level(ax):
    sets = make([[[-INF], [0.0]]] * 2, [[[INF], [1.0]], [[INF], [3.0]]])
    plots.coverage_curve(ax, sets, [0.1, 0.5], [2.0, 2.0])
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 0.5], [0.9, 1.0]]
    band = ax.collections[0].get_paths()[0].vertices
    assert band[:, 1].min() == metrics.coverage_interval(sets[:, 1], [2.0, 2.0])[0]
    ax.clear()
    plots.volume_curve(ax, sets, [0.1, 0.5])
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 2.0], [0.9, INF]]
    assert ax.lines[1].get_xdata().tolist() == [0.9]


def test_mismatched_shapes_are_refused(ax):
    sets = make([[0.0], [0.0]], [[1.0], [1.0]])
    with pytest.raises(ValueError, match="x must"):
        plots.bands(ax, sets, [1.0])
    with pytest.raises(ValueError, match="single set"):
        plots.histogram(ax, sets, [1.0])
    with pytest.raises(ValueError, match="each alpha"):
        plots.volume_curve(ax, sets, [0.1])


def test_an_arc_across_zero_shows_at_both_edges(ax):
    sets = IntervalSet(torch.full((2, 1), 300.0), torch.full((2, 1), 400.0), period=360)
    plots.bands(ax, sets, [0, 1], [-5, 540], color=BLUE)
    assert ax.get_ylim() == (0, 360)
    assert (blueness(ax, (0.3, 20), (0.3, 330), (0.3, 100)) > 50).tolist() == [True, True, False]
    assert ax.collections[-1].get_offsets()[:, 1].tolist() == [355, 180]


def test_image_shows_sizes_pieces_and_misses():
    sets = make(
        [[[0.0, 2.0], [0.0, NAN]], [[-INF, NAN], [NAN, NAN]]],
        [[[1.0, 4.0], [1.0, NAN]], [[INF, NAN], [NAN, NAN]]],
    )
    axes = Figure().subplots(1, 3)
    plots.image(axes, sets[None], [[[1.5, 1], [0, NAN]]])
    size, pieces, missed = (ax.images[-1].get_array().tolist() for ax in axes)
    assert (size, axes[0].images[0].get_clim()) == ([[3, 1], [6, None]], (0, 3))
    assert (pieces, missed) == ([[2, 1], [1, None]], [[True, None], [None, None]])
    assert axes[2].get_title() == "misses: 1 of 3"
    with pytest.raises(ValueError, match="must list 2 axes"):
        plots.image(axes, sets)
    with pytest.raises(ValueError, match="pick one row"):
        plots.image(axes, sets[0])
