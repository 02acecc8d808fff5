"""From a row's optimal runs to its sets or scores, in one kernel each.

The arithmetic is that of `dp.scale`, operation for operation. The marginal objective's arrays
are None for the conditional one, which then compiles without them.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, helper
from torchcdp.dp.backends.numba_backend.bits import count_below, from_bits, lowest_bit, to_bits
from torchcdp.dp.backends.numba_backend.certificate import DONE, find_runs, over_optima
from torchcdp.dp.backends.numba_backend.tail import tail_distance, tail_score
from torchcdp.dp.backends.numba_backend.walking import (
    affordable_steps,
    cell_of,
    end_of,
    grow,
    price_steps,
    shrink,
    shrinking_step,
)
from torchcdp.dp.chain import Chain
from torchcdp.dp.options import Thresholds
from torchcdp.dp.scale import ticks_a_cell
from torchcdp.dp.tail import growth


def sets(chain: Chain, grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
    if isinstance(thresholds, Tensor):
        limits = thresholds.numpy().copy()
    else:
        limits = np.array([thresholds], np.float64).repeat(len(grid), 0)
    lower, upper = (np.empty((*limits.shape, chain.most_runs)) for _ in range(2))
    _read(_sets, chain, grid, [limits, lower, upper])
    return torch.from_numpy(lower), torch.from_numpy(upper)


def scores(chain: Chain, grid: Tensor, y: Tensor) -> tuple[Tensor]:
    values = y.numpy().copy()
    _read(_scores, chain, grid, [values])
    return (torch.from_numpy(values),)


def _read(kernel: Callable, chain: Chain, grid: Tensor, arrays: list[np.ndarray]) -> None:
    """Run a kernel with room for one row's walk, which `walking` describes."""
    cells, k = grid.shape[1] - 1, chain.most_runs
    settings = chain.anchor, ticks_a_cell(cells), tuple(growth(chain, cells))

    def task(*arguments: object) -> None:
        # The moves and the step of each cell, `at`, and `queues`.
        walk = [np.empty(shape, np.int64) for shape in ((2, cells), 2 * k + 2, (3, 2, cells + 1))]
        if chain.objective == "conditional":
            kernel(*arguments, *settings, *walk, None, None)
        else:
            kernel(
                *arguments, *settings, *walk, np.empty((2, cells + 1)), np.empty(cells, np.int64)
            )

    over_optima(task, grid, chain.anchor, k, arrays)


@bare_kernel
def _sets(
    grid: np.ndarray,
    status: np.ndarray,
    search: tuple,
    thresholds: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    anchor: int,
    ticks: int,
    tail: tuple,
    by_cell: np.ndarray,
    at: np.ndarray,
    queues: np.ndarray,
    hull: np.ndarray | None,
    begins: np.ndarray | None,
) -> None:
    moves, cells, columns = by_cell[0], grid.shape[1] - 1, thresholds.shape[1]
    for row in range(len(grid)):
        status[row], runs, widths = find_runs(grid, row, search)
        if status[row] != DONE:
            continue
        edges, first, stop, top, steps = grid[row], 0, cells, 1.0, -1
        if begins is None:
            # Only the steps between the anchor and the thresholds matter.
            first = stop = anchor
            for column in range(columns):
                step = _step(_mass_position(thresholds[row, column], cells * ticks), ticks)
                first, stop = min(first, step), max(stop, step + 1)
        grow(widths, runs, anchor, stop, at, moves)
        if begins is not None and columns == 1:
            steps = affordable_steps(edges, widths, runs, anchor, thresholds[row, 0], queues, moves)
            first, top = steps - 1 if steps > 0 else 0, math.inf
        if first < anchor:
            shrink(widths, runs, anchor, first, queues, moves)
        if begins is not None and steps < 0:
            price_steps(widths, moves, ticks, hull, begins)
            top = from_bits(begins[-1] + ticks)
        for column in range(columns):
            threshold, low, high = thresholds[row, column], lower[row, column], upper[row, column]
            if begins is None:
                position = _mass_position(threshold, cells * ticks)
            else:
                position = (
                    steps * ticks if steps >= 0 else _price_position(threshold, begins, ticks)
                )
            _assemble(edges, runs, anchor, moves, position, ticks, at, low, high)
            if threshold > top:
                distance = tail_distance(edges, top, tail, threshold)
                low[0], high[0] = low[0] - distance, high[0] + distance


@bare_kernel
def _scores(
    grid: np.ndarray,
    status: np.ndarray,
    search: tuple,
    values: np.ndarray,
    anchor: int,
    ticks: int,
    tail: tuple,
    by_cell: np.ndarray,
    at: np.ndarray,
    queues: np.ndarray,
    hull: np.ndarray | None,
    begins: np.ndarray | None,
) -> None:
    """Replace the labels `values` by their scores."""
    moves, step_of, cells = by_cell[0], by_cell[1], grid.shape[1] - 1
    for row in range(len(grid)):
        status[row], runs, widths = find_runs(grid, row, search)
        if status[row] != DONE:
            continue
        edges, top, walked = grid[row], 1.0, False
        for column in range(values.shape[1]):
            label = values[row, column]
            inside = edges[0] <= label <= edges[cells]
            # Counted in the type of the grid, which may round the label down to some edges.
            below = count_below(edges, edges.dtype.type(label))
            while below <= cells and edges[below] < label:
                below += 1
            # On an edge, a label is in the cells on both sides of it.
            cell = last = min(max(below - 1, 0), cells - 1)
            while last + 1 < cells and edges[last + 1] == label:
                last += 1
            # Finding a single cell's turn is cheaper than walking the whole chain.
            alone = begins is None and values.shape[1] == 1 and cell == last
            step, move = (
                shrinking_step(search[1], cells, runs, cell) if alone and inside else (-1, 0)
            )
            if step < 0 and (inside or begins is not None):
                if not walked:
                    walked, first = True, anchor if alone else 0
                    grow(widths, runs, anchor, cells, at, moves)
                    shrink(widths, runs, anchor, first, queues, moves)
                    for each in range(first, cells):
                        step_of[cell_of(moves[each])] = each
                    if begins is not None:
                        price_steps(widths, moves, ticks, hull, begins)
                        top = from_bits(begins[-1] + ticks)
                step = step_of[cell]
                for other in range(cell, last):
                    step = min(step, step_of[other + 1])
                move = moves[step]
            if not inside:
                values[row, column] = (
                    tail_score(edges, top, tail, label) if label == label else label
                )
                continue
            tick = _first_tick(edges, move, label, ticks)
            if begins is None:
                values[row, column] = (step * ticks + tick) / (cells * ticks)
            else:
                values[row, column] = from_bits(begins[step] + tick)


@helper
def _step(position: int, ticks: int) -> int:
    """The step that is under way at a position, or has just ended there."""
    return max(position - 1, 0) >> lowest_bit(ticks)


@helper
def _mass_position(threshold: float, total: int) -> int:
    if not threshold > 0:
        return 0
    nearest = int(np.rint(min(threshold, 1.0) * total))
    return nearest - (nearest / total > threshold)


@helper
def _price_position(threshold: float, begins: np.ndarray, ticks: int) -> int:
    limit = np.int64(to_bits(threshold)) if threshold > 0 else 0
    step = max(count_below(begins, limit) - 1, 0)
    return step * ticks + min(max(limit - begins[step], 0), ticks)


@helper
def _end_value(edges: np.ndarray, move: int, tick: int, ticks: int) -> float:
    """`scale.cell_value`, for the end that a move takes across its cell."""
    cell, side = cell_of(move), end_of(move) & 1
    inner, outer = np.float64(edges[cell + 1 - side]), np.float64(edges[cell + side])
    # `ticks` is a power of two, so its reciprocal is exact.
    return inner + (outer - inner) * (tick * (1 / ticks)) if tick < ticks else outer


@helper
def _first_tick(edges: np.ndarray, move: int, y: float, ticks: int) -> int:
    """The first tick, from 1, at which the moving end has reached y."""
    cell, side = cell_of(move), end_of(move) & 1
    way = 2.0 * side - 1
    share = abs(y - edges[cell + 1 - side]) / (np.float64(edges[cell + 1]) - edges[cell])
    # Bisect between a tick that falls short and one that reaches. The first two tries are the
    # ticks around y's share of the cell, which settles it unless rounding is coarse.
    short, reaches = 0, ticks
    tick = int(share * ticks) if share < 1 else ticks - 1
    guessing = True
    while reaches - short > 1:
        tick = min(max(tick, short + 1), reaches - 1)
        if _end_value(edges, move, tick, ticks) * way < y * way:
            short = tick
        else:
            reaches = tick
        tick, guessing = tick if guessing else (short + reaches) >> 1, False
    return reaches


@helper
def _assemble(
    edges: np.ndarray,
    runs: np.ndarray,
    anchor: int,
    moves: np.ndarray,
    position: int,
    ticks: int,
    at: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Write the merged pieces of the set at a position."""
    for slot in range(len(runs)):
        at[2 * slot], at[2 * slot + 1] = runs[slot, 0], runs[slot, 1]
        lower[slot] = upper[slot] = math.nan
    if position == 0:
        return
    # Take or undo the steps between the anchor and the end of the current one.
    step = _step(position, ticks)
    for between in range(min(step + 1, anchor), max(step + 1, anchor)):
        end = end_of(moves[between])
        at[end] += (2 * (end & 1) - 1) * (1 if step >= anchor else -1)

    # Then pull its end back into the cell.
    moving = end_of(moves[step])
    partial = _end_value(edges, moves[step], position - step * ticks, ticks)
    last = -1
    for end in range(0, 2 * len(runs), 2):
        if at[end] < at[end + 1]:
            low = partial if end == moving else edges[at[end]]
            if last < 0 or low > upper[last]:
                last += 1
                lower[last] = low
            upper[last] = partial if end + 1 == moving else edges[at[end + 1]]
