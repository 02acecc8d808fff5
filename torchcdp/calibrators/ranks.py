"""The split conformal rank and threshold, in exact arithmetic."""

import math
import warnings
from functools import lru_cache

from torch import Tensor

from torchcdp.inputs.checks import check_alpha, exact


@lru_cache(maxsize=256)
def conformal_rank(n: int, alpha: float) -> int:
    """The rank ceil((n + 1)(1 - alpha)) of the threshold among n scores; it may exceed n.

    >>> conformal_rank(9, 0.7)
    3
    """
    return math.ceil((n + 1) * (1 - exact(alpha)))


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
        warnings.warn(f"{too_few_rows(n, alpha)}: every set is the whole line", stacklevel=2)
        return scores.new_full(scores.shape[:-1], math.inf)
    return scores.kthvalue(rank, -1).values
