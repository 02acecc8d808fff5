"""The short way: most rows' optimum can be certified without the DP.

With no limit on the number of runs, the best `count` cells are the `count` narrowest. If those
form at most k runs, they are the optimum under the limit too. A row is *certified* when the DP,
which adds in floating point, is also sure to find them. The other rows fall back to the DP.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcdp.dp.backends import Backend
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.grids import sort_rows
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.errors import RowError


def rounding_margin(count: int, dtype: torch.dtype) -> float:
    """By what share of their sum the narrowest cells must beat any others, for the DP to agree.

    Each of the DP's `count` additions moves a sum by a factor of at most 1 + eps / 2, one set's
    up and another's down. The second factor and the 4 allow for rounding in the test itself.
    """
    drift = (count + 4) * torch.finfo(dtype).eps
    return math.expm1(drift) * math.exp(drift)


def optimal_runs(
    backend: Backend, grid: Tensor, count: int, k: int, name: str = "quantiles"
) -> tuple[Tensor, Tensor]:
    """Check and sort grids `(B, L + 1)`; also return the best runs `(B, k, 2)` of `count` cells."""
    if grid.is_meta:  # It has no values by which to pick rows.
        return solved_runs(backend, grid, count, k, name)
    runs, done = getattr(backend, "best_runs", backend.narrowest)(grid, count, k)
    edges = grid

    def solve(rest: Tensor, rows: Tensor) -> Sequence[Tensor]:
        nonlocal edges
        ordered, solved = solved_runs(backend, rest, count, k, name)
        if ordered is not rest:
            edges = edges.index_copy(0, rows, ordered)
        return [solved]

    fall_back(grid, done, [runs], solve)
    return edges, runs


def solved_runs(
    backend: Backend, grid: Tensor, count: int, k: int, name: str = "quantiles"
) -> tuple[Tensor, Tensor]:
    """As `optimal_runs`, with the DP for every row."""
    edges, widths = sort_rows(grid, name)
    return edges, backend.solve(widths, widths, [count], [k])[:, 0]


def fall_back(
    grid: Tensor,
    done: Tensor,
    results: Sequence[Tensor],
    long_way: Callable[[Tensor, Tensor], Sequence[Tensor]],
) -> None:
    """Overwrite the rows of `results` that are not done with `long_way(grids, row numbers)`."""
    readable = holds_data(done)
    if readable and done.is_cpu and done.all():
        return
    rows = (~done).nonzero()[:, 0]  # On a GPU, this is the only wait.
    if readable and not rows.shape[0]:
        return
    try:
        # The long way works on a copy of its rows, and on their widths.
        row_bytes = 2 * grid.shape[1] * grid.element_size()
        parts = map_chunks(lambda own: long_way(grid.index_select(0, own), own), row_bytes, rows)
    except RowError as error:
        place = error.args[1]
        error.shift(int(rows[place]) - place)
        raise
    for result, part in zip(results, parts, strict=True):
        result.index_copy_(0, rows, part)
