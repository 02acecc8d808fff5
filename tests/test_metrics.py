import math

import numpy as np
import pytest
import torch

from torchcdp import IntervalSet, metrics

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


@pytest.mark.parametrize("seed", range(10))
def test_worst_run_equals_enumeration(seed):
    generator = torch.Generator().manual_seed(seed)
    position = torch.randint(15, (3, 20), generator=generator).sort().values.double()
    covered = (torch.rand(3, 20, generator=generator) < 0.7).double()
    slabs = [
        line[(places >= low) & (places <= high)]
        for places, line in zip(position, covered, strict=True)
        for low in places.unique()
        for high in places.unique()
    ]
    mean, line, first, last = metrics._worst_run(position, covered, 0.25)
    assert mean == pytest.approx(min(slab.mean() for slab in slabs if len(slab) >= 5))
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
