"""From a row's optimal runs to its sets or scores, in one kernel each.

The arithmetic is that of `dp.scale`, operation for operation. The marginal objective's arrays
are None for the conditional one, which then compiles without them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, helper, over_rows
from torchcdp.dp.backends import select
from torchcdp.dp.backends.numba_backend.bits import from_bits, lowest_bit, to_bits
from torchcdp.dp.backends.numba_backend.walking import (
    cell_of,
    end_of,
    grow,
    measure,
    price_steps,
    shrink,
    shrinking_step,
)
from torchcdp.dp.chain import Chain
from torchcdp.dp.options import Objective, Thresholds
from torchcdp.dp.scale import ticks_a_cell
from torchcdp.dp.short_way import optimal_runs
from torchcdp.dp.tail import add_tails, score_tails


def sets(chain: Chain, grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
    edges, runs = optimal_runs(select("numba", grid.device), grid, chain.anchor, chain.most_runs)
    rows, k, _ = runs.shape
    shared = not isinstance(thresholds, Tensor)
    limits: Any = np.array([thresholds], np.float64).repeat(rows, 0) if shared else thresholds
    lower, upper = (np.empty((*limits.shape, k)) for _ in range(2))
    top = np.ones((rows, 1))

    def task(edges: np.ndarray, *arrays: np.ndarray) -> None:
        _read_sets(edges, *arrays, chain.anchor, *_room(edges, k, chain.objective))

    over_rows(task, edges, runs, limits, lower, upper, top, least=1024)
    ends = torch.from_numpy(lower), torch.from_numpy(upper)
    add_tails(chain, ends, edges, torch.from_numpy(top), thresholds)
    return ends


def scores(chain: Chain, grid: Tensor, y: Tensor) -> tuple[Tensor]:
    edges, runs = optimal_runs(select("numba", grid.device), grid, chain.anchor, chain.most_runs)
    scores, top = np.empty(y.shape), np.ones((len(y), 1))

    def task(edges: np.ndarray, *arrays: np.ndarray) -> None:
        _read_scores(edges, *arrays, chain.anchor, *_room(edges, runs.shape[1], chain.objective))

    over_rows(task, edges, runs, y, scores, top, least=256)
    return (score_tails(chain, torch.from_numpy(scores), edges, torch.from_numpy(top), y),)


def _room(edges: np.ndarray, k: int, objective: Objective) -> tuple:
    """The kernels' last arguments: the ticks of a cell, and room for one row's walk.

    `by_cell` holds the widths, the moves, and the step of each cell. `walking` describes `at`,
    `queues`, `hull` and `begins`.
    """
    cells = edges.shape[1] - 1
    shapes = (3, cells), 2 * k + 2, (3, 2, cells + 1)
    walk = [np.empty(shape, np.int64) for shape in shapes]
    if objective == "conditional":
        return ticks_a_cell(cells), *walk, None, None
    return ticks_a_cell(cells), *walk, np.empty((2, cells + 1)), np.empty(cells, np.int64)


@bare_kernel
def _read_sets(
    grid: np.ndarray,
    runs: np.ndarray,
    thresholds: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    top: np.ndarray,
    anchor: int,
    ticks: int,
    by_cell: np.ndarray,
    at: np.ndarray,
    queues: np.ndarray,
    hull: np.ndarray | None,
    begins: np.ndarray | None,
) -> None:
    widths, moves = by_cell[0], by_cell[1]
    cells = len(widths)
    for row in range(len(grid)):
        edges, own = grid[row], runs[row]
        first, stop = 0, cells
        if begins is None:
            # Only the steps between the anchor and the thresholds matter.
            first = stop = anchor
            for column in range(thresholds.shape[1]):
                step = _step(_mass_position(thresholds[row, column], cells * ticks), ticks)
                first, stop = min(first, step), max(stop, step + 1)
        measure(edges, widths)
        grow(widths, own, anchor, stop, at, moves)
        shrink(widths, own, anchor, first, queues, moves)
        if begins is not None:
            price_steps(widths, moves, ticks, hull, begins)
            top[row, 0] = from_bits(begins[-1] + ticks)
        for column in range(thresholds.shape[1]):
            if begins is None:
                position = _mass_position(thresholds[row, column], cells * ticks)
            else:
                position = _price_position(thresholds[row, column], begins, ticks)
            low, high = lower[row, column], upper[row, column]
            _assemble(edges, own, anchor, moves, position, ticks, at, low, high)


@bare_kernel
def _read_scores(
    grid: np.ndarray,
    runs: np.ndarray,
    y: np.ndarray,
    scores: np.ndarray,
    top: np.ndarray,
    anchor: int,
    ticks: int,
    by_cell: np.ndarray,
    at: np.ndarray,
    queues: np.ndarray,
    hull: np.ndarray | None,
    begins: np.ndarray | None,
) -> None:
    widths, moves, step_of = by_cell[0], by_cell[1], by_cell[2]
    cells = len(widths)
    for row in range(len(grid)):
        edges, own = grid[row], runs[row]
        measure(edges, widths)
        walked = False
        for column in range(y.shape[1]):
            label = y[row, column]
            # On an edge, a label is in the cells on both sides of it.
            cell = last = min(max(_count_below(edges, label) - 1, 0), cells - 1)
            while last + 1 < cells and edges[last + 1] == label:
                last += 1
            step, move = -1, 0
            if begins is None and y.shape[1] == 1 and cell == last:
                # Counting a single cell's turn is cheaper than walking the whole chain.
                step, move = shrinking_step(widths, own, cell)
            if step < 0:
                if not walked:
                    walked = True
                    grow(widths, own, anchor, cells, at, moves)
                    shrink(widths, own, anchor, np.int64(0), queues, moves)
                    for each in range(cells):
                        step_of[cell_of(moves[each])] = each
                    if begins is not None:
                        price_steps(widths, moves, ticks, hull, begins)
                        top[row, 0] = from_bits(begins[-1] + ticks)
                step = step_of[cell]
                for other in range(cell, last):
                    step = min(step, step_of[other + 1])
                move = moves[step]
            tick = _first_tick(edges, move, label, ticks)
            if begins is None:
                scores[row, column] = (step * ticks + tick) / (cells * ticks)
            else:
                scores[row, column] = from_bits(begins[step] + tick)
            if not edges[0] <= label <= edges[cells]:
                scores[row, column] = math.nan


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
    step = max(_count_below(begins, limit) - 1, 0)
    return step * ticks + min(max(limit - begins[step], 0), ticks)


@helper
def _count_below(ascending: np.ndarray, value: float) -> int:
    count = 0
    for place in range(len(ascending)):
        count += ascending[place] < value
    return count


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
