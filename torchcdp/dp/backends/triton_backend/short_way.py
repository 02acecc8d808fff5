"""The short way in one kernel: check and sort each grid, and find its narrowest cells."""

import triton
import triton.language as tl

# A row's status. Later kernels read nothing of a faulty row.
DONE, NEEDS_DP, FAULTY = (tl.constexpr(status) for status in range(3))
_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["rows", "cells", "count", "k"])
def narrowest(
    grid: tl.tensor,
    limits: tl.tensor,
    edges: tl.tensor,
    runs: tl.tensor,
    status: tl.tensor,
    flag: tl.tensor,
    rows: int,
    cells: int,
    count: int,
    k: int,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Write the sorted `edges`, `runs` and `status`, and set `flag` if a row is faulty.

    `limits` holds the widest gap and the rounding margin, in the type of the grid.
    """
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    cell, end = tl.arange(0, CELLS)[None, :], tl.arange(0, ENDS)[None, :]
    real = row < rows
    within = real & (cell < cells)
    grid += row * (cells + 1)
    edges += row * (cells + 1)
    lower, upper = tl.load(grid + cell, within, 0.0), tl.load(grid + cell + 1, within, 0.0)
    last, width = tl.load(grid + cells, real, 0.0), upper - lower
    if tl.max((width < 0).to(tl.int32)) > 0:
        # An edge's place is the number of edges before it in a stable sort.
        place = (last < lower).to(tl.int32)
        for other in range(cells):
            value = tl.load(grid + other, real, 0.0)
            place += ((value < lower) | ((value == lower) & (other < cell))).to(tl.int32)
        tl.store(edges + place, lower, within)
        tl.store(edges + tl.sum((within & (lower <= last)).to(tl.int32), 1, True), last, real)
        tl.debug_barrier()
        gap = tl.load(edges + cell + 1, within, 0.0) - tl.load(edges + cell, within, 0.0)
        # NaN has no place in a sort, so it is carried over.
        width = tl.where(width == width, gap, width)
    else:
        tl.store(edges + cell, lower, within)
        tl.store(edges + cells, last, real)
    faulty = tl.max(tl.where(width < tl.load(limits), 0, 1), 1, keep_dims=True) > 0
    if tl.max(faulty.to(tl.int32)) > 0:
        tl.store(flag, 1)

    at, sure = _certify(width, tl.load(limits + 1), cells, count, k, ROWS, CELLS, ENDS)
    # Whatever indexes with a faulty row's runs stays within its grid.
    tl.store(runs + row * 2 * k + end, tl.where(faulty, cells, at), real & (end < 2 * k))
    tl.store(status + row, tl.where(faulty, FAULTY, tl.where(sure, DONE, NEEDS_DP)), real)


@triton.jit
def _certify(
    width: tl.tensor,
    margin: tl.tensor,
    cells: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    ENDS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The ends `(ROWS, ENDS)` of the narrowest cells' runs, and which rows are certified."""
    cell, end = tl.arange(0, CELLS)[None, :], tl.arange(0, ENDS)[None, :]
    kept = tl.broadcast_to(cell < cells, (ROWS, CELLS))

    # Leave out the widest cell, again and again. Of equal ones the last goes, as in the DP.
    left_out = tl.full((ROWS, 1), _INF, width.dtype)
    for _ in range(cells - count):
        left_out = tl.max(tl.where(kept, width, -_INF), 1, keep_dims=True)
        kept &= cell != tl.max(tl.where(kept & (width == left_out), cell, -1), 1, keep_dims=True)
    width = tl.where(kept, width, 0.0)
    cut, volume = tl.max(width, 1, keep_dims=True), tl.sum(width, 1, keep_dims=True)
    clear = (left_out - cut > margin * volume) | (cut == 0)

    # By turns, find the next cell that is kept and the next one that is not.
    at, found = tl.zeros((ROWS, ENDS), tl.int32) + cells, tl.zeros((ROWS, 1), tl.int32)
    for number in range(2 * k):
        wanted = (cell >= found) & (kept.to(tl.int32) != (number & 1))
        found = tl.min(tl.where(wanted, cell, cells), 1, keep_dims=True)
        at = tl.where(end == number, found, at)
    further = tl.sum((kept & (cell >= found)).to(tl.int32), 1, keep_dims=True)
    return at, clear & (further == 0)
