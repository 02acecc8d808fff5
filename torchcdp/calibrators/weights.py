"""Weighted split conformal, for a known shift in x (Tibshirani et al., 2019)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcdp.inputs.checks import exact


def cumulate(weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The running total `(n + 1,)` of weights, from 0, and the test rows' own, in one unit.

    The unit is the largest weight, so equal weights become ones and add up without rounding.
    """
    unit = weights.max() if weights.any() else 1.0
    return torch.cat([weights.new_zeros(1), (weights / unit).cumsum(0)]), own / unit


def weighted_thresholds(
    scores: Tensor, weights: Tensor, own: Tensor, alphas: Sequence[float]
) -> Tensor:
    """Thresholds `(B, levels)` from sorted scores, with each test row's own weight at infinity."""
    running, own = cumulate(weights, own)
    padded = torch.cat([scores, scores.new_full((1,), math.inf)])
    columns = []
    for alpha in alphas:
        level = 1 - exact(alpha)
        # Multiplied out, the comparison is exact for whole-number weights.
        needed = (running[-1] + own) * float(level.numerator)
        ranks = torch.searchsorted(running[1:] * float(level.denominator), needed)
        columns.append(padded[ranks].where(running[-1] > 0, math.inf))
    return torch.stack(columns, 1)
