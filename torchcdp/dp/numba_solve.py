"""The DP and its traceback as one fused CPU kernel, vectorized across a tile of rows."""

import math
from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

from torchcdp.dp.chunks import working_bytes
from torchcdp.dp.numba_simd import relax
from torchcdp.dp.table import check_table, length_dtype, table_bytes
from torchcdp.dp.threads import kernel, over_rows

__all__ = ["solve"]

_LANES = 32


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    rows, items = start.shape
    k, spare = max(budgets), items - min(counts)
    size = table_bytes(items, counts, k)
    check_table(size, items, k)
    # With s items skipped, no query needs more than reach[s] covered ones.
    reach = np.zeros(spare + 1, np.int64)
    for count in sorted(counts):
        reach[: items - count + 1] = count
    queries = np.array([counts, budgets], np.int64)
    lanes = _LANES if rows >= 8 and _LANES * size <= working_bytes(start.device) else 1
    dtype = torch.empty(0, dtype=length_dtype(counts)).numpy().dtype

    def task(start: np.ndarray, extend: np.ndarray, runs: np.ndarray) -> None:
        table = np.empty((max(counts), spare + 1, k, lanes), dtype)
        _solve(start, extend, reach, queries, (0,) * lanes, table, runs)

    runs = torch.empty(rows, len(counts), k, 2, dtype=torch.int64, device="cpu")
    over_rows(task, start, extend, runs)
    return runs


@kernel
def _solve(
    start: np.ndarray,
    extend: np.ndarray,
    reach: np.ndarray,
    queries: np.ndarray,
    tile: tuple[int, ...],
    table: np.ndarray,
    runs: np.ndarray,
) -> None:
    rows, items = start.shape
    most, skips, k, _ = table.shape
    lanes = len(tile)
    starts = np.zeros((items, lanes), start.dtype)
    extends = np.zeros((items, lanes), start.dtype)
    # Index 0 of the first two axes is a border: no skip to undo, no interval to spend.
    best = np.empty((skips + 1, k + 1, lanes), start.dtype)
    running = np.empty_like(best)
    length = np.zeros(best.shape, table.dtype)
    for top in range(0, rows, lanes):
        filled = min(lanes, rows - top)
        for lane in range(filled):
            for item in range(items):
                starts[item, lane] = start[top + lane, item]
                extends[item, lane] = extend[top + lane, item]
        best[0], best[1:], running[:] = math.inf, 0, math.inf
        for item in range(items):
            # Both loops descend, so that each state reads its neighbours before they change.
            for s in range(min(item, skips - 1), max(item - most, -1), -1):
                if item - s >= reach[s]:
                    continue
                for i in range(k, 0, -1):
                    here = ((s + 1) * (k + 1) + i) * lanes
                    entry = (((item - s) * skips + s) * k + i - 1) * lanes
                    at = (item * lanes, here, here - lanes, here - (k + 1) * lanes, entry)
                    relax(tile, (starts, extends), (best, running), (length, table), at)
            if item < skips:
                best[item + 1, 0] = math.inf
        for query in range(queries.shape[1]):
            for lane in range(filled):
                count, budget = queries[0, query], queries[1, query]
                _trace(table, lane, items, count, budget, runs, top + lane, query)


@numba.njit(inline="always")
def _trace(
    table: np.ndarray,
    lane: int,
    items: int,
    count: int,
    budget: int,
    runs: np.ndarray,
    row: int,
    query: int,
) -> None:
    skipped, used = items - count, 0
    while count > 0:
        length = table[count - 1, skipped, budget - 1 - used, lane]
        if length == 0:
            skipped -= 1
            continue
        # Runs turn up from right to left.
        for slot in range(used, 0, -1):
            runs[row, query, slot, 0] = runs[row, query, slot - 1, 0]
            runs[row, query, slot, 1] = runs[row, query, slot - 1, 1]
        runs[row, query, 0, 1] = count + skipped
        count -= length
        runs[row, query, 0, 0] = count + skipped
        used += 1
    for slot in range(used, runs.shape[2]):
        runs[row, query, slot, 0] = runs[row, query, slot, 1] = items
