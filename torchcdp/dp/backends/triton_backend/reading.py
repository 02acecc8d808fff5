"""From a row's optimal runs to its sets or scores, in one kernel each.

A lane is one threshold or label of one row, and walks from the anchor as far as it needs. `begins`
holds the prices, or is None for the conditional objective. `offset`, `unit` and `stretches` are
those of `tail.Growth`. The arithmetic is that of `dp.scale` and `dp.tail`, operation for operation.
"""

import triton
import triton.language as tl

from torchcdp.dp import tail
from torchcdp.dp.backends.triton_backend.walking import anchored, bits_of, freedom, take_step

_NAN_BITS, _LEAST_SPREAD_BITS = bits_of(float("nan")), bits_of(tail.LEAST_SPREAD)
_GREATEST_BITS = tl.constexpr(tail.GREATEST_BITS)
_SPREADS, _TAIL_TICKS = tl.constexpr(tail.SPREADS), tl.constexpr(float(tail.TAIL_TICKS))
_PRICE_BITS_A_TICK = tl.constexpr(tail.PRICE_BITS_A_TICK)
_SIZES = [
    "rows",
    "columns",
    "cells",
    "anchor",
    "k",
    "ticks",
    "stretches",
    "row_step",
    "column_step",
]


@triton.jit(do_not_specialize=_SIZES)
def sets(
    edges: tl.tensor,
    runs: tl.tensor,
    status: tl.tensor,
    begins: tl.tensor | None,
    rows: int,
    columns: int,
    cells: int,
    anchor: int,
    k: int,
    ticks: int,
    offset: float,
    unit: float,
    stretches: int,
    thresholds: tl.tensor,
    row_step: int,
    column_step: int,
    lower: tl.tensor,
    upper: tl.tensor,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    lane = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    row, end = lane // columns, tl.arange(0, ENDS)[None, :]
    at, sound = anchored(runs, status, row, row < rows, cells, k, ENDS)
    edges += row * (cells + 1)
    threshold = tl.load(thresholds + row * row_step + lane % columns * column_step, sound, 0.0)
    threshold = tl.where(threshold > 0, threshold, 0.0)
    if begins is None:
        total = tl.cast(cells * ticks, tl.float64)
        nearest = (tl.minimum(threshold, 1.0) * total + 0.5).to(tl.int32)
        position = nearest - (nearest.to(tl.float64) / total > threshold).to(tl.int32)
    else:
        limit = threshold.to(tl.int64, bitcast=True)
        priced = tl.maximum(_count(begins + row * cells, cells, limit, sound, False) - 1, 0)
        part = limit - tl.load(begins + row * cells + priced, sound, 0)
        position = priced * ticks + tl.minimum(tl.maximum(part, 0), ticks).to(tl.int32)

    step = tl.maximum(position - 1, 0) // ticks
    growing = (step >= anchor).to(tl.int32)
    steps = tl.where(position > 0, tl.abs(step - anchor) + growing, 0)
    way, room = freedom(at, cells, growing, ENDS)
    moving = tl.zeros((ROWS, 1), tl.int32)
    for done in range(tl.max(steps)):
        chosen, _, at, room = take_step(edges, at, way, room, growing, done < steps, ENDS)
        moving = tl.where(done < steps, chosen, moving)

    # The last step's cell is in the set up to the position.
    outward = tl.where((end == moving) & (position > 0), 2 * (end & 1) - 1, 0)
    at += outward * (1 - growing)
    outer = tl.load(edges + at, sound, 0.0).to(tl.float64)
    inner = tl.load(edges + at - outward, sound, 0.0).to(tl.float64)
    tick = position - step * ticks
    values = tl.where(
        (end == moving) & (tick < ticks), _end_value(inner, outer, tick, ticks), outer
    )
    first, last, top = _extent(edges, begins, row, sound, cells, ticks)
    distance = _distance(threshold, last - first, top, offset, unit, stretches, begins is not None)
    out = lane * k
    _store_pieces(
        lower + out, upper + out, values, at, position > 0, distance, row < rows, k, ROWS, ENDS
    )


@triton.jit(do_not_specialize=_SIZES)
def scores(
    edges: tl.tensor,
    runs: tl.tensor,
    status: tl.tensor,
    begins: tl.tensor | None,
    rows: int,
    columns: int,
    cells: int,
    anchor: int,
    k: int,
    ticks: int,
    offset: float,
    unit: float,
    stretches: int,
    y: tl.tensor,
    row_step: int,
    column_step: int,
    result: tl.tensor,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    lane = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    row, end = lane // columns, tl.arange(0, ENDS)[None, :]
    at, sound = anchored(runs, status, row, row < rows, cells, k, ENDS)
    edges += row * (cells + 1)
    label = tl.load(y + row * row_step + lane % columns * column_step, sound, 0.0)
    first, last, top = _extent(edges, begins, row, sound, cells, ticks)
    inside = sound & (first <= label) & (label <= last)

    # On an edge, a label is in the cells on both sides of it: those from `low` up to `stop`.
    low = tl.maximum(_count(edges, cells + 1, label, inside, False) - 1, 0)
    stop = tl.minimum(_count(edges, cells + 1, label, inside, True), cells)
    overlap = tl.minimum(tl.maximum(at, low), stop) * (2 * (end & 1) - 1)
    held = tl.sum(overlap, 1, keep_dims=True)
    # Shrink until the last of them has gone, or if the runs hold none, grow to the first.
    growing, awaited = (held == 0).to(tl.int32), tl.where(inside, tl.maximum(held, 1), 0)
    way, room = freedom(at, cells, growing, ENDS)
    step, moving, cell = anchor - growing, growing * 0, growing * 0
    while tl.max(awaited) > 0:
        active = awaited > 0
        chosen, crossed, at, room = take_step(edges, at, way, room, growing, active, ENDS)
        step += tl.where(active, 2 * growing - 1, 0)
        moving, cell = tl.where(active, chosen, moving), tl.where(active, crossed, cell)
        awaited -= (active & (low <= crossed) & (crossed < stop)).to(tl.int32)

    # Bisect for the last tick at which the moving end falls short of the label.
    side = moving & 1
    inner = tl.load(edges + cell + 1 - side, inside, 0.0).to(tl.float64)
    outer = tl.load(edges + cell + side, inside, 0.0).to(tl.float64)
    tick, stride = side * 0, ticks // 2
    while stride > 0:
        value = _end_value(inner, outer, tick + stride, ticks)
        tick += tl.where(tl.where(side > 0, value < label, value > label), stride, 0)
        stride //= 2
    if begins is None:
        score = (step * ticks + tick + 1).to(tl.float64) / tl.cast(cells * ticks, tl.float64)
    else:
        bits = tl.load(begins + row * cells + step, inside, 0) + tick + 1
        score = bits.to(tl.float64, bitcast=True)

    outside = sound & ((label < first) | (label > last))
    if tl.max(outside.to(tl.int32)) > 0:
        # Bisect for the least threshold at which an end reaches the label.
        edge, goal = tl.where(label < first, -first, last), tl.where(label < first, -label, label)
        short = top.to(tl.int64, bitcast=True)
        reaches = tl.full((ROWS, 1), _GREATEST_BITS, tl.int64)
        for _ in range(63):
            middle = reaches - ((reaches - short) >> 1)
            threshold = middle.to(tl.float64, bitcast=True)
            moved = _distance(
                threshold, last - first, top, offset, unit, stretches, begins is not None
            )
            arrived = edge + moved >= goal
            short, reaches = tl.where(arrived, short, middle), tl.where(arrived, middle, reaches)
        score = tl.where(outside, reaches.to(tl.float64, bitcast=True), score)
    tl.store(result + lane, tl.where(inside | outside, score, _nan()), row < rows)


@triton.jit
def _nan() -> tl.tensor:
    return tl.full((1, 1), _NAN_BITS, tl.int64).to(tl.float64, bitcast=True)


@triton.jit
def _count(
    ascending: tl.tensor, size: tl.tensor, value: tl.tensor, wanted: tl.tensor, TIES: tl.constexpr
) -> tl.tensor:
    """How many of each lane's `size` entries are below `value`, or with `TIES` at most it."""
    count, unknown = tl.zeros(value.shape, tl.int32), size
    while unknown > 0:
        half = (unknown + 1) // 2
        entry = tl.load(ascending + count + (half - 1), wanted, 0).to(value.dtype)
        count += tl.where(wanted & (entry <= value if TIES else entry < value), half, 0)
        unknown -= half
    return count


@triton.jit
def _end_value(inner: tl.tensor, outer: tl.tensor, tick: tl.tensor, ticks: tl.tensor) -> tl.tensor:
    """`scale.cell_value`, before the cell's last tick."""
    # `ticks` is a power of two, so its reciprocal is exact.
    return inner + (outer - inner) * (tick.to(tl.float64) * (1 / tl.cast(ticks, tl.float64)))


@triton.jit
def _extent(
    edges: tl.tensor,
    begins: tl.tensor | None,
    row: tl.tensor,
    sound: tl.tensor,
    cells: tl.tensor,
    ticks: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Each grid's first and last edge, and the score at which the chain has covered it."""
    if begins is None:
        top = tl.full(row.shape, 1.0, tl.float64)
    else:
        bits = tl.load(begins + row * cells + (cells - 1), sound, 0) + ticks
        top = bits.to(tl.float64, bitcast=True)
    first, last = tl.load(edges, sound, 0.0), tl.load(edges + cells, sound, 0.0)
    return first.to(tl.float64), last.to(tl.float64), top


@triton.jit
def _distance(
    threshold: tl.tensor,
    spread: tl.tensor,
    top: tl.tensor,
    offset: tl.tensor,
    unit: tl.tensor,
    stretches: tl.tensor,
    BY_PRICE: tl.constexpr,
) -> tl.tensor:
    """`Tails.distance`. `offset` and `unit` are exact in float32."""
    common = tl.maximum((threshold - (top + offset)) / unit, 0.0)
    threshold = tl.maximum(threshold, top)
    if BY_PRICE:
        rise = threshold.to(tl.int64, bitcast=True) - top.to(tl.int64, bitcast=True)
        tick = rise // _PRICE_BITS_A_TICK
    else:
        tick = (tl.minimum(threshold - top, _SPREADS) * (_TAIL_TICKS / _SPREADS)).to(tl.int64)
    share = tl.minimum(tick.to(tl.float64) * (1 / _TAIL_TICKS), 1.0)
    stretched = (stretches > 0) & (spread.to(tl.int64, bitcast=True) > _LEAST_SPREAD_BITS)
    return tl.maximum(common, tl.where(stretched, spread * _SPREADS * share, 0.0))


@triton.jit
def _store_pieces(
    lower: tl.tensor,
    upper: tl.tensor,
    values: tl.tensor,
    at: tl.tensor,
    begun: tl.tensor,
    distance: tl.tensor,
    wanted: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Store the `wanted` rows' ends, less empty runs and those at which two pieces touch.

    Each end moves outwards by `distance`, which is zero unless the set is the whole grid.
    """
    end = tl.broadcast_to(tl.arange(0, ENDS)[None, :], (ROWS, ENDS))
    used = (begun & (at != tl.gather(at, end ^ 1, 1))).to(tl.int32)
    beside = tl.minimum(tl.maximum(end + 2 * (end & 1) - 1, 0), ENDS - 1)
    touches = (tl.gather(used, beside, 1) > 0) & (tl.gather(values, beside, 1) == values)
    stays = tl.where(touches & (beside != end), 0, used)
    # Lower and upper ends still alternate.
    slot = (tl.cumsum(stays, 1) - 1) // 2
    side = tl.where((end & 1) == 0, lower, upper)
    values = tl.where((end & 1) == 0, values - distance, values + distance)
    tl.store(side + slot, values, wanted & (stays > 0))
    unused = (end >= tl.sum(stays, 1, keep_dims=True)) & (end < 2 * k)
    tl.store(side + end // 2, _nan(), wanted & unused)
