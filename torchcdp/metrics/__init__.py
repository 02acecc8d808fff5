"""Coverage and size of prediction sets.

Sets have shape `(n,)`, or `(n, *shape)` for several outputs. Labels have the same shape, and among
several outputs a NaN label is not observed and is left out. Pick one of several alphas with
`sets[..., i]`.

>>> import torch
>>> from torchcdp import IntervalSet
>>> sets = IntervalSet(torch.zeros(4, 1), torch.tensor([[1.0], [1.0], [2.0], [4.0]]))
>>> summary(sets, [0.5, 3.0, 2.0, 1.0])
{'coverage': 0.75, 'mean_volume': 2.0, 'median_volume': 1.5, 'mean_count': 1.0}
"""

from torchcdp.metrics.overall import (
    coverage,
    coverage_by_output,
    coverage_by_row,
    coverage_interval,
    interval_score,
    joint_coverage,
    mean_count,
    mean_volume,
    median_volume,
    pooled_coverage,
    summary,
)
from torchcdp.metrics.segments import coverage_by_group, coverage_by_size, worst_segments
from torchcdp.metrics.slabs import worst_slab_coverage

__all__ = [
    "coverage",
    "coverage_by_group",
    "coverage_by_output",
    "coverage_by_row",
    "coverage_by_size",
    "coverage_interval",
    "interval_score",
    "joint_coverage",
    "mean_count",
    "mean_volume",
    "median_volume",
    "pooled_coverage",
    "summary",
    "worst_segments",
    "worst_slab_coverage",
]
