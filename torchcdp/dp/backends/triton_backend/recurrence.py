"""The DP and its traceback in one kernel.

Costs are only added and compared, in the order of the other back ends, so ties fall the same way.
"""

import triton
import triton.language as tl

from torchcdp.dp.backends.triton_backend.short_way import NEEDS_DP

_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["rows", "items", "most", "skips", "k", "n_queries"])
def solve(
    start: tl.tensor,
    extend: tl.tensor | None,
    status: tl.tensor | None,
    queries: tl.tensor,
    borders: tl.tensor,
    traceback: tl.tensor,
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
    """Fill the traceback, and trace every query `(count, budget)` back through it.

    With a `status`, only the rows that need the DP are solved. `start` then holds their sorted
    edges, and there is no `extend`: an item costs its width.

    A program takes one group of rows after another, and passes over a group with nothing to do.
    Its global scratch is `traceback (most, skips, k, ROWS)`, and `borders (2, most, k, ROWS)` if
    its states take several tiles. Neither needs a first value.
    """
    program = tl.program_id(0).to(tl.int64)
    border = tl.cast(most, tl.int64) * k * ROWS
    borders += program * 2 * border
    traceback += program * border * skips
    height = STATES // k
    for group in range(tl.program_id(0), tl.cdiv(rows, ROWS), tl.num_programs(0)):
        row = tl.cast(group, tl.int64) * ROWS + tl.arange(0, ROWS)[None, :]
        wanted = row < rows
        if status is not None:
            wanted &= tl.load(status + row, wanted, 0) == NEEDS_DP
        # The other lanes repeat a wanted row, and store no result.
        spare = tl.max(tl.where(wanted, row, -1))
        if spare >= 0:
            source = tl.where(wanted, row, spare) * (items if status is None else items + 1)
            for top in range(0, skips, height):
                # A tile reads one border and writes the other, so one barrier orders them.
                turn = (top // height) & 1
                above, below = borders + (1 - turn) * border, borders + turn * border
                _fill(
                    start,
                    extend,
                    source,
                    above,
                    below,
                    traceback,
                    top,
                    items,
                    most,
                    skips,
                    k,
                    ROWS,
                    STATES,
                )
                tl.debug_barrier()
            for query in range(n_queries):
                count, budget = tl.load(queries + 2 * query), tl.load(queries + 2 * query + 1)
                out = runs + (row * n_queries + query) * k * 2
                _trace(traceback, out, wanted, count, budget, items, skips, k, ROWS, STATES, SLOTS)
            tl.debug_barrier()


@triton.jit
def _fill(
    start: tl.tensor,
    extend: tl.tensor | None,
    source: tl.tensor,
    above: tl.tensor,
    below: tl.tensor,
    traceback: tl.tensor,
    top: tl.tensor,
    items: tl.tensor,
    most: tl.tensor,
    skips: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Sweep the items for one tile of states: from `top` items skipped on, k budgets each.

    The costs stay in registers. Only those of the tile's last skip go to `below`, where the next
    tile finds them as its `above`. An entry of the traceback is the length of the run that ends
    at its state, or 0 where the last item is better skipped.
    """
    state, lane = tl.arange(0, STATES)[:, None], tl.arange(0, ROWS)[None, :]
    skipped, budget = top + state // k, state % k
    stop = tl.minimum(top + STATES // k, skips)
    one_run_fewer = tl.broadcast_to(tl.maximum(state - 1, 0), (STATES, ROWS))
    one_skip_fewer = tl.broadcast_to(tl.maximum(state - k, 0), (STATES, ROWS))
    best = tl.full((STATES, ROWS), _INF, start.dtype.element_ty)
    running, length = best, tl.zeros((STATES, ROWS), tl.int32)
    for item in range(top, tl.minimum(stop - 1 + most, items)):
        covered = item - skipped
        live = (covered >= 0) & (covered < most) & (skipped < stop)
        fewer = tl.where(budget > 0, tl.gather(best, one_run_fewer, 0), _INF)
        as_first = tl.load(start + source + item)
        if extend is None:
            as_first = tl.load(start + source + item + 1) - as_first
            extended = running + as_first
        else:
            extended = running + tl.load(extend + source + item)
        opened = tl.where(covered == 0, 0.0, fewer) + as_first
        opens = opened < extended
        running = tl.where(opens, opened, extended)
        length = tl.where(opens, 0, length) + 1

        at = (covered.to(tl.int64) * k + budget) * ROWS + lane
        passed = tl.load(above + at, live & (skipped == top) & (skipped > 0), _INF)
        passed = tl.where(skipped > top, tl.gather(best, one_skip_fewer, 0), passed)
        takes = running < passed
        best = tl.where(takes, running, passed)
        tl.store(below + at, best, live & (skipped == stop - 1) & (skipped < skips - 1))
        entry = ((covered.to(tl.int64) * skips + skipped) * k + budget) * ROWS + lane
        tl.store(traceback + entry, tl.where(takes, length, 0), live)


@triton.jit
def _trace(
    traceback: tl.tensor,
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
        entries = traceback + ((covered - 1) * stride * skips + (budget - 1 - found) * ROWS + lane)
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
