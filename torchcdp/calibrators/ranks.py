"""The split conformal rank and threshold, in exact arithmetic."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.base import UnboundedWarning
from torchcdp.inputs.checks import check_alpha, exact


@lru_cache(maxsize=256)
def conformal_rank(n: int, alpha: float) -> int:
    """The rank ceil((n + 1)(1 - alpha)) of the threshold among n scores; it may exceed n.

    >>> conformal_rank(9, 0.7)
    3
    """
    return math.ceil((n + 1) * (1 - exact(alpha)))


def conformal_ranks(counts: np.ndarray, alphas: Sequence[float]) -> np.ndarray:
    """The ranks `(outputs, alphas)`, given each output's number of scores."""
    distinct, which = np.unique(counts, return_inverse=True)
    return np.array([[conformal_rank(n, a) for a in alphas] for n in distinct.tolist()])[which]


def too_few_rows(n: int, alpha: float) -> str:
    """Say why n calibration rows give the whole line."""
    needed = math.ceil(1 / exact(alpha)) - 1
    return f"alpha={alpha} needs at least {needed} calibration rows, got {n}"


def conformal_threshold(scores: Tensor, alpha: float) -> Tensor:
    """The threshold `(*,)` of scores `(*, n)`: infinite, with a warning, if n is too small."""
    alpha = check_alpha(alpha)
    n = scores.shape[-1]
    rank = conformal_rank(n, alpha)
    if rank > n:
        warn(f"{too_few_rows(n, alpha)}: every set is the whole line", UnboundedWarning)
        return scores.new_full(scores.shape[:-1], math.inf)
    return scores.kthvalue(rank, -1).values
