"""The short way on the CPU: check a row and find its narrowest cells, mostly in one pass."""

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, helper, over_rows
from torchcdp.dp.backends.numba_backend.bits import from_bits, lowest_bit, mask_below, to_bits
from torchcdp.dp.backends.numba_backend.recurrence import solve_arrays
from torchcdp.dp.grids import widest_gap
from torchcdp.dp.short_way import rounding_margin

# The search for a cut guesses a few times, and then bisects. Widths that it cannot tell apart in
# this many attempts are as good as tied, and left to the DP.
_GUESSES = 4
_ATTEMPTS = 24


def narrowest(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    return _runs(grid, count, k, solving=False)


def best_runs(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    return _runs(grid, count, k, solving=True)


def _runs(grid: Tensor, count: int, k: int, solving: bool) -> tuple[Tensor, Tensor]:
    rows, n = grid.shape
    runs, done = np.empty((rows, k, 2), np.int64), np.empty(rows, np.bool_)
    limits = widest_gap(grid.dtype, n), rounding_margin(count, grid.dtype)

    def task(grid: np.ndarray, runs: np.ndarray, done: np.ndarray) -> None:
        padded = np.empty(n + -n % 64, f"u{grid.itemsize}")
        padded.view(np.int8).fill(-1)
        left, widths = np.empty(len(grid), np.int64), np.empty((len(grid), n - 1), grid.dtype)
        number = _narrowest(grid, count, *limits, padded, runs, done, left, widths)
        if solving and number:
            solved = np.empty((number, 1, k, 2), np.int64)
            solve_arrays([widths[:number]], [count], [k], solved)
            runs[left[:number]], done[left[:number]] = solved[:, 0], True

    over_rows(task, grid, runs, done, least=512)
    return torch.from_numpy(runs), torch.from_numpy(done)


@bare_kernel
def _narrowest(
    grid: np.ndarray,
    count: int,
    limit: float,
    margin: float,
    padded: np.ndarray,
    runs: np.ndarray,
    certified: np.ndarray,
    left_rows: np.ndarray,
    left_widths: np.ndarray,
) -> int:
    """Certify what can be. List the sound rows that are left for the DP, and return how many.

    `padded` is room for the bits of a row's widths, then all ones up to a multiple of 64.
    """
    cells, left = grid.shape[1] - 1, 0
    widths = padded[:cells]
    for row in range(len(grid)):
        edges = grid[row]
        widest = widths.dtype.type(0)
        for cell in range(cells):
            widths[cell] = to_bits(edges[cell + 1] - edges[cell])
            widest = max(widest, widths[cell])
        sound = widest < to_bits(edges.dtype.type(limit))
        certified[row] = sound and _certify(edges, padded, widest, count, margin, runs[row])
        if sound and not certified[row]:
            left_rows[left] = row
            for cell in range(cells):
                left_widths[left, cell] = from_bits(widths[cell])
            left += 1
    return left


@helper
def _certify(
    edges: np.ndarray, padded: np.ndarray, widest: int, count: int, margin: float, runs: np.ndarray
) -> bool:
    """Write the runs of the cells that are narrower than a *cut*; True if they are the DP's."""
    cells = len(edges) - 1
    widths = padded[:cells]
    for slot in range(len(runs)):
        runs[slot, 0] = runs[slot, 1] = cells
    # With one mode, the cells to leave out are found by peeling off the wider end.
    first, stop, cut = 0, cells, to_bits(edges.dtype.type(np.inf))
    for _ in range(cells - count):
        left, right = widths[np.uintp(first)], widths[np.uintp(stop - 1)]
        cut = min(cut, max(left, right))
        first += left > right
        stop -= left <= right
    reached = _count_from(widths, cut)
    if reached == cells - count:
        runs[0, 0], runs[0, 1] = first, stop
    else:
        cut = _find_cut(widths, cells - count, cut, reached, widest)
        if cut == 0 or not _collect(padded, cut, count, runs):
            return False
    # Below the least cut lie the cells of no width. Their sum is exact, and needs no margin.
    return count == cells or cut == 1 or _is_clear(edges, widths, cut, runs, margin)


@helper
def _count_from(widths: np.ndarray, cut: int) -> int:
    """The number of cells that are at least `cut` wide."""
    # A sum as narrow as the widths fills whole vectors.
    total = widths.dtype.type(0)
    for cell in range(len(widths)):
        total = widths.dtype.type(total + widths.dtype.type(widths[cell] >= cut))
    return np.int64(total)  # type: ignore[return-value]


@helper
def _find_cut(widths: np.ndarray, spare: int, low: int, reached: int, widest: int) -> int:
    """Search above `low`, which `reached` cells reach, for a width that exactly `spare` reach.

    If no more cells than that have any width, the answer is the least width above zero. It is 0
    if a tie is in the way.
    """
    bits = widths.dtype.type
    if low == 0:
        low = bits(1)
        reached = _count_from(widths, low)
        if reached <= spare:
            return low
    cut, high = low, bits(widest + bits(1))
    for attempt in range(_ATTEMPTS):
        # In a tail or a valley, about half as many cells are twice as wide.
        guess = from_bits(cut) * np.float32((reached + 0.5) / (spare + 0.5))
        cut = to_bits(guess)
        if attempt >= _GUESSES or not low < cut < high:
            cut = bits(low + ((high - low) >> bits(1)))
        reached = _count_from(widths, cut)
        if reached == spare:
            return cut
        low, high = (cut, high) if reached > spare else (low, cut)
    return bits(0)


@helper
def _collect(padded: np.ndarray, cut: int, count: int, runs: np.ndarray) -> bool:
    """Write the runs of the first `count` cells below `cut`; False if they are too many."""
    one, end, previous = np.uint64(1), 0, np.uint64(0)
    for first in range(0, len(padded), 64):
        kept = mask_below(padded, first, cut)
        # A run starts or stops wherever a cell differs from the one before it.
        changes, previous = kept ^ (kept << one | previous), kept >> np.uint64(63)
        while changes:
            if end == 2 * len(runs):
                return False
            edge = first + lowest_bit(changes)
            if end & 1:
                edge = min(edge, runs[end >> 1, 0] + count)
                count -= edge - runs[end >> 1, 0]
            runs[end >> 1, end & 1] = edge
            if count == 0:
                return True
            changes, end = changes & (changes - one), end + 1
    return False


@helper
def _is_clear(
    edges: np.ndarray, widths: np.ndarray, cut: int, runs: np.ndarray, margin: float
) -> bool:
    """Whether the runs, of the cells below `cut`, are ahead of any others by the margin."""
    volume = 0.0
    for slot in range(len(runs)):
        volume += edges[runs[slot, 1]] - edges[runs[slot, 0]]
    # Less the cut, the widths below it wrap around and become the largest.
    bits = widths.dtype.type
    least = most = bits(widths[0] - cut)
    for cell in range(len(widths)):
        least, most = min(least, bits(widths[cell] - cut)), max(most, bits(widths[cell] - cut))
    narrowest_out, widest_in = from_bits(bits(least + cut)), from_bits(bits(most + cut))
    return narrowest_out - widest_in > margin * volume
