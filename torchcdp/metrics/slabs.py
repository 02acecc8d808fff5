"""The search for the slab of feature space with the lowest coverage."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real, check_finite
from torchcdp.metrics.hits import hits_to_search
from torchcdp.sets import IntervalSet


def worst_slab_coverage(
    sets: IntervalSet,
    y: Any,
    x: Any,
    *,
    share: float = 0.1,
    directions: int = 1000,
    seed: int = 0,
    pooled: bool = False,
) -> float:
    """Coverage in the slab `a <= v . x <= b` that looks worst.

    A random quarter of the rows chooses the slab, among `directions` random v in standardised
    features and all slabs that hold at least `share` of those rows. The other rows measure it, so
    sets with exact conditional coverage score 1 - alpha on average, not less.

    Args:
        sets, y: `(n,)`, or with `pooled` `(n, *shape)`.
        x: Numeric features `(n, d)`.
        share: The least share of the rows in a slab.
        directions: How many v to try.
        seed: Decides the quarter and the directions.
        pooled: Whether coverage is that of `pooled_coverage`.

    Returns:
        The coverage of the measuring rows in that slab.

    Raises:
        ValueError: As `coverage` does, for several outputs without `pooled`, or if the rows are
            too few.
    """
    covered = hits_to_search(sets, y, pooled, "worst_slab_coverage")
    x = as_real(x, "x").detach().cpu().double()
    check_finite(x, "x")
    if x.ndim == 0 or len(x) != len(covered):
        raise ValueError(f"x must have shape ({len(covered)}, d), got {tuple(x.shape)}")
    x, covered = x[~covered.isnan()], covered[~covered.isnan()]
    if not 0 < share <= 1:
        raise ValueError(f"share must be in (0, 1], got {brief(share)}")
    if directions < 1:
        raise ValueError(f"directions must be at least 1, got {brief(directions)}")
    if len(x) * share < 4:
        raise ValueError(f"share={share} needs at least {math.ceil(4 / share)} rows, got {len(x)}")

    generator = torch.Generator().manual_seed(int(seed))
    shuffled = torch.randperm(len(x), generator=generator, device="cpu")
    choose, measure = shuffled.tensor_split([len(x) // 4])
    x = x.reshape(len(x), -1)
    spread = x[choose].std(0, correction=0)
    x = (x - x[choose].mean(0)) / torch.where(spread > 0, spread, torch.inf)
    # Projecting each distinct row once keeps equal rows exactly tied.
    distinct, row = x.unique(dim=0, return_inverse=True)
    vectors = torch.randn(directions, x.shape[1], generator=generator, dtype=x.dtype, device="cpu")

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
        excess = totals - worst[0] * torch.arange(n + 1, dtype=totals.dtype, device="cpu")
        peak, start = excess.masked_fill(splits_tie, -torch.inf).cummax(1)
        sums = excess.masked_fill(splits_tie, torch.inf)[:, length:] - peak[:, : n + 1 - length]
        line, column = divmod(int(sums.argmin()), n + 1 - length)
        first, stop = int(start[line, column]), column + length
        mean = float(totals[line, stop] - totals[line, first]) / (stop - first)
        if mean >= worst[0]:
            return worst
        worst = (mean, line, first, stop - 1)
