"""The checked entry points of the DP."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import Backend, needs_operator, select
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.grids import sort_rows
from torchcdp.dp.options import BackendName
from torchcdp.inputs.checks import as_real, check_choice, check_k, check_levels, exact
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.types import Probabilities, Values
from torchcdp.sets import IntervalSet

# Working memory, in bytes, for each value of a row and each end of its sets.
_VALUE_BYTES = 32


def min_volume_sets(
    values: Values,
    coverage: Probabilities = 0.9,
    k: int = 3,
    kind: Literal["samples", "quantiles"] = "samples",
    backend: BackendName = "auto",
) -> IntervalSet:
    """The smallest union of at most k intervals that covers a share of each row. Exact.

    Args:
        values: `(*, n)`, in any order.
        coverage: The share to cover, rounded up to whole samples or cells. A sequence adds a last
            axis; these optimal sets need not be nested.
        k: The most intervals that a set may have.
        kind: `"samples"`, or `"quantiles"` for the n edges of n - 1 cells of equal mass.
        backend: `"auto"`, `"torch"`, `"numba"` or `"triton"`.

    Returns:
        Sets of shape `(*,)`, or `(*, m)` for m shares, on the device of `values`.

    Raises:
        ValueError: If a value is not finite, a row is too short or too long for the DP's memory,
            or a setting is out of range.

    >>> min_volume_sets([0.0, 0.5, 1.0, 5.0, 9.0, 9.5], coverage=0.8, k=2)
    IntervalSet([0, 1] U [9, 9.5])
    """
    k = check_k(k)
    cells = check_choice(kind, "kind", ("samples", "quantiles")) == "quantiles"
    values = as_real(values, "values").detach()
    if needs_operator(backend) and isinstance(coverage, (float, int, list, tuple)):
        many = isinstance(coverage, (list, tuple))
        listed = coverage if many else [coverage]
        sets = IntervalSet(*torch.ops.torchcdp.min_volume_sets(values, listed, k, kind, backend))
        return sets if many else sets[..., 0]
    shares, many = check_levels(coverage, "coverage", allow_one=True)
    if values.ndim == 0 or values.shape[-1] <= cells:
        raise ValueError(
            f"values must hold at least {1 + cells} {kind} along the last axis, "
            f"got shape {tuple(values.shape)}"
        )
    items = values.shape[-1] - cells
    counts = [math.ceil(exact(share) * items) for share in shares]
    ends = partial(_ends, select(backend, values.device), cells, counts, k)
    row_bytes = _VALUE_BYTES * (items + 2 * k * len(counts))
    lower, upper = map_chunks(ends, row_bytes, values.reshape(-1, values.shape[-1]))
    shape = (*values.shape[:-1], len(counts), k) if many else (*values.shape[:-1], k)
    return IntervalSet(lower.view(shape), upper.view(shape))


def _ends(
    backend: Backend, cells: bool, counts: list[int], k: int, values: Tensor
) -> Sequence[Tensor]:
    """The ends `(B, counts, k)` of the optimal sets of rows of samples, or of `cells`' edges."""
    useful = min(k, max(counts))
    if cells and len(counts) == 1:
        edges, runs = backend.optimal_runs(values, counts[0], useful, "values")
        runs = runs[:, None]
    else:
        # One run of the DP serves all counts.
        edges, gaps = sort_rows(values, "values")
        start, extend = (gaps, gaps) if cells else (torch.zeros_like(edges), pad(gaps, (1, 0)))
        runs = backend.solve(start, extend, counts, [useful] * len(counts))
    first, stop = runs.flatten(1, 2).unbind(-1)
    last_edge = edges.shape[1] - 1
    low = edges.gather(1, first.clamp(max=last_edge)).where(first < stop, math.nan)
    high = edges.gather(1, stop if cells else stop - 1).maximum(low)
    return [pad(end.view(runs.shape[:-1]), (0, k - useful), value=math.nan) for end in (low, high)]


def volumes_by_k(grid: Tensor, count: int, k: int, backend: BackendName = "auto") -> Tensor:
    """The least volume `(B, k)` of `count` cells with 1 ... k intervals, from one run of the DP."""
    edges, widths = sort_rows(for_float64(as_real(grid, "quantiles")), "quantiles")
    runs = select(backend, grid.device).solve(widths, widths, [count] * k, range(1, k + 1))
    return edges.gather(1, runs.flatten(1)).view(runs.shape).double().diff().sum((2, 3))
