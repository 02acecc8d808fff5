"""The DP and its traceback as one fused CPU kernel, vectorized across a tile of rows."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, helper, over_rows
from torchcdp.dp.backends.numba_backend.simd import sweep
from torchcdp.dp.backends.traceback_size import check_traceback, index_dtype
from torchcdp.dp.chunks import working_bytes

_LANES = 32
# In bytes a row. All lanes of a traceback this small take about 0.1 ms.
_CHEAP_TRACEBACK = 2**14


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    runs = np.empty((len(start), len(counts), max(budgets), 2), np.int64)
    costs = [start] if start is extend else [start, extend]
    over_rows(lambda runs, *costs: solve_arrays(costs, counts, budgets, runs), runs, *costs)
    return torch.from_numpy(runs)


def solve_arrays(
    costs: Sequence[np.ndarray], counts: Sequence[int], budgets: Sequence[int], runs: np.ndarray
) -> None:
    """`solve` on this thread. `costs` are `start` and `extend`, or one array that is both."""
    (rows, items), dtype = costs[0].shape, costs[0].dtype
    k, most, spare = max(budgets), max(counts), items - min(counts)
    entry = index_dtype(items - 1)
    size = k * most * ((spare + 1) * entry.itemsize + dtype.itemsize)
    check_traceback(size, items, k)
    # With s items skipped, no query needs more than reach[s] covered ones.
    reach = np.zeros(spare + 1, np.int64)
    for count in sorted(counts):
        reach[: items - count + 1] = count
    queries = np.array([counts, budgets], np.int64)
    # Each number of lanes compiles on its own, so a few rows leave lanes idle if that is cheap.
    wasteful = rows < _LANES // 4 and size > _CHEAP_TRACEBACK
    lanes = 1 if wasteful or _LANES * size > working_bytes(torch.device("cpu")) else _LANES
    by_lane = np.zeros((len(costs), items, lanes), dtype)
    best = np.empty((k + 1, most + 1, lanes), dtype)
    traceback = torch.empty(spare + 1, k, most, lanes, dtype=entry, device="cpu").numpy()
    _solve(costs[0], costs[-1], reach, queries, (0,) * lanes, by_lane, best, traceback, runs)


@bare_kernel
def _solve(
    start: np.ndarray,
    extend: np.ndarray,
    reach: np.ndarray,
    queries: np.ndarray,
    tile: tuple[int, ...],
    costs: np.ndarray,
    best: np.ndarray,
    traceback: np.ndarray,
    runs: np.ndarray,
) -> None:
    """Solve a tile of rows at a time, one in each vector lane.

    `costs` is room for the tile's `start` and `extend`, which share it if they are the same.
    `best` is indexed by runs allowed and items covered; each further skip updates it in place.
    """
    rows, items = start.shape
    skips, k, most, _ = traceback.shape
    lanes = len(tile)
    arrays = costs[0], costs[-1], best, best, traceback, traceback
    for top in range(0, rows, lanes):
        filled = min(lanes, rows - top)
        for kind in range(len(costs)):
            source = extend if kind else start
            for lane in range(filled):
                for item in range(items):
                    costs[kind, item, lane] = source[top + lane, item]
        for i in range(k + 1):
            for covered in range(most + 1):
                for lane in range(lanes):
                    best[i, covered, lane] = math.inf if covered else 0
        for s in range(skips):
            for i in range(k):
                fewer, entry = i * (most + 1) * lanes, (s * k + i) * most * lanes
                here = fewer + (most + 2) * lanes
                # The first sweep beats infinity everywhere, and so ignores `earlier`.
                earlier = entry - k * most * lanes if s else entry
                offsets = s * lanes, s * lanes, fewer, here, earlier, entry
                sweep(tile, arrays, offsets, s, reach[s])
        for query in range(queries.shape[1]):
            for lane in range(filled):
                count, budget = queries[0, query], queries[1, query]
                _trace(traceback, lane, items, count, budget, runs, top + lane, query)


@helper
def _trace(
    traceback: np.ndarray,
    lane: int,
    items: int,
    count: int,
    budget: int,
    runs: np.ndarray,
    row: int,
    query: int,
) -> None:
    """Read two entries a run, however many items lie between the runs.

    An entry below `count` is the length, less one, of a run that ends at its state. Any other
    entry is the item before which the last run stops.
    """
    skipped, slot = items - count, budget
    while count > 0:
        slot -= 1
        stop = traceback[skipped, slot, count - 1, lane]
        skipped = stop - count if stop >= count else skipped
        runs[row, query, slot, 1] = count + skipped
        count -= traceback[skipped, slot, count - 1, lane] + 1
        runs[row, query, slot, 0] = count + skipped
    # Runs turn up from right to left, which leaves the unused slots in front.
    used = budget - slot
    if slot:
        for place in range(used):
            runs[row, query, place, 0] = runs[row, query, place + slot, 0]
            runs[row, query, place, 1] = runs[row, query, place + slot, 1]
    for place in range(used, runs.shape[2]):
        runs[row, query, place, 0] = runs[row, query, place, 1] = items
