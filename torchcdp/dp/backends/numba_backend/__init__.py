"""Fused CPU kernels. `backends.Backend` describes what each function computes."""

import math

import numba
import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import kernel, over_rows
from torchcdp.dp.backends import Walk
from torchcdp.dp.backends.numba_backend.recurrence import solve

__all__ = ["assemble", "locate", "slopes", "solve", "walk"]


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> tuple[Tensor, Tensor]:
    ends, cells = torch.empty(2, len(widths), stop - first, dtype=torch.int32, device="cpu")
    over_rows(lambda *arrays: _walk(*arrays, anchor, first), widths, runs, ends, cells)
    return ends, cells


def locate(walk: Walk, y: Tensor) -> Tensor:
    steps = y.new_empty(y.shape, dtype=torch.int64)
    over_rows(_locate, walk.edges, walk.cells, y, steps)
    return steps


def assemble(walk: Walk, position: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = beyond.new_empty(2, *position.shape, walk.runs.shape[1])
    sizes = walk.anchor, walk.first, walk.ticks
    tensors = walk.edges, walk.runs, walk.ends, walk.cells, position, beyond, lower, upper
    over_rows(lambda *arrays: _assemble(*arrays, *sizes), *tensors)
    return lower, upper


def slopes(curve: Tensor) -> Tensor:
    result = curve.new_empty(len(curve), curve.shape[1] - 1)
    over_rows(_slopes, curve, result)
    return result


@kernel
def _walk(
    widths: np.ndarray,
    runs: np.ndarray,
    ends: np.ndarray,
    cells: np.ndarray,
    anchor: int,
    first: int,
) -> None:
    rows, items = widths.shape
    k = runs.shape[1]
    # The ends of the runs in order, between two borders.
    at = np.zeros(2 * k + 2, np.int64)
    offer = np.empty(2 * k, widths.dtype)
    for row in range(rows):
        used = 0
        for end in range(2 * k):
            at[end + 1] = runs[row, end // 2, end % 2]
            used += runs[row, end // 2, 0] < items
        at[0], at[used + 1] = 0, items
        for step in range(anchor - first, ends.shape[1]):
            chosen, narrowest = 0, math.inf
            for end in range(0, used, 2):
                if at[end] < at[end + 1] and widths[row, at[end + 1] - 1] < narrowest:
                    chosen, narrowest = end, widths[row, at[end + 1] - 1]
                if at[end + 2] < at[end + 3] and widths[row, at[end + 2]] < narrowest:
                    chosen, narrowest = end + 1, widths[row, at[end + 2]]
            side = chosen % 2
            ends[row, step], cells[row, step] = chosen, at[chosen + 1] - 1 + side
            at[chosen + 1] += 2 * side - 1
        if anchor > first:
            _shrink(widths[row], runs[row], at, offer, ends[row], cells[row], anchor - first)


@numba.njit(inline="always")
def _shrink(
    widths: np.ndarray,
    runs: np.ndarray,
    at: np.ndarray,
    offer: np.ndarray,
    ends: np.ndarray,
    cells: np.ndarray,
    steps: int,
) -> None:
    """Most of a whole walk. Which end wins is unpredictable, so no branch depends on it."""
    used = 0
    for slot in range(len(runs)):
        if runs[slot, 0] < runs[slot, 1]:
            at[used], at[used + 1] = runs[slot, 0], runs[slot, 1] - 1
            offer[used], offer[used + 1] = widths[at[used]], widths[at[used + 1]]
            used += 2
    for step in range(steps - 1, -1, -1):
        widest = offer[0]
        for end in range(1, used):
            widest = max(widest, offer[end])
        chosen = 0
        for end in range(used):
            chosen += (chosen == end) & (offer[end] < widest)
        cell = at[chosen]
        ends[step], cells[step] = chosen, cell
        if cell == at[chosen ^ 1]:
            offer[chosen] = offer[chosen ^ 1] = -1
        else:
            at[chosen] = cell = cell + 1 - 2 * (chosen & 1)
            offer[chosen] = widths[cell]


@kernel
def _locate(edges: np.ndarray, cells: np.ndarray, y: np.ndarray, steps: np.ndarray) -> None:
    items = cells.shape[1]
    # Edge e lies between entries e and e + 1; the first and the last are borders.
    step_of = np.full(items + 2, items)
    for row in range(len(edges)):
        for step in range(items):
            step_of[cells[row, step] + 1] = step
        for label in range(y.shape[1]):
            edge = np.searchsorted(edges[row], y[row, label])
            earliest = step_of[edge]
            while edge <= items and edges[row, edge] == y[row, label]:
                edge += 1
                earliest = min(earliest, step_of[edge])
            steps[row, label] = earliest


@kernel
def _assemble(
    edges: np.ndarray,
    runs: np.ndarray,
    ends: np.ndarray,
    cells: np.ndarray,
    position: np.ndarray,
    beyond: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    anchor: int,
    first: int,
    ticks: int,
) -> None:
    k = runs.shape[1]
    at = np.empty(2 * k, np.int64)
    lower[:], upper[:] = math.nan, math.nan
    for row, level in np.ndindex(position.shape):
        if position[row, level] == 0:
            continue
        step = (position[row, level] - 1) // ticks
        for end in range(2 * k):
            at[end] = runs[row, end // 2, end % 2]
        for between in range(min(step + 1, anchor) - first, max(step + 1, anchor) - first):
            end = ends[row, between]
            at[end] += (2 * (end & 1) - 1) * (1 if step >= anchor else -1)

        # The same operations as in `scale.cell_value`, whose inverse gives the score.
        moving, cell = ends[row, step - first], cells[row, step - first]
        inner = np.float64(edges[row, cell + 1 - (moving & 1)])
        outer = np.float64(edges[row, cell + (moving & 1)])
        tick = position[row, level] - step * ticks
        partial = inner + (outer - inner) * (tick / ticks) if tick < ticks else outer
        partial = min(max(partial, min(inner, outer)), max(inner, outer))

        last = -1
        for end in range(0, 2 * k, 2):
            if at[end] < at[end + 1]:
                low = (partial if end == moving else edges[row, at[end]]) - beyond[row, level]
                high = partial if end + 1 == moving else edges[row, at[end + 1]]
                if last < 0 or low > upper[row, level, last]:
                    last += 1
                    lower[row, level, last] = low
                upper[row, level, last] = high + beyond[row, level]


@kernel
def _slopes(curve: np.ndarray, result: np.ndarray) -> None:
    points = curve.shape[1]
    corner = np.zeros(points, np.int64)
    slope = np.full(points, -math.inf)
    for row in range(len(curve)):
        top = 0
        for point in range(1, points):
            while True:
                rise = (curve[row, point] - curve[row, corner[top]]) / (point - corner[top])
                if rise >= slope[top]:
                    break
                top -= 1
            top += 1
            corner[top], slope[top] = point, rise
        for segment in range(1, top + 1):
            for step in range(corner[segment - 1], corner[segment]):
                result[row, step] = slope[segment]
