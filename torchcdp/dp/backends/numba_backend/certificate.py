"""The short way on the CPU: check a row and find its narrowest cells, mostly in one pass."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, helper, over_rows
from torchcdp.dp.backends.numba_backend.bits import (
    fetch_ahead,
    from_bits,
    lowest_bit,
    mask_below,
    to_bits,
)
from torchcdp.dp.backends.numba_backend.recurrence import solve_arrays
from torchcdp.dp.grids import sort_rows, widest_gap
from torchcdp.dp.short_way import rounding_margin

# What `find_runs` says of a row. An unchecked one is out of order, or cannot be used at all.
DONE, NEEDS_DP, UNCHECKED = range(3)
# The search for a cut guesses a few times, and then bisects. Widths that it cannot tell apart in
# this many attempts are as good as tied, and left to the DP.
_GUESSES = 4
_ATTEMPTS = 24


def narrowest(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    edges, runs = grid.contiguous().numpy(), np.empty((len(grid), k, 2), np.int64)
    status = _short_way(_copy_runs, edges, count, k, [runs])
    return torch.from_numpy(runs), torch.from_numpy(status == DONE)


def optimal_runs(grid: Tensor, count: int, k: int, name: str) -> tuple[Tensor, Tensor]:
    runs = np.empty((len(grid), k, 2), np.int64)
    edges = over_optima(_copy_runs, grid, count, k, [runs], name)
    return torch.from_numpy(edges), torch.from_numpy(runs)


def over_optima(
    task: Callable[..., None],
    grid: Tensor,
    count: int,
    k: int,
    arrays: list[np.ndarray],
    name: str = "quantiles",
) -> np.ndarray:
    """Run a kernel that works on each row's optimal runs, and return the sorted grids.

    `task(grids, status, search, *arrays)` gets slices of the rows. It asks `find_runs` for each
    row's runs and passes over those that have none yet. These come again, solved by the DP.
    """
    edges = grid.contiguous().numpy()
    status = _short_way(task, edges, count, k, arrays)
    (left,) = status.nonzero()
    if not len(left):
        return edges
    if (status == UNCHECKED).any():
        edges = edges.copy()

    def long_way(rows: np.ndarray) -> None:
        own, solved = edges[rows], np.empty((len(rows), 1, k, 2), np.int64)
        if (status[rows] == UNCHECKED).any():
            own.sort()
            with np.errstate(all="ignore"):
                if not (np.diff(own) < widest_gap(grid.dtype, grid.shape[1])).all():
                    sort_rows(grid, name)  # Raises, and names the row.
            edges[rows] = own
        solve_arrays([own[:, 1:] - own[:, :-1]], [count], [k], solved)
        parts = [array[rows] for array in arrays]
        task(own, status[rows], _search(own, count, solved[:, 0], True), *parts)
        for array, part in zip(arrays, parts, strict=True):
            array[rows] = part

    over_rows(long_way, left, least=160)
    return edges


def _short_way(
    task: Callable[..., None], edges: np.ndarray, count: int, k: int, arrays: list[np.ndarray]
) -> np.ndarray:
    def on_slice(edges: np.ndarray, status: np.ndarray, *arrays: np.ndarray) -> None:
        task(edges, status, _search(edges, count, np.empty((1, k, 2), np.int64), False), *arrays)

    status = np.empty(len(edges), np.int8)
    over_rows(on_slice, edges, status, *arrays, least=512)
    return status


def _search(edges: np.ndarray, count: int, runs: np.ndarray, solved: bool) -> tuple:
    """What `find_runs` needs. `runs` are those of every row if `solved`, else room for one's."""
    n, size = edges.shape[1], edges.itemsize
    # Room for the bits of a row's widths, then all ones, so that 64 can be read from any cell on.
    padded = np.full(n + -n % 64 + 64, -1, f"i{size}")
    dtype = torch.float32 if size == 4 else torch.float64
    limits = widest_gap(dtype, n), rounding_margin(count, dtype)
    return padded[: n - 1], padded.view(f"u{size}"), runs, solved, count, *limits


@bare_kernel
def _copy_runs(grid: np.ndarray, status: np.ndarray, search: tuple, runs: np.ndarray) -> None:
    for row in range(len(grid)):
        status[row], own, _ = find_runs(grid, row, search)
        for slot in range(len(own)):
            runs[row, slot, 0], runs[row, slot, 1] = own[slot, 0], own[slot, 1]


@helper
def find_runs(grid: np.ndarray, row: int, search: tuple) -> tuple[int, np.ndarray, np.ndarray]:
    """A row's status, its runs `(k, 2)` if it is `DONE`, and the signed bits of its widths."""
    widths, padded, runs, solved, count, limit, margin = search
    edges, widest = grid[row], padded.dtype.type(0)
    fetch_ahead(edges)
    for cell in range(len(widths)):
        # The sum turns -0 into 0.
        padded[cell] = to_bits(edges[cell + 1] - edges[cell] + edges.dtype.type(0))
        widest = max(widest, padded[cell])
    if solved:
        return DONE, runs[row], widths
    if widest >= to_bits(edges.dtype.type(limit)):
        return UNCHECKED, runs[0], widths
    certified = _certify(edges, padded, widest, count, margin, runs[0])
    return DONE if certified else NEEDS_DP, runs[0], widths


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
    reached = count_from(widths, cut)
    if reached == cells - count:
        runs[0, 0], runs[0, 1] = first, stop
    else:
        cut = _find_cut(widths, cells - count, cut, reached, widest)
        if cut == 0 or not _collect(padded, cut, count, runs):
            return False
    # Below the least cut lie the cells of no width. Their sum is exact, and needs no margin.
    return count == cells or cut == 1 or _is_clear(edges, widths, cut, runs, margin)


@helper
def count_from(widths: np.ndarray, cut: int) -> int:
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
        reached = count_from(widths, low)
        if reached <= spare:
            return low
    cut, high = low, bits(widest + bits(1))
    for attempt in range(_ATTEMPTS):
        # In a tail or a valley, about half as many cells are twice as wide.
        guess = from_bits(cut) * np.float32((reached + 0.5) / (spare + 0.5))
        cut = to_bits(guess)
        if attempt >= _GUESSES or not low < cut < high:
            cut = bits(low + ((high - low) >> bits(1)))
        reached = count_from(widths, cut)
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
