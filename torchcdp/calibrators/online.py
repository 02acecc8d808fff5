"""The levels and thresholds of adaptive conformal inference (Gibbs and Candès, 2021)."""

import bisect
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchcdp.calibrators.ranks import conformal_rank

_MOST_DOUBLINGS = 1023  # 2 ** 1024 is no float.


@dataclass(frozen=True)
class AdaptiveRule:
    """What all outputs share. `window` is the number of scores kept; see `OnlineCalibrator`."""

    alphas: list[float]
    step: float
    finite: bool
    window: int


class AdaptiveThresholds:
    """One output's threshold for each alpha, at a level that moves with each miss.

    A *level* is the alpha at which the threshold is read off a sliding window of scores. Moving
    the level alone gives the guarantee; the window follows the scores out of their old range.
    """

    def __init__(
        self, rule: AdaptiveRule, scores: Iterable[float], levels: Iterable[float]
    ) -> None:
        self.rule, self.levels = rule, list(levels)
        self.scores = deque(score for score in scores if not math.isnan(score))
        self._sorted = sorted(self.scores)

    def thresholds(self) -> list[float]:
        """One for each alpha, raised where need be so that a smaller alpha has the larger set."""
        alphas, result, floor = self.rule.alphas, list(map(self._at, self.levels)), -math.inf
        for which in sorted(range(len(alphas)), key=alphas.__getitem__, reverse=True):
            floor = result[which] = max(floor, result[which])
        return result

    def update(self, scores: Iterable[float]) -> None:
        """Take one step for rows that were all predicted at the current thresholds."""
        scores = [score for score in scores if not math.isnan(score)]
        if not scores:
            return
        for which, threshold in enumerate(self.thresholds()):
            missed = sum(score > threshold for score in scores) / len(scores)
            self.levels[which] += self.rule.step * (self.rule.alphas[which] - missed)
        for score in scores:
            if len(self.scores) == self.rule.window:
                del self._sorted[bisect.bisect_left(self._sorted, self.scores.popleft())]
            bisect.insort(self._sorted, score)
            self.scores.append(score)

    def _at(self, level: float) -> float:
        if level >= 1:
            return -math.inf
        scores, rank = self._sorted, conformal_rank(len(self._sorted), level)
        if rank <= len(scores) and scores[rank - 1] < math.inf:
            return scores[rank - 1]
        if not self.rule.finite:
            return math.inf
        # A label outside the bounds scores infinity, which no finite threshold covers.
        reachable = bisect.bisect_left(scores, math.inf)
        least_level = 1 - reachable / (len(scores) + 1)
        return _beyond(scores[:reachable], max(least_level - level, 0) / self.rule.step)


def _beyond(scores: Sequence[float], misses: float) -> float:
    """A threshold past the largest of sorted scores, twice as far for each further miss."""
    if not scores or misses > _MOST_DOUBLINGS:
        return math.inf
    unit = scores[-1] - scores[len(scores) // 2] or scores[-1] or 1.0
    return scores[-1] + unit * (2**misses - 1)
