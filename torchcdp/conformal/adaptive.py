"""The level and threshold of adaptive conformal inference (Gibbs and Candès, 2021)."""

import bisect
import math
from collections import deque
from collections.abc import Sequence

from torchcdp.conformal.ranks import conformal_rank


class AdaptiveThreshold:
    """A threshold over a sliding window of scores, at a level that moves with each miss.

    Moving the level alone gives the guarantee. The window keeps the sets finite after a change
    that takes the scores out of their old range.
    """

    def __init__(self, scores: Sequence[float], alpha: float, step: float, level: float) -> None:
        self.alpha, self.step, self.level = alpha, step, level
        self.window = deque(scores)
        self._sorted = sorted(scores)

    @property
    def threshold(self) -> float:
        """Infinite, for the whole line or the empty set, when the level is out of reach."""
        if self.level >= 1:
            return -math.inf
        rank = conformal_rank(len(self._sorted), self.level)
        return self._sorted[rank - 1] if rank <= len(self._sorted) else math.inf

    def update(self, scores: Sequence[float]) -> None:
        """Take one step for rows that were all predicted at the current threshold."""
        if not scores:
            return
        threshold = self.threshold
        missed = sum(score > threshold for score in scores) / len(scores)
        self.level += self.step * (self.alpha - missed)
        for score in scores:
            del self._sorted[bisect.bisect_left(self._sorted, self.window.popleft())]
            bisect.insort(self._sorted, score)
            self.window.append(score)
