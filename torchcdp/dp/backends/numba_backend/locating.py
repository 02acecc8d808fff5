"""Where labels lie among the edges of their grids, found in the pass that checks the grids."""

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, over_rows
from torchcdp.dp.backends.numba_backend.bits import fetch_ahead
from torchcdp.dp.grids import sort_rows


def places(grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    first, last, in_order = np.empty(len(y)), np.empty(len(y)), np.empty(len(y), np.bool_)
    over_rows(_places, grid, y, first, last, in_order, least=4096)
    if not in_order.all():
        edges = np.sort(grid.numpy())
        over_rows(_places, edges, y, first, last, in_order, least=4096)
        if not in_order.all():
            sort_rows(grid, "quantiles")  # Raises, and names the row.
    return torch.from_numpy(first), torch.from_numpy(last)


@bare_kernel
def _places(
    grid: np.ndarray, y: np.ndarray, first: np.ndarray, last: np.ndarray, in_order: np.ndarray
) -> None:
    cells = grid.shape[1] - 1
    for row in range(len(grid)):
        edges, label = grid[row], y[row]
        fetch_ahead(edges)
        # Counted in the type of the grid, which may round the label up past some edges.
        rounded = edges.dtype.type(label)
        rising, count = np.int32(0), np.int32(edges[cells] <= rounded)
        for cell in range(cells):
            rising = np.int32(rising + np.int32(edges[cell] <= edges[cell + 1]))
            count = np.int32(count + np.int32(edges[cell] <= rounded))
        below = at_most = np.int64(count)
        while below and edges[below - 1] >= label:
            below -= 1
            at_most -= edges[below] > label
        spread = np.float64(edges[cells]) - edges[0]
        low, width = np.float64(edges[max(at_most - 1, 0)]), (spread if spread > 0 else 1.0) / cells
        if 0 < at_most <= cells:
            width = edges[at_most] - low
        place = max(at_most - 1, 0) + (label - low) / width
        first[row] = 1 + (place if below == at_most else below) / cells
        last[row] = 1 + place / cells
        in_order[row] = rising == cells and spread < np.inf
