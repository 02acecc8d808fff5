import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from torchcdp import IntervalSet
from torchcdp.sets import split_arcs, stack_sets

NAN, INF = math.nan, math.inf
HALF_HOURS = torch.arange(48, dtype=torch.float64) / 2


@pytest.fixture
def sets():
    lower = [[0, 2], [1, NAN], [NAN, NAN], [-INF, NAN]]
    upper = [[0, 3.5], [4, NAN], [NAN, NAN], [INF, NAN]]
    return IntervalSet(torch.tensor(lower), torch.tensor(upper))


def test_derived_values(sets):
    assert sets.volume.tolist() == [1.5, 3, 0, INF]
    assert sets.count.tolist() == [2, 1, 0, 1]
    assert sets.tolist() == [[(0, 0), (2, 3.5)], [(1, 4)], [], [(-INF, INF)]]
    assert sets.hull().tolist() == [[(0, 3.5)], [(1, 4)], [], [(-INF, INF)]]


def test_contains(sets):
    assert sets.contains([0, 4, 0, 1e300]).tolist() == [True, True, False, True]
    assert sets.contains(np.ones((4, 1))).tolist() == [False, True, False, True]
    assert sets[0].contains([0, 1, 2]).tolist() == [True, False, True]
    assert sets[:, None].contains([0, 0, 0, 0]).tolist() == [[True], [False], [False], [True]]
    assert not sets[1].contains(4 + 1e-12)
    with pytest.raises(ValueError, match="does not match"):
        sets.contains([1, 2, 3])
    with pytest.raises(ValueError, match="NaN"):
        sets.contains(NAN)


def test_indexing_never_reaches_the_slots(sets):
    assert sets[..., 1].tolist() == [(1, 4)]
    assert sets[sets.count == 1].shape == (2,)
    assert [row.tolist() for row in sets] == IntervalSet.cat([sets[:1], sets[1:]]).tolist()
    with pytest.raises(IndexError):
        sets[0, 0]


@pytest.mark.parametrize(
    "container",
    [
        np.array,
        lambda mask: pd.Series(mask, index=[3, 2, 1, 0]),
        lambda mask: pd.Series(mask, dtype="boolean"),
        pl.Series,
        pa.array,
    ],
)
def test_a_boolean_column_picks_sets_by_position(sets, container):
    assert sets[container([True, False, False, True])].tolist() == sets[[0, 3]].tolist()
    with pytest.raises(IndexError, match="none of them missing"):
        sets[container([True, None, False, True])]


def test_counts_of_lattice_points(sets):
    assert sets.count_points().tolist() == [3, 4, 0, INF]
    assert sets.count_points(2.5).tolist() == [2, 1, 0, INF]
    for dtype in torch.float32, torch.float64:
        tenths = torch.arange(-50, 50, dtype=dtype)[:, None] / 10
        assert (IntervalSet(tenths, tenths).count_points(0.1) == 1).all()
    with pytest.raises(ValueError, match="step"):
        sets.count_points(0)


def test_a_frame_joins_back(sets):
    x = pd.DataFrame({"a": range(4)}, pd.Index(list("wxyz"), name="id"))
    assert x.join(sets.to_frame(x.index)).loc["x", "volume"] == 3
    paths = sets[:, None][:, [0, 0]]
    assert x.join(paths.to_frame(index=x.index)).loc[("x", 1), "volume"] == 3
    assert paths.to_frame(x.set_index("a", append=True).index).loc[("x", 1, 0), "volume"] == 3
    with pytest.raises(ValueError, match="each of 4 rows, got 3"):
        sets.to_frame(x.index[:3])


def test_union_holds_the_same_points(generator):
    lower = torch.randint(0, 12, (200, 4), generator=generator).double().sort().values
    upper = lower + torch.randint(0, 4, (200, 4), generator=generator)
    lower[torch.rand(200, 4, generator=generator) < 0.3] = NAN
    merged = IntervalSet.union(lower, upper)
    for y in np.arange(-1, 16, 0.5):
        assert torch.equal(merged.contains(y), ((lower <= y) & (y <= upper)).any(1))
    assert not (merged.lower[:, 1:] <= merged.upper[:, :-1]).any()


def test_conversions(sets):
    np.testing.assert_array_equal(np.asarray(sets)[0], [[0, 0], [2, 3.5]])
    frame = sets.to_frame()
    assert list(frame) == ["lower_1", "upper_1", "lower_2", "upper_2", "volume"]
    assert frame.iloc[0].tolist() == [0, 0, 2, 3.5, 1.5]
    assert sets[None].to_frame().loc[(0, 1), "volume"] == 3
    assert sets[:0].to_frame().shape == (0, 5)
    assert sets.to("meta").device.type == "meta"


def test_prints_readably(sets):
    assert repr(sets).splitlines()[1:5] == [
        "  0: {0} U [2, 3.5]",
        "  1: [1, 4]",
        "  2: {}",
        "  3: [-inf, inf]",
    ]
    assert "and 4 more" in repr(IntervalSet.cat([sets] * 3))
    far = torch.tensor([1e9 + 0.25], dtype=torch.float64)
    assert repr(IntervalSet(far, far + 0.5)) == "IntervalSet([1000000000.2, 1000000000.8])"


def test_map_keeps_membership_for_rising_and_falling_functions(sets):
    assert sets.map(lambda y: 2 * y + 1).tolist() == [[(1, 1), (5, 8)], [(3, 9)], [], [(-INF, INF)]]
    assert sets.map(torch.neg).tolist() == [[(-3.5, -2), (0, 0)], [(-4, -1)], [], [(-INF, INF)]]
    assert sets.map(lambda y: np.exp(y.numpy()))[3].tolist() == [(0, INF)]
    assert sets[0].map(lambda y: y.clamp(min=2)).tolist() == [(2, 3.5)]
    by_row = sets[:2].map(lambda y: y * torch.tensor([1.0, -1.0]))
    assert by_row.tolist() == [[(0, 0), (2, 3.5)], [(-4, -1)]]


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (torch.log, "gives NaN in row 3"),
        (lambda y: (y - 2).abs(), "rises and falls in row 0"),
        (torch.sum, "keep the shape"),
    ],
)
def test_map_refuses_what_it_cannot_follow(sets, f, message):
    with pytest.raises(ValueError, match=message):
        sets.map(f)


def test_cat_pads_ragged_batches_with_empty_sets(sets):
    joined = IntervalSet.cat([sets[None, :2], sets[None, 1:2].hull()])
    assert joined.tolist() == [[[(0, 0), (2, 3.5)], [(1, 4)]], [[(1, 4)], []]]
    assert joined.contains([[0, 5], [1, NAN]]).tolist() == [[True, False], [True, False]]
    with pytest.raises(ValueError, match="NaN"):
        joined.contains([[0, NAN], [1, NAN]])


@pytest.fixture
def arcs():
    """Random unions of arcs with whole ends on a circle of 24, and which half hours they hold."""
    generator = torch.Generator().manual_seed(0)
    lower = torch.randint(-48, 48, (300, 3), generator=generator).double()
    length = torch.randint(-4, 14, (300, 3), generator=generator)
    held = ((HALF_HOURS[:, None, None] - lower) % 24 <= length).any(-1).T
    return IntervalSet.union(lower, lower + length, period=24), held


def holds(sets, labels):
    return sets[:, None].contains(labels[None])


def test_arcs_hold_labels_of_any_turn_and_start_in_the_first(arcs):
    sets, held = arcs
    for turn in (0, -2, 5):
        assert torch.equal(holds(sets, HALF_HOURS + 24 * turn), held)
    assert torch.equal(sets.volume, held[:, 1::2].sum(1).double())
    assert torch.equal(sets.count_points(), held[:, ::2].sum(1).double())
    starts = (held & ~held.roll(1, 1)).sum(1)
    assert torch.equal(sets.count, starts + held.all(1))
    assert not ((sets.lower < 0) | (sets.lower >= 24)).any()
    assert sets[held.all(1)][0].tolist() == [(0, 24)]
    assert torch.equal(holds(split_arcs(sets), HALF_HOURS), held)


def test_the_hull_on_a_circle_leaves_out_the_widest_gap(arcs):
    sets, held = arcs
    hull = sets.hull()
    assert (holds(hull, HALF_HOURS) >= held).all()
    reach = ((HALF_HOURS - HALF_HOURS[:, None]) % 24 * held[:, None]).amax(-1).amin(-1)
    assert torch.equal(hull.volume, reach.where(~held.all(1), 24))


@pytest.mark.parametrize("f", [lambda y: y * math.pi / 12, lambda y: 90.1 - 15 * y, torch.square])
def test_map_carries_arcs_to_the_new_circle(arcs, f):
    sets, held = arcs
    mapped, ends = sets.map(f), f(torch.tensor([0, 24], dtype=torch.float64))
    assert mapped.period == pytest.approx(float(ends.diff().abs()))
    assert torch.equal(holds(mapped, f(HALF_HOURS)), held)


def test_the_period_stays_with_its_sets(arcs):
    circle = arcs[0][:4]
    both = stack_sets([circle, circle.hull()], 1)
    both = IntervalSet.cat([both[:1], both[1:]]).to(torch.float32)
    assert repr(both[0, 0]) == repr(circle[0])
    assert repr(circle[0]).endswith(", period=24)")
    with pytest.raises(ValueError, match=r"one period, got \[24.0, None\]"):
        IntervalSet.cat([circle, IntervalSet(circle.lower, circle.upper)])
    with pytest.raises(ValueError, match="one positive number for all sets"):
        circle.map(lambda y: y * torch.arange(1, 5))
    for period in (0, INF, [24, None]):
        with pytest.raises(ValueError, match="period must be None or one positive number"):
            IntervalSet(circle.lower, circle.upper, period)
