import itertools
import math

import numpy as np
import pytest
import torch

from torchcdp import min_volume_sets
from torchcdp.dp import chunks
from torchcdp.dp.optimal import volumes_by_k


def brute_force(left, right, count, k):
    """The least cost over every choice of items and every way to cut it into runs."""
    best = math.inf
    for chosen in itertools.combinations(range(len(left)), count):
        for pieces in range(min(k, count)):
            for cuts in itertools.combinations(range(1, count), pieces):
                runs = itertools.pairwise((0, *cuts, count))
                best = min(best, sum(right[chosen[b - 1]] - left[chosen[a]] for a, b in runs))
    return best


def algorithm_1(values, count, k):
    """The paper's loops with gamma = 1 / n; an answer may use fewer than k intervals."""
    y, n = [None, *sorted(values)], len(values)
    dp = {}
    for i, j, level in itertools.product(range(1, k + 1), range(1, n + 1), range(1, n + 1)):
        options = [math.inf]
        for begin in range(i, j + 1):
            rest = level - (j - begin + 1)
            if rest <= 0 and i == 1:
                options.append(y[j] - y[begin])
            for before in range(i - 1, begin):
                options.append(y[j] - y[begin] + dp.get((i - 1, before, rest), math.inf))
        dp[i, j, level] = min(options)
    return min(dp[i, j, count] for i in range(1, k + 1) for j in range(1, n + 1))


def assert_same(a, b):
    torch.testing.assert_close(a.numpy(), b.numpy(), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("kind", ["samples", "quantiles"])
@pytest.mark.parametrize("k", [1, 2, 3, 9])
def test_equals_brute_force(backend, generator, kind, k):
    values = torch.randint(0, 12, (12, 8), generator=generator).float()
    items = 8 if kind == "samples" else 7
    sets = min_volume_sets(values, [c / items for c in range(1, items + 1)], k, kind, backend)
    assert sets.lower.shape == (12, items, k)
    for row, edges in enumerate(values.sort().values.tolist()):
        left, right = (edges, edges) if kind == "samples" else (edges[:-1], edges[1:])
        for count in range(1, items + 1):
            pieces = sets[row, count - 1].tolist()
            assert sets.volume[row, count - 1] == brute_force(left, right, count, k)
            assert all(a[1] < b[0] for a, b in itertools.pairwise(pieces))
            held = [
                any(a <= x and y <= b for a, b in pieces) for x, y in zip(left, right, strict=True)
            ]
            assert sum(held) >= count


@pytest.mark.parametrize("k", [1, 2, 4])
def test_equals_algorithm_1(backend, generator, k):
    values = torch.randint(0, 20, (6, 12), generator=generator)
    volumes = min_volume_sets(values, 0.75, k, backend=backend).volume
    assert volumes.tolist() == [algorithm_1(row, 9, k) for row in values.tolist()]


def test_one_table_serves_every_k(backend, generator):
    grid = torch.randint(0, 50, (10, 9), generator=generator).double().sort().values
    expected = [[brute_force(q[:-1], q[1:], 5, k) for k in (1, 2, 3)] for q in grid.tolist()]
    assert volumes_by_k(grid, 5, 3, backend).tolist() == expected


@pytest.mark.parametrize("kind", ["samples", "quantiles"])
@pytest.mark.parametrize(("n", "dtype"), [(40, torch.float32), (300, torch.float64)])
def test_back_ends_agree_on_ties(generator, kind, n, dtype):
    values = torch.randn(37, n, generator=generator, dtype=dtype).round(decimals=1)
    sets = [min_volume_sets(values, [0.9, 0.2, 0.55], 4, kind, b) for b in ("torch", "numba")]
    assert_same(*sets)
    assert not (sets[0].lower[..., 1:] <= sets[0].upper[..., :-1]).any()


def test_rows_levels_and_chunks_do_not_interact(backend, generator, monkeypatch):
    values = torch.randn(300, 20, generator=generator).round(decimals=1)
    whole = min_volume_sets(values, [0.5, 0.8], backend=backend)
    order = torch.randperm(300, generator=generator)
    assert_same(min_volume_sets(values[order], [0.5, 0.8], backend=backend), whole[order])
    assert_same(min_volume_sets(values[7], 0.8, backend=backend), whole[7, 1])
    assert_same(min_volume_sets(values.view(3, 100, 20), 0.5, backend=backend)[2], whole[200:, 0])
    monkeypatch.setattr(chunks, "working_bytes", lambda device: 50_000)
    assert_same(min_volume_sets(values, [0.5, 0.8], backend=backend), whole)


def test_threads_and_tables_too_large_for_a_tile(generator):
    values = torch.randn(600, 20, generator=generator)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_same(min_volume_sets(values), min_volume_sets(values, backend="torch"))
    finally:
        torch.set_num_threads(threads)
    long = torch.randn(2600, generator=generator)
    assert_same(min_volume_sets(long, 0.5), min_volume_sets(long, 0.5, backend="torch"))


def volume_of_batch(rows):
    return min_volume_sets(torch.stack(rows), backend="numba").volume


def test_numba_runs_in_forked_loader_workers(generator):
    values = torch.randn(600, 20, generator=generator)
    expected = min_volume_sets(values).volume
    loader = torch.utils.data.DataLoader(values, 300, num_workers=1, collate_fn=volume_of_batch)
    assert torch.equal(torch.cat(list(loader)), expected)


def test_outliers_and_offsets_cost_no_precision(backend):
    values = torch.tensor([-1e9, 0.0, 0.003, 0.004, 0.005, 1e9, 2e9, 3e9, 4e9, 5e9])
    assert min_volume_sets(values, 0.3, 1, backend=backend).lower == values[2]
    far = 1e9 + np.array([0.0, 0.003, 0.004, 0.005])
    assert min_volume_sets(far, 0.75, 1, backend=backend).tolist() == [(far[1], far[3])]


def test_levels_are_read_as_the_decimals_they_stand_for():
    for level in (0.3, 1 - 0.7, np.float32(0.3), torch.tensor(0.3)):
        assert min_volume_sets(range(10), level, 1).volume == 2


def test_edge_shapes(backend):
    assert min_volume_sets(torch.zeros(0, 5), [0.5, 1], backend=backend).lower.shape == (0, 2, 3)
    assert min_volume_sets([4], backend=backend).tolist() == [(4, 4)]
    assert min_volume_sets(torch.ones(6).half(), backend=backend).tolist() == [(1, 1)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [[1, 2], [1, math.nan]]}, "row 1 holds NaN"),
        ({"values": [1, math.inf]}, "infinite"),
        ({"values": [math.nan]}, "NaN"),
        ({"values": torch.tensor([-3e38, 3e38])}, "too far apart"),
        ({"values": []}, "at least 1 samples"),
        ({"values": [1], "kind": "quantiles"}, "at least 2 quantiles"),
        ({"values": torch.zeros(10**6)}, "gamma"),
        ({"values": torch.zeros(50_000), "backend": "torch"}, "gamma"),
        ({"coverage": 0}, "coverage"),
        ({"coverage": [0.5, 90]}, "coverage"),
        ({"coverage": []}, "coverage"),
        ({"k": 0}, "k must"),
        ({"k": 1.5}, "k must"),
        ({"kind": "cells"}, "kind"),
        ({"backend": "jax"}, "backend"),
        ({"values": torch.zeros(3, device="meta"), "backend": "numba"}, "CPU"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        min_volume_sets(**{"values": [1, 2, 3], **arguments})


def test_stays_on_its_device():
    sets = min_volume_sets(torch.zeros(5, 9, device="meta"), [0.5, 0.9])
    assert (sets.device.type, sets.shape) == ("meta", (5, 2))
