import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats

from torchcdp import IntervalSet, metrics
from torchcdp.metrics import slabs

NAN = math.nan
SETS = IntervalSet(
    torch.tensor([[0.0, 2.0], [1.0, NAN], [NAN, NAN], [0.0, NAN]]),
    torch.tensor([[1.0, 4.0], [1.0, NAN], [NAN, NAN], [9.0, NAN]]),
)
Y = [1.5, 1.0, 0.0, 9.0]


def hits(covered):
    """Sets and labels with the given pattern of coverage."""
    n = len(covered)
    return IntervalSet(torch.zeros(n, 1), torch.ones(n, 1)), torch.where(covered, 0.5, 2.0)


def test_summary_with_gaps_points_and_empty_sets():
    expected = {"coverage": 0.5, "mean_volume": 3.0, "median_volume": 1.5, "mean_count": 1.0}
    assert metrics.summary(SETS, Y) == expected


def test_the_whole_line_has_infinite_mean_but_not_median():
    line = IntervalSet(torch.tensor([[-math.inf, NAN]]), torch.tensor([[math.inf, NAN]]))
    sets = IntervalSet.cat([SETS, line])
    assert (metrics.mean_volume(sets), metrics.median_volume(sets)) == (math.inf, 3.0)


def test_coverage_by_group():
    assert metrics.coverage_by_group(SETS, Y, ["a", "b", "a", "a"]) == {"a": 1 / 3, "b": 1.0}
    assert metrics.coverage_by_group(SETS, Y, torch.tensor([7, 7, 8, 8])) == {7: 0.5, 8: 0.5}
    assert metrics.coverage_by_group(SETS, Y, np.array([NAN, 1, NAN, 1])) == {None: 0.0, 1: 1.0}


def test_coverage_by_size_keeps_equal_volumes_together():
    assert metrics.coverage_by_size(SETS, Y, bins=4) == {(0, 0): 0.5, (3, 3): 0.0, (9, 9): 1.0}
    assert metrics.coverage_by_size(SETS, Y, bins=2) == {(0, 0): 0.5, (3, 9): 0.5}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sizes_that_differ_by_rounding_share_a_bin(dtype, generator):
    centre = 100 * torch.randn(600, 1, dtype=dtype, generator=generator)
    radius = torch.tensor([[0.7], [1.3]], dtype=dtype).repeat(300, 1)
    sets = IntervalSet(centre - radius, centre + radius).to(torch.float64)
    assert len(sets.volume.unique()) > 2
    assert list(metrics.coverage_by_size(sets, centre + 1).values()) == [0, 1]


def test_sizes_far_from_zero_still_get_their_bins():
    lower = torch.full((1000, 1), 1e9, dtype=torch.float64)
    sets = IntervalSet(lower, lower + torch.linspace(1, 2, 1000)[:, None])
    assert len(metrics.coverage_by_size(sets, lower)) == 5


def test_a_step_makes_sizes_counts():
    figures = metrics.summary(SETS, Y, step=1)
    assert (figures["mean_volume"], figures["median_volume"]) == (4, 3)
    assert metrics.coverage_by_size(SETS, Y, 2, step=1) == {(0, 1): 0.5, (5, 10): 0.5}


@pytest.mark.parametrize(("covered", "rows"), [(42, 53), (0, 5), (20, 20)])
def test_the_interval_of_coverage_is_wilsons(covered, rows):
    expected = stats.binomtest(covered, rows).proportion_ci(0.9, "wilson")
    sets, y = hits(torch.arange(rows) < covered)
    assert metrics.coverage_interval(sets, y, 0.9) == pytest.approx(tuple(expected))
    # Outputs that only repeat each other add no certainty.
    twice = sets[:, None][:, [0, 0]], y[:, None].repeat(1, 2)
    assert metrics.coverage_interval(*twice, 0.9) == pytest.approx(tuple(expected))


def test_the_interval_widens_as_far_as_a_subjects_rows_agree(generator):
    covered, subjects = torch.rand(600, generator=generator) < 0.8, torch.arange(600) // 10
    alike = metrics.coverage_interval(*hits(covered[subjects]), subjects=subjects)
    assert alike == pytest.approx(metrics.coverage_interval(*hits(covered[:60])))
    unrelated = metrics.coverage_interval(*hits(covered), subjects=subjects)
    assert unrelated == pytest.approx(metrics.coverage_interval(*hits(covered)), abs=0.01)


def test_several_outputs_leave_missing_labels_out():
    sets = IntervalSet(torch.zeros(4, 2, 1), torch.ones(4, 2, 1))
    y = [[0, 1], [0, 2], [1, NAN], [NAN, NAN]]
    assert metrics.coverage_by_output(sets, y) == [1, 0.5]
    figures = metrics.summary(sets, y)
    assert (figures["coverage"], figures["joint_coverage"]) == (4 / 5, 2 / 3)
    two_of_three = metrics.coverage_interval(*hits(torch.tensor([True, True, False])))
    assert metrics.coverage_interval(sets, y, joint=True) == pytest.approx(two_of_three)
    assert metrics.coverage_by_group(sets, y, list("abba")) == {"a": 1, "b": 2 / 3}
    assert metrics.coverage_by_size(sets, y) == {(1, 1): 4 / 5}
    with pytest.raises(ValueError, match="several levels"):
        metrics.coverage(sets, Y)
    with pytest.raises(ValueError, match="one output at a time"):
        metrics.worst_slab_coverage(sets, y, torch.zeros(4, 2))


def test_groups_may_be_bins_dates_and_nullable():
    days = np.array(["2020-01-01", "NaT"] * 2, "datetime64[ns]")
    assert metrics.coverage_by_group(SETS, Y, days) == {pd.Timestamp(days[0]): 0, None: 1}
    assert list(metrics.coverage_by_group(SETS, Y, pd.qcut([1, 2, 1, 2], 2)).values()) == [0, 1]
    for series in pd.Series([1, None, 1, None], dtype="Int64"), pl.Series([1, None, 1, None]):
        assert metrics.coverage_by_group(SETS, Y, series) == {1: 0, None: 1}


@pytest.mark.parametrize(
    ("column", "words", "planted"),
    [
        ("size", "0 to 99", lambda x: x["size"] < 100),
        ("day", "2020-01-01 to 2020-04-09", lambda x: x["day"] < "2020-04-10"),
        ("town", "north", lambda x: x["town"] == "north"),
        ("town", "missing", lambda x: x["town"].isna()),
    ],
)
def test_worst_segments_find_a_planted_one(column, words, planted):
    random = np.random.default_rng(0)
    columns = {
        "size": random.permutation(500) * 1.0,
        "day": pd.date_range("2020", periods=500),
        "town": pd.Categorical(random.choice(["north", "south", "east", None], 500)),
        "id": [f"row {row}" for row in range(500)],
    }
    x = pd.DataFrame(columns, index=random.integers(9, size=500))
    bad = planted(x).to_numpy()
    covered = random.random(500) < np.where(bad, 0.5, 0.95)
    sets, y = hits(torch.from_numpy(covered))
    worst, *others = metrics.worst_segments(sets, y, x)
    assert (worst["column"], worst["segment"], worst["rows"]) == (column, words, bad.sum())
    assert worst["low"] < worst["coverage"] == covered[bad].mean() < worst["high"] < 0.8
    assert len(others) == 2
    assert metrics.worst_segments(sets, y, pl.from_pandas(x))[0] == worst
    assert metrics.worst_segments(sets[:15], y[:15], x[:15]) == []


@pytest.mark.parametrize("seed", range(10))
def test_worst_run_equals_enumeration(seed):
    generator = torch.Generator().manual_seed(seed)
    position = torch.randint(15, (3, 20), generator=generator).sort().values.double()
    covered = (torch.rand(3, 20, generator=generator) < 0.7).double()
    runs = [
        line[(places >= low) & (places <= high)]
        for places, line in zip(position, covered, strict=True)
        for low in places.unique()
        for high in places.unique()
    ]
    mean, line, first, last = slabs._worst_run(position, covered, 0.25)
    assert mean == pytest.approx(min(slab.mean() for slab in runs if len(slab) >= 5))
    assert mean == pytest.approx(covered[line, first : last + 1].mean())


def test_worst_slab_finds_a_planted_slab_in_any_units():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(4000, 2, generator=generator)
    chance = torch.where((x.sum(1) - 1).abs() < 0.15, 0.4, 0.95)
    sets, y = hits(torch.rand(4000, generator=generator) < chance)
    found = metrics.worst_slab_coverage(sets, y, x * torch.tensor([1e6, 1]), directions=100)
    assert found == pytest.approx(0.4, abs=0.08)


def test_worst_slab_is_unbiased_when_coverage_ignores_x():
    generator = torch.Generator().manual_seed(0)
    found = []
    for _ in range(15):
        x = torch.randn(800, 5, generator=generator)
        sets, y = hits(torch.rand(800, generator=generator) < 0.8)
        found.append(metrics.worst_slab_coverage(sets, y, x, directions=50))
    assert np.mean(found) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.coverage(SETS, [1.0]), "one value for each"),
        (lambda: metrics.coverage(SETS, [NAN] * 4), "NaN"),
        (lambda: metrics.mean_volume(SETS[:0]), "n >= 1"),
        (lambda: metrics.mean_volume(SETS[:, None]), "several levels"),
        (lambda: metrics.coverage_by_group(SETS, Y, [1]), "groups"),
        (lambda: metrics.coverage_by_size(SETS, Y, 0), "bins"),
        (lambda: metrics.worst_slab_coverage(SETS, Y, torch.zeros(3, 2)), "x must"),
        (lambda: metrics.worst_slab_coverage(SETS, Y, torch.zeros(4, 2)), "at least 40 rows"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_interval_score_is_winklers_and_charges_a_gap_by_the_nearer_piece(generator):
    low, width, y = torch.randn(3, 50, generator=generator, dtype=torch.float64)
    high = low + width.abs()
    winkler = high - low + 10 * (low - y) * (y < low) + 10 * (y - high) * (y > high)
    sets = IntervalSet(low[:, None], high[:, None])
    assert metrics.interval_score(sets, y, 0.2) == pytest.approx(float(winkler.mean()))
    assert metrics.interval_score(SETS[:1], [1.75], 0.5) == 3 + 4 * 0.25
    assert metrics.interval_score(SETS[:1], [6], 0.5, step=2) == 3 + 4 * 1
    assert metrics.interval_score(SETS, Y, 0.5) == math.inf
    north = IntervalSet(torch.full((3, 1), 350.0), torch.full((3, 1), 370.0), period=360)
    assert metrics.interval_score(north, [5, 13, -16], 0.5) == 20 + 4 * (0 + 3 + 6) / 3


def test_images_of_different_sizes_leave_their_padding_out():
    small, large = (IntervalSet(torch.zeros(1, n, n, 1), torch.ones(1, n, n, 1)) for n in (1, 2))
    sets, y = IntervalSet.cat([small, large]), [[[2, NAN], [NAN, NAN]], [[0, 1], [1, 3]]]
    assert metrics.coverage_by_row(sets, y) == [0, 0.75]
    assert metrics.coverage_by_output(sets, y) == [[0.5, 1], [1, 0]]
    assert metrics.pooled_coverage(sets, y) == 0.375
    assert list(metrics.summary(sets, y).values()) == [0.6, 1, 1, 1, 0]
    assert metrics.coverage_by_size(sets, y) == {(1, 1): 0.6}
    assert metrics.coverage_by_group(sets, y, ["a", "b"]) == {"a": 0, "b": 0.75}
    assert metrics.interval_score(sets, y, 0.5) == pytest.approx(1 + 4 * 3 / 5)
    low, high = metrics.coverage_interval(sets, y, pooled=True)
    assert low < 0.375 < high


def test_searches_find_the_rows_with_a_low_covered_share(generator):
    x = torch.rand(800, 1, generator=generator)
    y = 2.0 * (torch.rand(800, 3, 4, generator=generator) < 0.5 * (x[..., None] > 0.8))
    y[::7] = NAN
    sets = IntervalSet(torch.zeros(800, 3, 4, 1), torch.ones(800, 3, 4, 1))
    worst = metrics.worst_slab_coverage(sets, y, x, directions=2, pooled=True)
    segment = metrics.worst_segments(sets, y, x, pooled=True)[0]
    assert [worst, segment["coverage"]] == pytest.approx([0.5, 0.5], abs=0.08)


def test_groups_may_overlap():
    flags = pd.DataFrame({"old": [True, True, False, True], "ill": [False, True, True, False]})
    assert metrics.coverage_by_group(SETS, Y, flags) == {"old": 2 / 3, "ill": 1 / 2}
    assert metrics.coverage_by_group(SETS, Y, torch.tensor(flags.values)) == {0: 2 / 3, 1: 1 / 2}
