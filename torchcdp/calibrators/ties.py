"""The one rule for ties: a score that repeats stands for a range of scores, not for a point.

With discrete x and y, many rows score the same. A network's last bits depend on the batch size
and the device, so the same row may score a little more or less later, and a whole block of rows
would fall out of its sets. A new score therefore ties with a repeated one anywhere in its range.
Thresholds take the top of the range, and p-values count ties by it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The share by which a network's rounding may move a score.
MASS_SLACK = 1e-4
# A price keeps ten bits, so the least rounding can move it by a whole step, up to 2^-10 of it.
PRICE_SLACK = 1.5 * 2**-10


class Ties(NamedTuple):
    """A repeated score may move by the share `slack`. The methods overwrite sorted scores `(*, n)`.

    Past `top`, if given, a score is `top` plus a distance, and the slack is a share of that
    distance alone, which may be tiny.
    """

    slack: float = 0.0
    top: float | None = None

    def lowest(self, scores: Tensor) -> Tensor:
        """The least value that each score stands for, in order."""
        if (repeated := self._repeated(scores)) is not None:
            own = scores[repeated]
            low = own * (1 - self.slack * own.sign())
            if self.top is not None:
                low = (low + self.slack * self.top).where(own > self.top, low)
            scores[repeated] = low.minimum(own)
            falling = scores.numpy()[..., ::-1]
            np.minimum.accumulate(falling, -1, out=falling)
        return scores

    def highest(self, scores: Tensor) -> Tensor:
        """The greatest value that each score stands for, in order."""
        if (repeated := self._repeated(scores)) is not None:
            own = scores[repeated]
            high = own * (1 + self.slack * own.sign())
            if (top := self.top) is not None:
                high = (high - self.slack * top).where(own > top, high.clamp(max=top))
            scores[repeated] = high
            np.maximum.accumulate(scores.numpy(), -1, out=scores.numpy())
        return scores

    def _repeated(self, scores: Tensor) -> Tensor | None:
        if not self.slack or not (same := scores[..., 1:] == scores[..., :-1]).any():
            return None
        edge = same.new_zeros(*same.shape[:-1], 1)
        return torch.cat([edge, same], -1) | torch.cat([same, edge], -1)
