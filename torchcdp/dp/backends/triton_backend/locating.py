"""Where labels lie among the edges of their grids, as `torch_backend.locating` finds it."""

import triton
import triton.language as tl

_INF = tl.constexpr(float("inf"))


@triton.jit(do_not_specialize=["rows", "n"])
def places(
    grid: tl.tensor,
    y: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    flag: tl.tensor,
    rows: int,
    n: int,
    ROWS: tl.constexpr,
    EDGES: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    source = tl.minimum(row, rows - 1)
    label = tl.load(y + source)
    least = tl.full((ROWS, 1), _INF, tl.float64)
    greatest, low, high = -least, -least, least
    below = tl.zeros((ROWS, 1), tl.int32)
    at_most, finite = below, below
    for top in range(0, n, EDGES):
        column = top + tl.arange(0, EDGES)[None, :]
        # Columns past the last repeat it, and are not counted.
        edge = tl.load(grid + source * n + tl.minimum(column, n - 1)).to(tl.float64)
        least = tl.minimum(least, tl.min(edge, 1, keep_dims=True))
        greatest = tl.maximum(greatest, tl.max(edge, 1, keep_dims=True))
        low = tl.maximum(low, tl.max(tl.where(edge <= label, edge, -_INF), 1, keep_dims=True))
        high = tl.minimum(high, tl.min(tl.where(edge <= label, _INF, edge), 1, keep_dims=True))
        below += _count((column < n) & (edge < label))
        at_most += _count((column < n) & (edge <= label))
        finite += _count((column < n) & (tl.abs(edge) < _INF))
    if tl.min(finite) < n:
        tl.store(flag, 1)

    cells, spread, low = tl.cast(n - 1, tl.float64), greatest - least, tl.maximum(low, least)
    outside = (at_most == 0) | (at_most == n)
    width = tl.where(outside, tl.where(spread > 0, spread, 1.0) / cells, high - low)
    place = tl.maximum(at_most - 1, 0).to(tl.float64) + (label - low) / width
    start = tl.where(below == at_most, place, below.to(tl.float64))
    tl.store(first + row, 1 + start / cells, row < rows)
    tl.store(last + row, 1 + place / cells, row < rows)


@triton.jit
def _count(marked: tl.tensor) -> tl.tensor:
    return tl.sum(marked.to(tl.int32), 1, keep_dims=True)
