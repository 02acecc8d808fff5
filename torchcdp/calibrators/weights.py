"""Weighted split conformal, for a known shift in x (Tibshirani et al., 2019)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.inputs.checks import exact


def cumulate(weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The running total `(*, n + 1)` of weights, from 0, and the new rows' own `(*, B)`.

    Both are in units of the largest weight, so equal weights become ones and add up exactly.
    """
    weights = pad(weights, (1, 0))
    unit = weights.amax(-1, keepdim=True)
    unit = unit.where(unit > 0, 1.0)
    return (weights / unit).cumsum(-1), own / unit


def weighted_thresholds(
    scores: Tensor, weights: Tensor, own: Tensor, alphas: Sequence[float]
) -> Tensor:
    """Thresholds `(*, B, alphas)` from sorted scores `(*, n)`; `own` weights lie at infinity."""
    running, own = cumulate(weights, own)
    padded, total, columns = pad(scores, (0, 1), value=math.inf), running[..., -1:], []
    for alpha in alphas:
        level = 1 - exact(alpha)
        # Multiplied out, the comparison is exact for whole-number weights.
        needed = (total + own) * float(level.numerator)
        ranks = torch.searchsorted(running[..., 1:] * float(level.denominator), needed)
        columns.append(padded.gather(-1, ranks).where(total > 0, math.inf))
    return torch.stack(columns, -1)
