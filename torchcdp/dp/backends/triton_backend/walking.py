"""Kernels for the order in which the chain takes its cells, and for the prices along it."""

import triton
import triton.language as tl

_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["rows", "items", "k", "shrinks", "steps"])
def walk(
    widths: tl.tensor,
    runs: tl.tensor,
    ends: tl.tensor,
    cells: tl.tensor,
    rows: int,
    items: int,
    k: int,
    shrinks: int,
    steps: int,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Take `steps` steps, of which the first `shrinks` lie below the anchor."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real = row < rows
    end = tl.arange(0, ENDS)[None, :]
    anchored = tl.load(runs + row * 2 * k + end, real & (end < 2 * k), items).to(tl.int32)
    widths += row * items
    for growing in tl.static_range(2):
        at = anchored
        way, room = freedom(at, items, growing, ENDS)
        for done in range(steps - shrinks if growing else shrinks):
            cell = at + tl.minimum(way, 0)
            width = tl.load(widths + cell, real & (room > 0), 0.0)
            chosen, at, room = take_step(width, at, way, room, growing, ENDS)
            step = row * steps + (shrinks + done if growing else shrinks - 1 - done)
            tl.store(ends + step, chosen, real)
            tl.store(
                cells + step, tl.sum(tl.where(end == chosen, cell, 0), 1, keep_dims=True), real
            )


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
    width: tl.tensor,
    at: tl.tensor,
    way: tl.tensor,
    room: tl.tensor,
    growing: tl.tensor,
    ENDS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Move the end whose next cell has the best `width`; return it, and the new `at` and `room`."""
    end = tl.arange(0, ENDS)[None, :]
    cost = tl.where(room > 0, width * (2 * growing - 1), _INF)
    least = tl.min(cost, 1, keep_dims=True)
    chosen = tl.min(tl.where(cost == least, end, ENDS), 1, keep_dims=True)
    # The end that faces the chosen one loses the cell too.
    loses = (end == chosen) | (end + way == chosen)
    return chosen, at + tl.where(end == chosen, way, 0), room - loses.to(tl.int32)


@triton.jit(do_not_specialize=["rows", "steps"])
def slopes(
    curve: tl.tensor,
    result: tl.tensor,
    rows: int,
    steps: int,
    ROWS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Step j has the slope max over a <= j of min over b > j of the chord from a to b."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real = row < rows
    a = tl.arange(0, POINTS)[None, :]
    curve += row * (steps + 1)
    heights = tl.load(curve + a, real & (a < steps), 0.0)
    flattest = tl.full((ROWS, POINTS), _INF, tl.float64)
    for done in range(steps):
        b = steps - done
        chord = (tl.load(curve + b, real, 0.0) - heights) / tl.maximum(b - a, 1).to(tl.float64)
        flattest = tl.where(a < b, tl.minimum(flattest, chord), -_INF)
        tl.store(result + (row * steps + b - 1), tl.max(flattest, 1, keep_dims=True), real)
