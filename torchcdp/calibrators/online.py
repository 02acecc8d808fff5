"""The levels and thresholds of adaptive conformal inference (Gibbs and Candès, 2021)."""

import bisect
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdp.calibrators.base import Calibrator, Groups
from torchcdp.calibrators.ranks import conformal_rank

_MOST_DOUBLINGS = 1023  # 2 ** 1024 is no float.


@dataclass(frozen=True)
class AdaptiveSettings:
    """What all outputs share. `window` is the number of scores kept; see `OnlineCalibrator`."""

    alphas: list[float]
    step: float
    finite: bool
    window: int


class AdaptiveCalibrator(Calibrator):
    """Thresholds that move with each miss. It takes each output's first scores and levels."""

    def __init__(
        self, settings: AdaptiveSettings, scores: Iterable[list], levels: Iterable[list]
    ) -> None:
        self.settings = settings
        self.outputs = [_Output(settings, *own) for own in zip(scores, levels, strict=True)]

    def thresholds(
        self, alphas: Sequence[float], groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        assert alphas == self.settings.alphas, "each alpha has a level of its own"
        table = [[output.thresholds() for output in self.outputs]]
        return torch.tensor(table, dtype=torch.float64, device="cpu")

    def update(self, scores: Tensor) -> None:
        """Take one step on scores `(B, outputs)`."""
        for output, column in zip(self.outputs, scores.T.tolist(), strict=True):
            output.update(column)

    def replay(self, scores: Tensor) -> Tensor:
        """Take a step for each row, and return the thresholds `(B, outputs, alphas)` before it."""
        issued = []
        for row in scores.tolist():
            for output, score in zip(self.outputs, row, strict=True):
                issued.append(output.thresholds())
                output.update([score])
        table = torch.tensor(issued, dtype=torch.float64, device="cpu")
        return table.view(*scores.shape, len(self.settings.alphas))


class _Output:
    """One output's threshold for each alpha, at a level that moves with each miss.

    A *level* is the alpha at which the threshold is read off a sliding window of scores. Moving
    the level alone gives the guarantee; the window follows the scores out of their old range.
    """

    def __init__(
        self, settings: AdaptiveSettings, scores: Iterable[float], levels: Iterable[float]
    ) -> None:
        self.settings, self.levels = settings, list(levels)
        self.scores = deque(score for score in scores if not math.isnan(score))
        self._sorted = sorted(self.scores)

    def thresholds(self) -> list[float]:
        """One for each alpha, raised where need be so that a smaller alpha has the larger set."""
        alphas, result, floor = self.settings.alphas, list(map(self._at, self.levels)), -math.inf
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
            self.levels[which] += self.settings.step * (self.settings.alphas[which] - missed)
        for score in scores:
            if len(self.scores) == self.settings.window:
                del self._sorted[bisect.bisect_left(self._sorted, self.scores.popleft())]
            bisect.insort(self._sorted, score)
            self.scores.append(score)

    def _at(self, level: float) -> float:
        if level >= 1:
            return -math.inf
        scores, rank = self._sorted, conformal_rank(len(self._sorted), level)
        if rank <= len(scores) and scores[rank - 1] < math.inf:
            return scores[rank - 1]
        if not self.settings.finite:
            return math.inf
        # A label outside the bounds scores infinity, which no finite threshold covers.
        reachable = bisect.bisect_left(scores, math.inf)
        least_level = 1 - reachable / (len(scores) + 1)
        return _beyond(scores[:reachable], max(least_level - level, 0) / self.settings.step)


def _beyond(scores: Sequence[float], misses: float) -> float:
    """A threshold past the largest of sorted scores, twice as far for each further miss."""
    if not scores or misses > _MOST_DOUBLINGS:
        return math.inf
    unit = scores[-1] - scores[len(scores) // 2] or scores[-1] or 1.0
    return scores[-1] + unit * (2**misses - 1)
