"""Where labels lie among the edges of their grids."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp.dp.backends import select
from torchcdp.dp.grids import sorted_rows
from torchcdp.dp.options import BackendName
from torchcdp.dp.short_way import fall_back
from torchcdp.inputs.checks import holds_data


class Location(NamedTuple):
    """Five float64 numbers `(B,)` for each label. Outside its grid, `low` equals `high`."""

    below: Tensor  # The number of edges below the label.
    at_most: Tensor  # The number of edges below it or equal to it.
    low: Tensor  # The last of those edges.
    high: Tensor  # The edge after it.
    spread: Tensor  # The distance from the grid's first edge to its last.


def places(grid: Tensor, y: Tensor, backend: BackendName) -> tuple[Tensor, Tensor]:
    """The first and last place `(*,)` of labels `(*,)` in grids `(*, n)`."""
    cells, labels = grid.shape[-1] - 1, y.flatten()
    below, at_most, low, high, spread = locate(grid.flatten(0, -2), labels, backend)
    outside = (at_most == 0) | (at_most > cells)
    width = (high - low).where(~outside, spread.where(spread > 0, 1.0) / cells)
    last = (at_most - 1).clamp(min=0) + (labels - low) / width
    first = last.where(below == at_most, below)
    return (1 + first / cells).view(y.shape), (1 + last / cells).view(y.shape)


def locate(grid: Tensor, y: Tensor, backend: BackendName) -> Location:
    """Check grids `(B, n)`, which may be unsorted, and find float64 labels `(B,)` in them."""
    kernels = select(backend, grid.device)
    if hasattr(kernels, "locate") and holds_data(grid):
        found, in_order = kernels.locate(grid.detach(), y)
        fall_back(grid, in_order, [found], lambda rest, rows: [_search(rest, y[rows])])
    else:
        found = _search(grid, y)
    return Location(*found.unbind(1))


def _search(grid: Tensor, y: Tensor) -> Tensor:
    edges, y = sorted_rows(grid, "quantiles").contiguous(), y[:, None]
    # Rounded down, y compares with the edges as it did, and the grid needs no wider copy.
    rounded = y.to(edges.dtype)
    rounded = rounded.where(rounded <= y, rounded.nextafter(rounded.new_full((), -math.inf)))
    at_most = torch.searchsorted(edges, rounded, right=True)
    below = torch.searchsorted(edges, rounded).where(rounded == y, at_most)
    around = torch.cat([at_most - 1, at_most], 1).clamp(0, edges.shape[1] - 1)
    spread = edges[:, -1:].double() - edges[:, :1].double()
    return torch.cat([below, at_most, edges.gather(1, around).double(), spread], 1)
