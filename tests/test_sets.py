import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from torchcdp import IntervalSet

NAN, INF = math.nan, math.inf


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
