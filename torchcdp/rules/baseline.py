"""What the baselines' rules share: each reads a label's sorted float64 grid as a row of its own."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdp.dp import BackendName
from torchcdp.rules.base import Rule, Thresholds, for_each_label
from torchcdp.sets import IntervalSet


@dataclass
class BaselineRule(Rule):
    """For quantiles at `levels` `(n,)`, and for one alpha."""

    alpha: float
    levels: Tensor

    def score(self, grid: Tensor, y: Tensor, backend: BackendName = "auto") -> Tensor:
        scores = self._score(
            grid.flatten(0, 1), self.levels.to(grid), y.nan_to_num().reshape(-1, 1)
        )
        return scores.view(y.shape).where(~y.isnan(), y)

    def sets(
        self, grid: Tensor, thresholds: Thresholds, backend: BackendName = "auto"
    ) -> IntervalSet:
        each = for_each_label(thresholds, grid).flatten(0, 1)
        sets = self._sets(grid.flatten(0, 1), self.levels.to(grid), each)
        shape = *grid.shape[:2], 1, sets.lower.shape[-1]
        return IntervalSet(sets.lower.view(shape), sets.upper.view(shape))

    @abstractmethod
    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        """The nonconformity (B, 1) of y (B, 1), given quantiles (B, n) at levels (n,)."""

    @abstractmethod
    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        """For each row, every y that scores at most its threshold (B, 1)."""


def widen(lower: Tensor, upper: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """Move both ends out by `margin`, rounding so that a y which scored `margin` stays inside."""
    slack = margin.abs().nan_to_num(posinf=0) * 2 * torch.finfo(margin.dtype).eps
    return lower - (margin + slack), upper + (margin + slack)
