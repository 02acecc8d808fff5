"""Where labels lie among the edges of their grids, found in the pass that checks the grids."""

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import bare_kernel, over_rows


def locate(grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    found, in_order = np.empty((len(grid), 5)), np.empty(len(grid), np.bool_)
    over_rows(_locate, grid, y, found, in_order, least=4096)
    return torch.from_numpy(found), torch.from_numpy(in_order)


@bare_kernel
def _locate(grid: np.ndarray, y: np.ndarray, found: np.ndarray, in_order: np.ndarray) -> None:
    cells = grid.shape[1] - 1
    for row in range(len(grid)):
        edges, label = grid[row], y[row]
        rising, at_most = True, np.int64(edges[cells] <= label)
        for cell in range(cells):
            rising &= edges[cell] <= edges[cell + 1]
            at_most += edges[cell] <= label
        below = at_most
        while below and edges[below - 1] == label:
            below -= 1
        spread = np.float64(edges[cells]) - edges[0]
        found[row, 0], found[row, 1], found[row, 4] = below, at_most, spread
        found[row, 2], found[row, 3] = edges[max(at_most - 1, 0)], edges[min(at_most, cells)]
        in_order[row] = rising and spread < np.inf
