"""The one rule for ties: a score that repeats stands for a range of scores, not for a point.

With discrete x and y, many rows score the same. A network's last bits depend on the batch size
and the device, so the same row may score a little more or less later, and a whole block of rows
would fall out of its sets. A new score therefore ties with a repeated one anywhere in its range.
Thresholds take the top of the range, and p-values count ties by it.
"""

from torch import Tensor
from torch.nn.functional import pad

# The share by which a network's rounding may move a score.
MASS_SLACK = 1e-4
# A price keeps ten bits, so the least rounding can move it by a whole step, up to 2^-10 of it.
PRICE_SLACK = 1.5 * 2**-10


def tie_ranges(scores: Tensor, slack: float, top: float | None = None) -> tuple[Tensor, Tensor]:
    """The least and the greatest value `(n,)` that each sorted score stands for; both are sorted.

    Past `top`, if given, a score is `top` plus a distance, and the slack is a share of that
    distance alone, which may be tiny.
    """
    if not slack:
        return scores, scores
    same = pad(scores[1:] == scores[:-1], (1, 1))
    repeated = same[:-1] | same[1:]
    low, high = scores * (1 - slack * scores.sign()), scores * (1 + slack * scores.sign())
    if top is not None:
        low = (low + slack * top).where(scores > top, low)
        high = (high - slack * top).where(scores > top, high.clamp(max=top))
    low = low.minimum(scores).where(repeated, scores).flip(0).cummin(0).values.flip(0)
    return low, high.where(repeated, scores).cummax(0).values
