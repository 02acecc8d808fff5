"""Coverage and size of prediction sets. Each function takes sets of shape (n,), one a row.

>>> import torch
>>> from torchcdp import IntervalSet
>>> sets = IntervalSet(torch.zeros(4, 1), torch.tensor([[1.0], [1.0], [2.0], [4.0]]))
>>> summary(sets, [0.5, 3.0, 2.0, 1.0])
{'coverage': 0.75, 'mean_volume': 2.0, 'median_volume': 1.5, 'mean_count': 1.0}
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.checks import as_real, as_target, check_finite
from torchcdp.sets import IntervalSet

__all__ = [
    "coverage",
    "coverage_by_group",
    "coverage_by_size",
    "mean_count",
    "mean_volume",
    "median_volume",
    "summary",
    "worst_slab_coverage",
]


def _rows(sets: IntervalSet) -> IntervalSet:
    if len(sets.shape) != 1 or len(sets) == 0:
        raise ValueError(
            f"sets must have shape (n,) with n >= 1, got {tuple(sets.shape)}; "
            "pick one of several levels with sets[:, i]"
        )
    return sets.to("cpu")


def _covered(sets: IntervalSet, y: Any) -> Tensor:
    sets, y = _rows(sets), as_target(y).cpu()
    if len(y) != len(sets):
        raise ValueError(f"y must have one value for each of the {len(sets)} sets, got {len(y)}")
    return sets.contains(y).double()


def coverage(sets: IntervalSet, y: Any) -> float:
    """The share of rows whose set holds y."""
    return float(_covered(sets, y).mean())


def mean_volume(sets: IntervalSet) -> float:
    """The mean total length; infinite if any set is unbounded."""
    return float(_rows(sets).volume.double().mean())


def median_volume(sets: IntervalSet) -> float:
    """The median total length."""
    return float(np.median(_rows(sets).volume.detach().double().numpy()))


def mean_count(sets: IntervalSet) -> float:
    """The mean number of intervals in a set."""
    return float(_rows(sets).count.double().mean())


def summary(sets: IntervalSet, y: Any) -> dict[str, float]:
    """`coverage`, `mean_volume`, `median_volume` and `mean_count`, under those names."""
    return {
        "coverage": coverage(sets, y),
        "mean_volume": mean_volume(sets),
        "median_volume": median_volume(sets),
        "mean_count": mean_count(sets),
    }


def coverage_by_group(sets: IntervalSet, y: Any, groups: Any) -> dict[Any, float]:
    """Coverage within each value of `groups` (n,), in order of first appearance."""
    covered = _covered(sets, y)
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups, dtype=object)
    if labels.shape != covered.shape:
        raise ValueError(f"groups must have shape ({len(covered)},), got {labels.shape}")
    hits: dict[Any, list[float]] = {}
    for label, hit in zip(labels.tolist(), covered.tolist(), strict=True):
        missing = isinstance(label, float) and math.isnan(label)
        hits.setdefault(None if missing else label, []).append(hit)
    return {label: sum(values) / len(values) for label, values in hits.items()}


def coverage_by_size(sets: IntervalSet, y: Any, bins: int = 5) -> dict[tuple[float, float], float]:
    """Coverage in up to `bins` equally filled bins of volume, keyed by (least, greatest) volume.

    Sets of equal volume share a bin.
    """
    if bins < 1:
        raise ValueError(f"bins must be at least 1, got {bins}")
    covered, volume = _covered(sets, y), _rows(sets).volume.detach()
    which = torch.searchsorted(volume.sort().values, volume) * bins // len(volume)
    members = [which == index for index in which.unique()]
    return {
        (float(volume[rows].min()), float(volume[rows].max())): float(covered[rows].mean())
        for rows in members
    }


def worst_slab_coverage(
    sets: IntervalSet, y: Any, x: Any, *, share: float = 0.1, directions: int = 1000, seed: int = 0
) -> float:
    """Coverage in the slab `a <= v . x <= b` that looks worst, for numeric x (n, d).

    A random quarter of the rows chooses the slab, among `directions` random v in standardised
    features and all slabs that hold at least `share` of those rows. The other rows measure it, so
    sets with exact conditional coverage score 1 - alpha on average, not less.
    """
    covered, x = _covered(sets, y), as_real(x, "x").detach().cpu().double()
    check_finite(x, "x")
    if x.ndim == 0 or len(x) != len(covered):
        raise ValueError(f"x must have shape ({len(covered)}, d), got {tuple(x.shape)}")
    if not 0 < share <= 1:
        raise ValueError(f"share must be in (0, 1], got {share}")
    if directions < 1:
        raise ValueError(f"directions must be at least 1, got {directions}")
    if len(x) * share < 4:
        raise ValueError(f"share={share} needs at least {math.ceil(4 / share)} rows, got {len(x)}")

    generator = torch.Generator().manual_seed(int(seed))
    choose, measure = torch.randperm(len(x), generator=generator).tensor_split([len(x) // 4])
    x = x.reshape(len(x), -1)
    spread = x[choose].std(0, correction=0)
    x = (x - x[choose].mean(0)) / torch.where(spread > 0, spread, torch.inf)
    # Projecting each distinct row once keeps equal rows exactly tied.
    distinct, row = x.unique(dim=0, return_inverse=True)
    vectors = torch.randn(directions, x.shape[1], generator=generator, dtype=x.dtype)

    lowest, inside = math.inf, measure
    for block in vectors.split(max(1, 2**21 // len(x))):
        position = block @ distinct.T
        ordered, order = position[:, row[choose]].sort()
        mean, line, first, last = _worst_run(ordered, covered[choose][order], share)
        if mean < lowest:
            along = position[line, row[measure]]
            lowest = mean
            inside = measure[(along >= ordered[line, first]) & (along <= ordered[line, last])]
    if len(inside) == 0:
        raise ValueError(f"the worst slab holds no row to measure; raise share from {share}")
    return float(covered[inside].mean())


def _worst_run(position: Tensor, covered: Tensor, share: float) -> tuple[float, int, int, int]:
    """(mean, line, first, last) of the least covered run in any of the sorted lines (lines, n).

    Dinkelbach's iteration: a run with a mean below m is one with a negative sum of `covered - m`.
    """
    n = covered.shape[1]
    length = math.ceil(share * n)
    totals = torch.nn.functional.pad(covered.cumsum(1), (1, 0))
    splits_tie = torch.nn.functional.pad(position.diff() == 0, (1, 1))
    worst = (float(totals[0, -1]) / n, 0, 0, n - 1)
    while True:
        excess = totals - worst[0] * torch.arange(n + 1, dtype=totals.dtype)
        peak, start = excess.masked_fill(splits_tie, -torch.inf).cummax(1)
        sums = excess.masked_fill(splits_tie, torch.inf)[:, length:] - peak[:, : n + 1 - length]
        line, column = divmod(int(sums.argmin()), n + 1 - length)
        first, stop = int(start[line, column]), column + length
        mean = float(totals[line, stop] - totals[line, first]) / (stop - first)
        if mean >= worst[0]:
            return worst
        worst = (mean, line, first, stop - 1)
