"""The order in which the chain takes its cells, and the prices along it.

A walk's state is the ends `at` `(ROWS, ENDS)` of each row's runs, the `way` in which each moves,
and the `room` that it has left.
"""

import struct

import triton
import triton.language as tl

from torchcdp.dp import scale
from torchcdp.dp.backends.triton_backend.short_way import FAULTY

_INF = tl.constexpr(float("inf"))
_PRICE_MASK = tl.constexpr(scale.PRICE_MASK)


def bits_of(value: float) -> tl.constexpr:
    """A float64 constant as an integer, since Triton would round a plain one to float32."""
    return tl.constexpr(struct.unpack("q", struct.pack("d", value))[0])


_LEAST_PRICE_BITS = bits_of(scale.LEAST_PRICE)


@triton.jit
def anchored(
    runs: tl.tensor,
    status: tl.tensor,
    row: tl.tensor,
    real: tl.tensor,
    cells: tl.tensor,
    k: tl.tensor,
    ENDS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The ends of the optimal runs of rows `(ROWS, 1)`, and which rows are real and not faulty."""
    end = tl.arange(0, ENDS)[None, :]
    sound = real & (tl.load(status + row, real, 0) != FAULTY)
    return tl.load(runs + row * 2 * k + end, sound & (end < 2 * k), cells).to(tl.int32), sound


@triton.jit
def freedom(
    at: tl.tensor, items: tl.tensor, growing: tl.tensor, ENDS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Which way the runs' ends `at` `(ROWS, ENDS)` move, and over how many cells they can."""
    end = tl.broadcast_to(tl.arange(0, ENDS)[None, :], at.shape)
    way = (2 * (end & 1) - 1) * (2 * growing - 1)
    facing = tl.gather(at, tl.minimum(tl.maximum(end + way, 0), ENDS - 1), 1)
    facing = tl.where(end + way < 0, 0, tl.where(end + way == ENDS, items, facing))
    return way, tl.where(at == tl.gather(at, end ^ 1, 1), 0, tl.abs(facing - at))


@triton.jit
def take_step(
    edges: tl.tensor,
    at: tl.tensor,
    way: tl.tensor,
    room: tl.tensor,
    growing: tl.tensor,
    active: tl.tensor,
    ENDS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """In the `active` rows, move the end whose next cell has the best width.

    Returns that end and that cell, and the new `at` and `room`.
    """
    end = tl.arange(0, ENDS)[None, :]
    cell, free = at + tl.minimum(way, 0), active & (room > 0)
    width = tl.load(edges + cell + 1, free, 0.0) - tl.load(edges + cell, free, 0.0)
    cost = tl.where(free, tl.where(growing > 0, width, -width), _INF)
    least = tl.min(cost, 1, keep_dims=True)
    chosen = tl.min(tl.where(cost == least, end, ENDS), 1, keep_dims=True)
    moves = active & (end == chosen)
    # The end that faces the chosen one loses the cell too.
    room -= (moves | (active & (end + way == chosen))).to(tl.int32)
    crossed = tl.sum(tl.where(moves, cell, 0), 1, keep_dims=True)
    return chosen, crossed, at + tl.where(moves, way, 0), room


@triton.jit(do_not_specialize=["rows", "cells", "anchor", "k", "ticks"])
def prices(
    edges: tl.tensor,
    runs: tl.tensor,
    status: tl.tensor,
    begins: tl.tensor,
    hull: tl.tensor,
    rows: int,
    cells: int,
    anchor: int,
    k: int,
    ticks: int,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Fill `begins (rows, L)` as `numba_backend.walking.price_steps` does, in the same order.

    `hull (rows, 4, L + 1)` is room for each step's width, and for the volume after it, and the
    slope and first corner of the segment of the lower convex hull that ended there.
    """
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    optimum, sound = anchored(runs, status, row, row < rows, cells, k, ENDS)
    edges += row * (cells + 1)
    widths = hull + row * 4 * (cells + 1)
    volumes, slopes, corners = (
        widths + (cells + 1),
        widths + 2 * (cells + 1),
        widths + 3 * (cells + 1),
    )
    for growing in range(2):
        at = optimum
        way, room = freedom(at, cells, growing, ENDS)
        for done in range(anchor + growing * (cells - 2 * anchor)):
            _, cell, at, room = take_step(edges, at, way, room, growing, sound, ENDS)
            width = tl.load(edges + cell + 1, sound, 0.0) - tl.load(edges + cell, sound, 0.0)
            step = anchor - 1 - done + growing * (2 * done + 1)
            tl.store(widths + step, width.to(tl.float64), sound)

    volume = tl.zeros((ROWS, 1), tl.float64)
    tl.store(volumes, volume, sound)
    tl.store(slopes, volume, sound)
    slope = volume
    for point in range(1, cells + 1):
        tl.debug_barrier()
        before, previous, corner = volume, slope, tl.zeros((ROWS, 1), tl.int32) + (point - 1)
        volume += tl.load(widths + (point - 1), sound, 0.0)
        slope = volume - before
        pooling = slope < previous
        while tl.max(pooling.to(tl.int32)) > 0:
            corner = tl.where(pooling, tl.load(corners + corner, pooling, 0.0).to(tl.int32), corner)
            chord = (volume - tl.load(volumes + corner, pooling, 0.0)) / (point - corner).to(
                tl.float64
            )
            slope = tl.where(pooling, chord, slope)
            pooling &= slope < tl.load(slopes + corner, pooling, 0.0)
        tl.store(volumes + point, volume, sound)
        tl.store(slopes + point, slope, sound)
        tl.store(corners + point, corner.to(tl.float64), sound)
    tl.debug_barrier()

    # From the last point back, each step takes the slope of the segment that it lies on.
    opening = tl.zeros((ROWS, 1), tl.int32) + cells
    for later in range(cells):
        last = cells - later
        closes = sound & (opening == last)
        slope = tl.where(closes, tl.load(slopes + last, closes, 0.0), slope)
        opening = tl.where(closes, tl.load(corners + last, closes, 0.0).to(tl.int32), opening)
        price = (slope * tl.cast(cells, tl.float64)).to(tl.int64, bitcast=True)
        bits = tl.maximum(price, _LEAST_PRICE_BITS) & _PRICE_MASK
        tl.store(begins + row * cells + (last - 1), bits + (last - 1) * ticks, sound)
