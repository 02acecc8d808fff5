"""The short way: find the narrowest cells, and certify the rows in which they are the optimum."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends.torch_backend.recurrence import solve
from torchcdp.dp.backends.traceback_size import index_dtype
from torchcdp.dp.grids import sort_rows, widest_gap
from torchcdp.dp.short_way import rounding_margin
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.errors import RowError


def optimal_runs(grid: Tensor, count: int, k: int, name: str) -> tuple[Tensor, Tensor]:
    def long_way(rest: Tensor) -> tuple[Tensor, Tensor]:
        edges, widths = sort_rows(rest, name)
        return edges, solve(widths, widths, [count], [k])[:, 0]

    if grid.is_meta:  # It has no values by which to pick rows.
        return long_way(grid)
    runs, certified = narrowest(grid, count, k)
    rows = (~certified).nonzero()[:, 0]  # On a GPU, this waits.
    if holds_data(grid) and not rows.shape[0]:
        return grid, runs
    rest = grid.index_select(0, rows)
    try:
        edges, solved = long_way(rest)
    except RowError as error:
        place = error.args[1]
        error.shift(int(rows[place]) - place)
        raise
    edges = grid if edges is rest else grid.index_copy(0, rows, edges)
    return edges, runs.index_copy_(0, rows, solved)


def narrowest(grid: Tensor, count: int, k: int) -> tuple[Tensor, Tensor]:
    widths = grid.diff()
    cells = widths.shape[1]
    # Of cells with no width the DP takes the first, so these count as -L, ..., -1 by their place.
    sizes = widths.where(widths != 0, torch.arange(-cells, 0, dtype=grid.dtype, device=grid.device))
    # The cells left out, widest first, and then the widest one kept. NaN counts as the widest.
    widest = sizes.topk(cells - count + 1).values
    kept = sizes <= widest[:, -1:]

    # A run starts or stops at each edge between a cell that is kept and one that is not.
    small = index_dtype(max(cells + 1, 2 * k))
    passed = pad(kept, (1, 1)).diff().cumsum(1, dtype=small)
    numbers = torch.arange(1, 2 * k + 1, dtype=small, device=grid.device)
    ends = torch.searchsorted(passed, numbers.expand(grid.shape[0], -1).contiguous())
    ends = ends.clamp(max=cells)

    certified = (widths.amin(1) >= 0) & (widest[:, 0] < widest_gap(grid.dtype, cells + 1))
    certified &= passed[:, -1] <= 2 * k
    if count < cells:
        volume = grid.gather(1, ends).unflatten(1, (k, 2)).diff().sum((1, 2))
        to_beat = widest[:, -1].add(volume, alpha=rounding_margin(count, grid.dtype))
        certified &= widest[:, -2] > to_beat
    return ends.unflatten(1, (k, 2)), certified
