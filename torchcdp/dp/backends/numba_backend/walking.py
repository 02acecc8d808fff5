"""One row's chain: the order of its cells, and their prices.

Step j leads from j cells to j + 1. Its *move* is one integer: the cell that it adds in the low 32
bits, and above them the end that crosses this cell (2 * slot for a run's lower end, one more for
its upper end). `widths` are the signed bits of the cells' widths, which compare faster than floats.

Indices are unsigned in the hot loops, which spares the test for a negative one.
"""

import numpy as np

from torchcdp._kernels import helper
from torchcdp.dp.backends.numba_backend.bits import (
    from_bits,
    leading_zeros,
    lowest_bit,
    mask_below,
    to_bits,
)
from torchcdp.dp.backends.numba_backend.certificate import count_from
from torchcdp.dp.scale import LEAST_PRICE, PRICE_MASK

_NO_OFFER = 2**63 - 1
_ONE = np.uintp(1)


@helper
def end_of(move: int) -> int:
    return move >> 32


@helper
def cell_of(move: int) -> int:
    return move & 0xFFFFFFFF


@helper
def grow(
    widths: np.ndarray, runs: np.ndarray, anchor: int, stop: int, at: np.ndarray, moves: np.ndarray
) -> None:
    """Fill in the moves from `anchor` up to `stop`; `at` is room for 2 k + 2 integers."""
    # The ends of the runs in order, between two borders.
    used = 0
    for slot in range(len(runs)):
        at[2 * slot + 1], at[2 * slot + 2] = runs[slot, 0], runs[slot, 1]
        used += 2 * (runs[slot, 0] < runs[slot, 1])
    at[0], at[used + 1] = 0, len(widths)
    for step in range(anchor, stop):
        chosen, narrowest = 0, _NO_OFFER
        for end in range(0, used, 2):
            if at[end] < at[end + 1] and widths[at[end + 1] - 1] < narrowest:
                chosen, narrowest = end, widths[at[end + 1] - 1]
            if at[end + 2] < at[end + 3] and widths[at[end + 2]] < narrowest:
                chosen, narrowest = end + 1, widths[at[end + 2]]
        side = chosen & 1
        moves[step] = (chosen << 32) + at[chosen + 1] - 1 + side
        at[chosen + 1] += 2 * side - 1


@helper
def shrink(
    widths: np.ndarray,
    runs: np.ndarray,
    anchor: int,
    first: int,
    queues: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Fill in the moves from `anchor` down to `first`.

    Each run gives up its cells as a merge from its two ends, which is then merged with that of
    the runs to its left. `queues` `(3, 2, L + 1)` is room for the two and their merge: a width
    and a move for each cell. Which side wins is unpredictable, so no branch depends on it.
    """
    steps, held, length = anchor - first, 0, 0
    for slot in range(len(runs)):
        size = min(runs[slot, 1] - runs[slot, 0], steps)
        if size == 0:
            break
        lower, upper = (2 * slot << 32) + runs[slot, 0], (2 * slot + 1 << 32) + runs[slot, 1] - 1
        own = queues[2 if slot else 0]
        for place in range(size):
            left, right = widths[cell_of(lower)], widths[cell_of(upper)]
            own[0, place], own[1, place] = max(left, right), upper if left < right else lower
            lower, upper = lower + (left >= right), upper - (left < right)
        own[0, size] = -1
        length = min(length + size, steps)
        if slot:
            _merge(queues[held], own, length, queues[1 - held])
            held = 1 - held
    for place in range(steps):
        moves[np.uintp(anchor - 1 - place)] = queues[held, 1, place]


@helper
def _merge(left: np.ndarray, right: np.ndarray, length: int, merged: np.ndarray) -> None:
    """Take the wider head of two queues, `length` times. A width of -1 ends a queue."""
    i = j = np.uintp(0)
    for place in range(length):
        takes_right = left[0, i] < right[0, j]
        left_move, right_move = left[1, i], right[1, j]
        merged[0, place] = max(left[0, i], right[0, j])
        merged[1, place] = right_move if takes_right else left_move
        i, j = i + np.uintp(not takes_right), j + np.uintp(takes_right)
    merged[0, length] = -1


@helper
def shrinking_step(padded: np.ndarray, cells: int, runs: np.ndarray, cell: int) -> tuple[int, int]:
    """The step and the move of one cell, without a walk; the step is -1 outside the runs.

    An end reaches the cell when its turn comes for the narrowest cell on its way there. By then,
    every other end has passed all the wider cells in front of it.

    `padded` holds the widths' unsigned bits. Loops go over whole vectors, as a branch on a width
    is unpredictable.
    """
    holder = 0
    while holder < len(runs) and runs[holder, 1] <= cell:
        holder += 1
    if holder == len(runs) or cell < runs[holder, 0]:
        return -1, 0
    bits = padded.dtype.type
    first, here, last = bits(runs[holder, 0]), bits(cell), bits(runs[holder, 1])
    from_left = from_right = own = padded[cell]
    for other in range(cells):
        width, place = padded[other], bits(other)
        from_left = min(from_left, width if (first <= place) & (place < here) else own)
        from_right = min(from_right, width if (here < place) & (place < last) else own)
    end, turn = 2 * holder + (from_left < from_right), max(from_left, from_right)
    remaining = 0
    for slot in range(len(runs)):
        low, stop = runs[slot, 0], runs[slot, 1]
        if slot == holder:
            low, stop = (low, cell + 1) if end & 1 else (cell, stop)
        # An end further left goes first in a tie.
        if 2 * slot != end:
            low = _skip_up(padded, low, stop, bits(turn + bits(2 * slot > end)))
        if 2 * slot + 1 != end:
            stop = _skip_down(padded, low, stop, bits(turn + bits(2 * slot + 1 > end)))
        remaining += stop - low
    return remaining - 1, (end << 32) + cell


@helper
def _skip_up(padded: np.ndarray, low: int, stop: int, cut: int) -> int:
    """The first cell from `low` up to `stop` that is narrower than `cut`, or else `stop`."""
    for first in range(low, stop, 64):
        found = mask_below(padded, first, cut)
        if found:
            return min(first + lowest_bit(found), stop)
    return stop


@helper
def _skip_down(padded: np.ndarray, low: int, stop: int, cut: int) -> int:
    """One past the last such cell, or else `low`."""
    for end in range(stop, low, -64):
        found = mask_below(padded, max(end - 64, 0), cut) << np.uint64(max(64 - end, 0))
        if found:
            return max(end - leading_zeros(found), low)
    return low


@helper
def price_steps(
    widths: np.ndarray, moves: np.ndarray, ticks: int, hull: np.ndarray, begins: np.ndarray
) -> None:
    """Fill `begins` with the bits of the score at which each step begins, as `PriceScale` does.

    `hull` `(2, L + 1)` is room for the volume after each number of steps, and for the slope that
    leads there on the lower convex hull.
    """
    volumes, slopes = hull[0], hull[1]
    # Until the last loop, `begins` holds the corner at which each step's segment begins.
    volume = volumes[0] = slopes[0] = 0.0
    for step in range(len(moves)):
        before, corner = volume, np.uintp(step)
        volume += from_bits(widths[cell_of(moves[step])])
        slope = volume - before
        if slope < slopes[corner]:
            while slope < slopes[corner]:
                corner = np.uintp(begins[corner - _ONE])
                slope = (volume - volumes[corner]) / (step + 1 - np.int64(corner))
            for point in range(corner + _ONE, np.uintp(step + 1)):
                slopes[point] = slope
        volumes[step + 1], slopes[step + 1], begins[step] = volume, slope, corner
    for step in range(len(moves)):
        price = max(slopes[step + 1] * len(moves), LEAST_PRICE)
        begins[step] = (np.int64(to_bits(price)) & PRICE_MASK) + step * ticks


@helper
def affordable_steps(
    edges: np.ndarray,
    widths: np.ndarray,
    runs: np.ndarray,
    anchor: int,
    threshold: float,
    queues: np.ndarray,
    moves: np.ndarray,
) -> int:
    """The number of steps whose price is below a threshold, without the hull; -1 if in doubt.

    That number j minimizes volume(j) - j * slope, at the threshold's slope. If one j does so for
    slopes a little to either side, then no price is near the threshold, however it rounds.

    `moves` must be filled in from the anchor up. They are filled in as far down as is needed.
    """
    cells = len(widths)
    if not LEAST_PRICE * 2 < threshold < 1e300:
        return -1
    price = np.int64(to_bits(threshold)) & PRICE_MASK
    low, high = from_bits(price) / cells, from_bits(price - PRICE_MASK) / cells
    # Many times what rounding can do to a sum of widths, here or in `price_steps`.
    doubt = (np.float64(edges[cells]) - edges[0] + threshold) * cells * 2.0**-46
    low, high = low - doubt, high + doubt
    # Once every cell that is dearer than `low` has gone, nothing more is gained by shrinking.
    cut = widths.dtype.type(to_bits(edges.dtype.type(max(low, 0.0)))) - 1
    dear = count_from(widths, widths.dtype.type(cut))
    step = first = low_best = high_best = cells
    low_gain = high_gain = low_most = high_most = 0.0
    while dear and step:
        if step == first:
            first = max(min(step - dear - (cells - step) - 2, anchor), 0)
            shrink(widths, runs, anchor, first, queues, moves)
        step -= 1
        width = widths[np.uintp(cell_of(moves[step]))]
        dear -= width >= cut
        low_gain += from_bits(width) - low
        high_gain += from_bits(width) - high
        low_best, low_most = step if low_gain > low_most else low_best, max(low_gain, low_most)
        high_best = step if high_gain > high_most else high_best
        high_most = max(high_gain, high_most)
    # Past the last step comes the tail, which starts from the exact price.
    return low_best if low_best == high_best < cells else -1
