"""Coverage within parts of the rows: by group, by the size of the set, and by a column's values."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import check_alpha, check_count
from torchcdp.inputs.groups import Membership, as_groups_or_patterns
from torchcdp.metrics.hits import checked, hits, hits_to_search, sizes, wilson_interval
from torchcdp.sets import IntervalSet

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_SEGMENT_ROWS = 20
_RANGES_A_COLUMN = 5


def coverage_by_group(sets: IntervalSet, y: Any, groups: Any) -> dict[Any, float]:
    """The coverage within each group.

    Args:
        sets, y: As for `coverage`.
        groups: A label for each row, `(n,)`. Missing ones form the group None. Or, for groups that
            overlap, a boolean frame or matrix `(n, groups)`, whose columns name them.

    Returns:
        Each group's coverage, in order of first appearance; NaN for a column with no row.

    Raises:
        ValueError: As `coverage` does, or if `groups` has another shape.
    """
    import pandas as pd

    found = hits(sets, y)
    groups = groups.numpy(force=True) if isinstance(groups, Tensor) else groups
    shape, n = np.shape(groups), len(found)
    if len(shape) == 2 and shape[0] == n and shape[1] > 1:
        names, patterns, index = Membership.of(as_groups_or_patterns(groups))
        columns = zip(names, torch.from_numpy(patterns[index]).T, strict=True)
        return {name: float(found[inside].nanmean()) for name, inside in columns}
    if shape != (n,):
        raise ValueError(f"groups must have shape ({n},) or ({n}, 2 or more), got {shape}")
    labels = pd.Series(groups, dtype=object if isinstance(groups, (list, tuple)) else None)
    members: dict[Any, list[int]] = {}
    for row, (label, missing) in enumerate(zip(labels.tolist(), labels.isna(), strict=True)):
        members.setdefault(None if missing else label, []).append(row)
    return {label: float(found[rows].nanmean()) for label, rows in members.items()}


def coverage_by_size(
    sets: IntervalSet, y: Any, bins: int = 5, *, step: float | None = None
) -> dict[tuple[float, float], float]:
    """The coverage in equally filled bins of size. Sizes equal but for rounding share a bin.

    Args:
        sets, y: As for `coverage`.
        bins: The most bins.
        step: As for `mean_volume`.

    Returns:
        Each bin's coverage under its `(least, greatest)` size, from small to large.

    Raises:
        ValueError: As `coverage` does, or if `bins` is below 1.
    """
    if bins < 1:
        raise ValueError(f"bins must be at least 1, got {brief(bins)}")
    sets, found = checked(sets), hits(sets, y)
    observed = found.isfinite()
    found, size = found[observed], sizes(sets, step)[observed]
    rounding = _rounding(sets)[observed] if step is None else torch.zeros_like(size)
    # A set goes to the next bin only if it exceeds this bin's largest by more than rounding.
    ranks = [math.ceil(i * len(size) / bins) - 1 for i in range(1, bins)]
    last = size.argsort()[ranks]
    which = torch.searchsorted((size + rounding)[last].sort().values, size - rounding)
    members = [which == index for index in which.unique()]
    return {
        (float(size[rows].min()), float(size[rows].max())): float(found[rows].mean())
        for rows in members
    }


def _rounding(sets: IntervalSet) -> Tensor:
    """How far rounding may have moved each volume: a few last bits of each of its ends."""
    ends = (sets.lower.abs() + sets.upper.abs()).double().nan_to_num(posinf=0).sum(-1)
    # Float64 ends often carry float32 rounding: allow for it, up to a thousandth of the volume.
    single = (2 * torch.finfo(torch.float32).eps * ends).minimum(1e-3 * sets.volume)
    return single.maximum(2 * torch.finfo(sets.lower.dtype).eps * ends)


def worst_segments(
    sets: IntervalSet,
    y: Any,
    x: Any,
    count: int = 3,
    *,
    confidence: float = 0.95,
    pooled: bool = False,
) -> list[dict[str, Any]]:
    """The segments of a table whose coverage is most surely low.

    A segment is 20 or more rows that share a category, a fifth of a column of numbers or dates,
    or a missing cell. The lowest of many looks low by chance alone, so the confidence intervals
    are widened to hold for all the segments at once (Bonferroni's bound).

    Args:
        sets, y: `(n,)`, or with `pooled` `(n, *shape)`.
        x: The rows' columns: a pandas, polars or Arrow table, or an array `(n, d)`.
        count: The most segments to return.
        confidence: How often all the intervals hold.
        pooled: Whether coverage is that of `pooled_coverage`.

    Returns:
        Dicts of `column`, `segment` (in words), `rows`, `coverage`, and its interval `low` and
        `high`, lowest coverage first. Empty if no segment has enough rows.

    Raises:
        ValueError: As `coverage` does, for several outputs without `pooled`, or if `x` has
            another length.
    """
    import pandas as pd

    found = hits_to_search(sets, y, pooled, "worst_segments").numpy()
    count, confidence = check_count(count, "count"), check_alpha(confidence, "confidence")
    x = x.numpy(force=True) if isinstance(x, Tensor) else x
    frame = x.to_pandas() if hasattr(x, "to_pandas") else pd.DataFrame(x)
    if len(frame) != len(found):
        raise ValueError(f"x must have a row for each of the {len(found)} sets, got {len(frame)}")
    frame, found = frame[~np.isnan(found)], found[~np.isnan(found)]
    segments: list[dict[str, Any]] = [
        {"column": name, "segment": words, "rows": len(rows), "coverage": float(found[rows].mean())}
        for name, column in frame.items()
        for words, rows in _segments(column.reset_index(drop=True))
        if _FEWEST_SEGMENT_ROWS <= len(rows) < len(found)
    ]
    for segment in segments:
        each = 1 - (1 - confidence) / len(segments)
        segment["low"], segment["high"] = wilson_interval(
            segment["coverage"], segment["rows"], each
        )
    lowest = sorted(segments, key=lambda segment: segment["high"])[:count]
    return sorted(lowest, key=lambda segment: segment["coverage"])


def _segments(column: "pd.Series") -> Iterator[tuple[str, np.ndarray]]:
    """Each segment of a column that is indexed by position: in words, and its rows."""
    yield "missing", np.flatnonzero(column.isna())
    column = column.dropna()
    ordered = column.dtype.kind in "iufmM"
    key = column if ordered else column.astype(str)
    if ordered and column.nunique() > 2 * _RANGES_A_COLUMN:
        key = (column.rank(method="min") - 1) * _RANGES_A_COLUMN // len(column)
    for _, part in column.groupby(key):
        if len(part) >= _FEWEST_SEGMENT_ROWS:
            ends = (part.min(), part.max()) if ordered else (part.iloc[0],)
            yield " to ".join(dict.fromkeys(map(_in_words, ends))), part.index.to_numpy()


def _in_words(value: Any) -> str:
    if isinstance(value, (float, np.floating)):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e15 else f"{value:.4g}"
    return str(value).removesuffix(" 00:00:00")
