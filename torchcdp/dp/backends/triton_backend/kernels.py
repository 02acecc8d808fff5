"""The Triton kernels. A program takes `ROWS` rows, and shares no memory with another.

Costs are only added and compared, in the order of the other back ends, so ties fall the same way.
"""

import triton
import triton.language as tl

_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["rows", "items", "most", "skips", "k", "n_queries"])
def solve(
    start: tl.tensor,
    extend: tl.tensor,
    queries: tl.tensor,
    costs: tl.tensor,
    lengths: tl.tensor,
    table: tl.tensor,
    runs: tl.tensor,
    rows: int,
    items: int,
    most: int,
    skips: int,
    k: int,
    n_queries: int,
    ROWS: tl.constexpr,
    STATES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """Fill the table and trace every query `(count, budget)` back through it.

    A program's scratch is `costs (2, 2, skips, k, ROWS)`, `lengths (2, skips, k, ROWS)` and
    `table (most, skips, k, ROWS)`. None of it needs a first value.
    """
    program = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, ROWS)[None, :]
    row = program * ROWS + lane
    plane = tl.cast(skips, tl.int64) * k * ROWS
    costs += program * 4 * plane
    lengths += program * 2 * plane
    table += program * most * plane
    # Lanes past the last row repeat it, and store no result.
    source = tl.minimum(row, rows - 1) * items
    _fill(
        start + source, extend + source, costs, lengths, table, items, most, skips, k, ROWS, STATES
    )
    for query in range(n_queries):
        count, budget = tl.load(queries + 2 * query), tl.load(queries + 2 * query + 1)
        out = runs + (row * n_queries + query) * k * 2
        _trace(table, out, row < rows, count, budget, items, skips, k, ROWS, STATES, SLOTS)


@triton.jit
def _fill(
    start: tl.tensor,
    extend: tl.tensor,
    costs: tl.tensor,
    lengths: tl.tensor,
    table: tl.tensor,
    items: tl.tensor,
    most: tl.tensor,
    skips: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    plane = skips.to(tl.int64) * k * ROWS
    tile, lane = tl.arange(0, STATES)[:, None], tl.arange(0, ROWS)[None, :]
    best, running = costs, costs + 2 * plane
    for item in range(items):
        # An item reads one half of the state and writes the other, so one barrier orders them.
        new = (item & 1) * plane
        old = plane - new
        as_first, as_later = tl.load(start + item), tl.load(extend + item)
        stop = tl.minimum(item + 1, skips) * k
        for top in range(tl.maximum(item + 1 - most, 0) * k, stop, STATES):
            state = top + tile
            skipped = state // k
            covered = item - skipped
            live = state < stop
            begun = live & (covered > 0)
            at = state.to(tl.int64) * ROWS + lane
            here = old + at
            fewer = tl.load(best + (here - ROWS), begun & (state > skipped * k), _INF)
            opened = tl.where(covered > 0, fewer, 0.0) + as_first
            extended = tl.load(running + here, begun, _INF) + as_later
            passed = tl.load(best + (here - k * ROWS), live & (skipped > 0), _INF)
            opens = opened < extended
            cost = tl.where(opens, opened, extended)
            length = tl.where(opens, 0, tl.load(lengths + here, begun, 0)) + 1
            takes = cost < passed
            there = new + at
            tl.store(running + there, cost, live)
            tl.store(lengths + there, length, live)
            tl.store(best + there, tl.where(takes, cost, passed), live)
            tl.store(table + (covered * plane + at), tl.where(takes, length, 0), live)
        tl.debug_barrier()


@triton.jit
def _trace(
    table: tl.tensor,
    runs: tl.tensor,
    real: tl.tensor,
    count: tl.tensor,
    budget: tl.tensor,
    items: tl.tensor,
    skips: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    STATES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    tile, lane = tl.arange(0, STATES)[:, None], tl.arange(0, ROWS)[None, :]
    slot = tl.arange(0, SLOTS)[:, None]
    stride = k.to(tl.int64) * ROWS
    used = tl.full((1, ROWS), 0, tl.int32)
    covered, skipped = used + count, used + (items - count)
    first = tl.full((SLOTS, ROWS), 0, tl.int32) + items
    stop = first
    for found in range(budget):
        entries = table + ((covered - 1) * stride * skips + (budget - 1 - found) * ROWS + lane)
        more = covered > 0
        # The run ends at the last entry that is no skip.
        last = tl.full((1, ROWS), 0, tl.int32)
        for top in range(0, items - count + 1, STATES):
            choice = top + tile
            taken = tl.load(entries + choice * stride, more & (choice <= skipped), 0) > 0
            last = tl.maximum(last, tl.max(tl.where(taken, choice, 0), 0, keep_dims=True))
        skipped = last
        stop = tl.where(more & (slot == found), covered + skipped, stop)
        covered -= tl.load(entries + skipped * stride, more, 0).to(tl.int32)
        first = tl.where(more & (slot == found), covered + skipped, first)
        used += more.to(tl.int32)
    # Runs turn up from right to left.
    place = 2 * tl.where(slot < used, used - 1 - slot, slot)
    tl.store(runs + place, first, real & (slot < k))
    tl.store(runs + place + 1, stop, real & (slot < k))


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
    side = end & 1
    outward = 2 * side - 1
    runs += row * 2 * k + end
    exists = real & (end < 2 * k)
    at = tl.load(runs, exists, 0).to(tl.int32)
    length = tl.abs(at - tl.load(runs - outward, exists, 0).to(tl.int32))
    fenced = exists & (end > 0) & (end < 2 * k - 1)
    fence = tl.where(fenced, tl.load(runs + outward, fenced, 0).to(tl.int32), side * items)
    gap = tl.where(length > 0, tl.abs(fence - at), 0)
    widths += row * items
    ends += row * steps + shrinks
    cells += row * steps + shrinks
    _greedy(widths, ends, cells, real, at - 1 + side, gap, steps - shrinks, 1, ENDS)
    _greedy(widths, ends - 1, cells - 1, real, at - side, length, shrinks, -1, ENDS)


@triton.jit
def _greedy(
    widths: tl.tensor,
    ends: tl.tensor,
    cells: tl.tensor,
    real: tl.tensor,
    cell: tl.tensor,
    room: tl.tensor,
    steps: tl.tensor,
    SIGN: tl.constexpr,
    ENDS: tl.constexpr,
) -> None:
    """Grow (`SIGN` 1) or shrink (-1). Each end faces `cell`, with `room` cells left before it."""
    end = tl.arange(0, ENDS)[None, :]
    way = SIGN * (2 * (end & 1) - 1)
    for step in range(steps):
        cost = tl.where(room > 0, SIGN * tl.load(widths + cell, room > 0, 0.0), _INF)
        least = tl.min(cost, 1, keep_dims=True)
        chosen = tl.min(tl.where(cost == least, end, ENDS), 1, keep_dims=True)
        moves = end == chosen
        tl.store(ends + SIGN * step, chosen, real)
        tl.store(cells + SIGN * step, tl.max(tl.where(moves, cell, 0), 1, keep_dims=True), real)
        cell += tl.where(moves, way, 0)
        # The end that faces the chosen one loses the cell too.
        room -= (moves | (end + way == chosen)).to(tl.int32)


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
