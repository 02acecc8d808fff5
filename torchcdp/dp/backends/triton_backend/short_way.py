"""The short way in one kernel: from a grid to its runs or its ends, with all state in registers."""

import triton
import triton.language as tl

from torchcdp.dp.backends.triton_backend.walking import freedom, take_step

_INF = tl.constexpr(float("inf"))
_NAN_BITS = tl.constexpr(0x7FF8 << 48)


@triton.jit(do_not_specialize=["rows", "cells", "count", "k"])
def narrowest(
    grid: tl.tensor,
    limits: tl.tensor,
    runs: tl.tensor,
    certified: tl.tensor,
    rows: int,
    cells: int,
    count: int,
    k: int,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real, end = row < rows, tl.arange(0, ENDS)[None, :]
    grid += tl.minimum(row, rows - 1) * (cells + 1)
    at, sure = _certify(grid, limits, cells, count, k, ROWS, CELLS, ENDS)
    tl.store(runs + row * 2 * k + end, at, real & (end < 2 * k))
    tl.store(certified + row, sure, real)


@triton.jit(do_not_specialize=["rows", "cells", "anchor", "k", "n_positions", "ticks"])
def short_sets(
    grid: tl.tensor,
    limits: tl.tensor,
    positions: tl.tensor,
    lower: tl.tensor,
    upper: tl.tensor,
    certified: tl.tensor,
    rows: int,
    cells: int,
    anchor: int,
    k: int,
    n_positions: int,
    ticks: int,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    end = tl.arange(0, ENDS)[None, :]
    grid += tl.minimum(row, rows - 1) * (cells + 1)
    anchored, sure = _certify(grid, limits, cells, anchor, k, ROWS, CELLS, ENDS)
    tl.store(certified + row, sure, row < rows)
    # The other rows may hold anything, so they read and write nothing more.
    sure &= row < rows
    for index in range(n_positions):
        position = tl.load(positions + index).to(tl.int32)
        step = tl.maximum(position - 1, 0) // ticks
        growing = (step >= anchor).to(tl.int32)
        at, moving = anchored, tl.zeros((ROWS, 1), tl.int32)
        way, room = freedom(at, cells, growing, ENDS)
        for _ in range(tl.abs(step - anchor) + growing):
            cell, free = grid + at + tl.minimum(way, 0), sure & (room > 0)
            width = tl.load(cell + 1, free, 0.0) - tl.load(cell, free, 0.0)
            moving, at, room = take_step(width, at, way, room, growing, ENDS)

        # The last step's cell is in the set up to the position, as in `scale.cell_value`.
        outward = tl.where(end == moving, 2 * (end & 1) - 1, 0)
        at += outward * (1 - growing)
        outer = tl.load(grid + at, sure, 0.0).to(tl.float64)
        inner = tl.load(grid + at - outward, sure, 0.0).to(tl.float64)
        tick = position - step * ticks
        partial = inner + (outer - inner) * (tick.to(tl.float64) / tl.cast(ticks, tl.float64))
        values = tl.where((end == moving) & (tick < ticks), partial, outer)
        out = (row * n_positions + index) * k
        _store_pieces(lower + out, upper + out, values, at, position > 0, sure, k, ROWS, ENDS)


@triton.jit
def _certify(
    grid: tl.tensor,
    limits: tl.tensor,
    cells: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    ENDS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The ends `(ROWS, ENDS)` of the narrowest cells' runs, and which rows are certified.

    `limits` holds the widest gap and the rounding margin, in the type of the grid.
    """
    cell, end = tl.arange(0, CELLS)[None, :], tl.arange(0, ENDS)[None, :]
    kept = tl.broadcast_to(cell < cells, (ROWS, CELLS))
    width = tl.load(grid + cell + 1, kept, 0.0) - tl.load(grid + cell, kept, 0.0)
    faults = tl.sum(tl.where((width >= 0) & (width < tl.load(limits)), 0, 1), 1, keep_dims=True)

    # Leave out the widest cell, again and again. Of equal ones the last goes, as in the DP.
    left_out = tl.full((ROWS, 1), _INF, width.dtype)
    for _ in range(cells - count):
        left_out = tl.max(tl.where(kept, width, -_INF), 1, keep_dims=True)
        kept &= cell != tl.max(tl.where(kept & (width == left_out), cell, -1), 1, keep_dims=True)
    width = tl.where(kept, width, 0.0)
    cut, volume = tl.max(width, 1, keep_dims=True), tl.sum(width, 1, keep_dims=True)
    clear = (left_out - cut > tl.load(limits + 1) * volume) | (cut == 0)

    # By turns, find the next cell that is kept and the next one that is not.
    at, found = tl.zeros((ROWS, ENDS), tl.int32) + cells, tl.zeros((ROWS, 1), tl.int32)
    for number in range(2 * k):
        wanted = (cell >= found) & (kept.to(tl.int32) != (number & 1))
        found = tl.min(tl.where(wanted, cell, cells), 1, keep_dims=True)
        at = tl.where(end == number, found, at)
    faults += tl.sum((kept & (cell >= found)).to(tl.int32), 1, keep_dims=True)
    return at, clear & (faults == 0)


@triton.jit
def _store_pieces(
    lower: tl.tensor,
    upper: tl.tensor,
    values: tl.tensor,
    at: tl.tensor,
    begun: tl.tensor,
    wanted: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Store the `wanted` rows' ends, less empty runs and those at which two pieces touch."""
    end = tl.broadcast_to(tl.arange(0, ENDS)[None, :], (ROWS, ENDS))
    used = (begun & (at != tl.gather(at, end ^ 1, 1))).to(tl.int32)
    beside = tl.minimum(tl.maximum(end + 2 * (end & 1) - 1, 0), ENDS - 1)
    touches = (tl.gather(used, beside, 1) > 0) & (tl.gather(values, beside, 1) == values)
    stays = tl.where(touches & (beside != end), 0, used)
    # Lower and upper ends still alternate.
    slot = (tl.cumsum(stays, 1) - 1) // 2
    side = tl.where((end & 1) == 0, lower, upper)
    tl.store(side + slot, values, wanted & (stays > 0))
    unused = (end >= tl.sum(stays, 1, keep_dims=True)) & (end < 2 * k)
    nan = tl.full((ROWS, ENDS), _NAN_BITS, tl.int64).to(tl.float64, bitcast=True)
    tl.store(side + end // 2, nan, wanted & unused)
