"""Fused CPU kernels. `backends.Backend` describes what each function computes.

The kernels release the GIL and run on plain threads. Numba's own thread pools are either unsafe
after a fork, which DataLoader workers make, or unsafe to enter from two threads.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numba
import numpy as np
import torch
from torch import Tensor

from torchcdp.dp.chunks import working_bytes
from torchcdp.dp.numba_simd import relax
from torchcdp.dp.table import check_table, length_dtype, table_bytes

__all__ = ["slopes", "solve", "walk"]

_LANES = 16
_ROWS_A_THREAD = 128

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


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
    lanes = _LANES if _LANES * size <= working_bytes(start.device) else 1
    dtype = torch.empty(0, dtype=length_dtype(counts)).numpy().dtype

    def task(start: np.ndarray, extend: np.ndarray, runs: np.ndarray) -> None:
        table = np.empty((max(counts), spare + 1, k, lanes), dtype)
        _solve(start, extend, reach, queries, (0,) * lanes, table, runs)

    runs = torch.empty(rows, len(counts), k, 2, dtype=torch.int64, device="cpu")
    _over_rows(task, start, extend, runs)
    return runs


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> tuple[Tensor, Tensor]:
    ends, cells = torch.empty(2, len(widths), stop - first, dtype=torch.int32, device="cpu")
    _over_rows(lambda *arrays: _walk(*arrays, anchor, first), widths, runs, ends, cells)
    return ends, cells


def slopes(curve: Tensor) -> Tensor:
    result = curve.new_empty(len(curve), curve.shape[1] - 1)
    _over_rows(_slopes, curve, result)
    return result


def _over_rows(task: Callable[..., None], *tensors: Tensor) -> None:
    arrays = [tensor.contiguous().numpy() for tensor in tensors]
    rows = len(arrays[0])
    threads = min(torch.get_num_threads(), rows // _ROWS_A_THREAD)
    if threads <= 1:
        task(*arrays)
        return
    cuts = [rows * part // threads for part in range(threads + 1)]
    own, *others = ([array[a:b] for array in arrays] for a, b in pairwise(cuts))
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(task, *part) for part in others]
        task(*own)
        for future in futures:
            future.result()


@_kernel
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


@_kernel
def _walk(
    widths: np.ndarray,
    runs: np.ndarray,
    ends: np.ndarray,
    cells: np.ndarray,
    anchor: int,
    first: int,
) -> None:
    rows, items = widths.shape
    k = runs.shape[1]
    # The ends of the runs in order, between two borders.
    at = np.zeros(2 * k + 2, np.int64)
    for row in range(rows):
        used = 0
        for end in range(2 * k):
            at[end + 1] = runs[row, end // 2, end % 2]
            used += runs[row, end // 2, 0] < items
        at[used + 1] = items
        for step in range(anchor - first, ends.shape[1]):
            chosen, narrowest = 0, math.inf
            for end in range(0, used, 2):
                if at[end] < at[end + 1] and widths[row, at[end + 1] - 1] < narrowest:
                    chosen, narrowest = end, widths[row, at[end + 1] - 1]
                if at[end + 2] < at[end + 3] and widths[row, at[end + 2]] < narrowest:
                    chosen, narrowest = end + 1, widths[row, at[end + 2]]
            side = chosen % 2
            ends[row, step], cells[row, step] = chosen, at[chosen + 1] - 1 + side
            at[chosen + 1] += 2 * side - 1
        for end in range(used):
            at[end + 1] = runs[row, end // 2, end % 2]
        for step in range(anchor - first - 1, -1, -1):
            chosen, widest = 0, -1.0
            for end in range(0, used, 2):
                if at[end + 1] < at[end + 2]:
                    if widths[row, at[end + 1]] > widest:
                        chosen, widest = end, widths[row, at[end + 1]]
                    if widths[row, at[end + 2] - 1] > widest:
                        chosen, widest = end + 1, widths[row, at[end + 2] - 1]
            side = chosen % 2
            ends[row, step], cells[row, step] = chosen, at[chosen + 1] - side
            at[chosen + 1] -= 2 * side - 1


@_kernel
def _slopes(curve: np.ndarray, result: np.ndarray) -> None:
    points = curve.shape[1]
    corner = np.zeros(points, np.int64)
    slope = np.full(points, -math.inf)
    for row in range(len(curve)):
        top = 0
        for point in range(1, points):
            while True:
                rise = (curve[row, point] - curve[row, corner[top]]) / (point - corner[top])
                if rise >= slope[top]:
                    break
                top -= 1
            top += 1
            corner[top], slope[top] = point, rise
        for segment in range(1, top + 1):
            for step in range(corner[segment - 1], corner[segment]):
                result[row, step] = slope[segment]
