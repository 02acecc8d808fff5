"""The checked entry points of the DP."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import needs_operator, select
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.grids import sort_rows
from torchcdp.inputs.checks import as_real, check_choice, check_k, check_levels, exact
from torchcdp.inputs.errors import rows_from
from torchcdp.sets import IntervalSet


def min_volume_sets(
    values: Any,
    coverage: float | Sequence[float] | Tensor = 0.9,
    k: int = 3,
    kind: str = "samples",
    backend: str = "auto",
) -> IntervalSet:
    """The smallest union of at most k intervals that covers a share of each row. Exact.

    Args:
        values: `(*, n)`, in any order.
        coverage: The share to cover, rounded up to whole samples or cells. A sequence adds a last
            axis of levels; these optimal sets need not be nested.
        k: The most intervals that a set may have.
        kind: `"samples"`, or `"quantiles"` for the n edges of n - 1 cells of equal mass.
        backend: `"auto"`, `"torch"`, `"numba"` or `"triton"`.

    Returns:
        Sets of shape `(*,)` or `(*, levels)`, on the device of `values`.

    >>> min_volume_sets([0.0, 0.5, 1.0, 5.0, 9.0, 9.5], coverage=0.8, k=2)
    IntervalSet([0, 1] U [9, 9.5])
    """
    k = check_k(k)
    cells = check_choice(kind, "kind", ("samples", "quantiles")) == "quantiles"
    values = as_real(values, "values").detach()
    if needs_operator(backend) and isinstance(coverage, (float, int, list, tuple)):
        many = isinstance(coverage, (list, tuple))
        shares = coverage if many else [coverage]
        sets = IntervalSet(*torch.ops.torchcdp.min_volume_sets(values, shares, k, kind, backend))
        return sets if many else sets[..., 0]
    levels, many = check_levels(coverage, "coverage", allow_one=True)
    if values.ndim == 0 or values.shape[-1] <= cells:
        raise ValueError(
            f"values must hold at least {1 + cells} {kind} along the last axis, "
            f"got shape {tuple(values.shape)}"
        )
    items = values.shape[-1] - cells
    counts = [math.ceil(exact(level) * items) for level in levels]
    kernels, useful = select(backend, values.device), min(k, max(counts))

    flat = values.reshape(-1, values.shape[-1])
    lower, upper = (flat.new_full((flat.shape[0], len(counts), k), math.nan) for _ in range(2))
    for rows in row_chunks(flat, 32 * (items + 2 * k * len(counts))):
        with rows_from(rows.start):
            edges, gaps = sort_rows(flat[rows], "values")
        start, extend = (gaps, gaps) if cells else (torch.zeros_like(edges), pad(gaps, (1, 0)))
        runs = kernels.solve(start, extend, counts, [useful] * len(counts))
        # Unused slots point one past the last item, and so pick up the padding.
        left = pad(edges[:, :items], (0, 1), value=math.nan)
        right = edges if cells else pad(edges, (1, 0))
        (first, stop), slots = runs.flatten(1, 2).unbind(-1), runs.shape[:-1]
        low, high = left.gather(1, first).view(slots), right.gather(1, stop).view(slots)
        lower[rows, :, :useful], upper[rows, :, :useful] = low, high.maximum(low)
    shape = (*values.shape[:-1], len(counts), k) if many else (*values.shape[:-1], k)
    return IntervalSet(lower.view(shape), upper.view(shape))


def volumes_by_k(grid: Tensor, count: int, k: int, backend: str = "auto") -> Tensor:
    """The least volume `(B, k)` of `count` cells with 1 ... k intervals, from one table."""
    edges, widths = sort_rows(as_real(grid, "quantiles"), "quantiles")
    runs = select(backend, grid.device).solve(widths, widths, [count] * k, range(1, k + 1))
    return edges.gather(1, runs.flatten(1)).view(runs.shape).double().diff().sum((2, 3))
