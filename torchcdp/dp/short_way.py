"""The short way: most rows' optimum can be certified without the DP.

With no limit on the number of runs, the best `count` cells are the `count` narrowest. If those
form at most k runs, they are the optimum under the limit too. A row is *certified* when the DP,
which adds in floating point, is also sure to find them. The other rows fall back to the DP.
"""

import math

import torch


def rounding_margin(count: int, dtype: torch.dtype) -> float:
    """By what share of their sum the narrowest cells must beat any others, for the DP to agree.

    Each of the DP's `count` additions moves a sum by a factor of at most 1 + eps / 2, one set's
    up and another's down. The second factor and the 4 allow for rounding in the test itself.
    """
    drift = (count + 4) * torch.finfo(dtype).eps
    return math.expm1(drift) * math.exp(drift)
