"""The baselines' rules whose set is one interval."""

import torch
from torch import Tensor

from torchcdp.dp.grids import quantiles_at
from torchcdp.rules.baseline import BaselineRule, widen
from torchcdp.sets import IntervalSet


def _tail_slope(grid: Tensor) -> Tensor:
    """Past the grid the quantile function goes on linearly, so a poor model gets finite sets."""
    span = grid[:, -1:] - grid[:, :1]
    return torch.where(span > 0, span, 1.0)


def _quantile(grid: Tensor, levels: Tensor, level: Tensor) -> Tensor:
    """Each row's quantile function at any real `level`, of shape (m,) or (B, m)."""
    inner = level.clamp(levels[0], levels[-1])
    return quantiles_at(grid, levels, inner) + (level - inner) * _tail_slope(grid)


def _level(grid: Tensor, levels: Tensor, y: Tensor, *, highest: bool) -> Tensor:
    """The inverse of `_quantile`. On a point mass, the highest or the lowest level that gives y."""
    inner = y.clamp(grid[:, :1], grid[:, -1:])
    cell = torch.searchsorted(grid, inner, right=highest).clamp(1, len(levels) - 1) - 1
    left, right = grid.gather(1, cell), grid.gather(1, cell + 1)
    part = torch.where(right > left, (inner - left) / (right - left), float(highest))
    level = levels[cell].lerp(levels[cell + 1], part)
    level = torch.where(y > inner, levels[-1], torch.where(y < inner, levels[0], level))
    return level + (y - inner) / _tail_slope(grid)


class QuantileMargin(BaselineRule):
    """CQR: the quantiles at alpha / 2 and 1 - alpha / 2, moved by a margin in y."""

    def _ends(self, grid: Tensor, levels: Tensor) -> Tensor:
        return _quantile(grid, levels, grid.new_tensor([self.alpha / 2, 1 - self.alpha / 2]))

    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        ends = self._ends(grid, levels)
        return torch.maximum(ends[:, :1] - y, y - ends[:, -1:])

    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        ends = self._ends(grid, levels)
        return IntervalSet.union(*widen(ends[:, :1], ends[:, -1:], threshold))


class MedianMargin(QuantileMargin):
    """The median, plus or minus a margin."""

    def _ends(self, grid: Tensor, levels: Tensor) -> Tensor:
        return _quantile(grid, levels, grid.new_tensor([0.5]))


class LevelMargin(BaselineRule):
    """DCP-QR: the levels alpha / 2 and 1 - alpha / 2, moved by a margin in probability."""

    def _lower_level(self, grid: Tensor, levels: Tensor) -> Tensor:
        return grid.new_full((len(grid), 1), self.alpha / 2)

    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        low = self._lower_level(grid, levels)
        below = low - _level(grid, levels, y, highest=True)
        above = _level(grid, levels, y, highest=False) - (low + 1 - self.alpha)
        return torch.maximum(below, above)

    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        low = self._lower_level(grid, levels)
        # Without the slack, rounding could drop a point mass that scored exactly the threshold.
        margin = threshold + 1e-14 * (1 + threshold.abs())
        ends = _quantile(grid, levels, torch.cat([low - margin, low + 1 - self.alpha + margin], 1))
        return IntervalSet.union(ends[:, :1], ends[:, 1:])


class ShortestLevelMargin(LevelMargin):
    """DCP-QR*: the same, from the levels of each row's shortest interval."""

    def _lower_level(self, grid: Tensor, levels: Tensor) -> Tensor:
        mass = 1 - self.alpha
        first, last = float(levels[0]), float(levels[-1]) - mass
        if last <= first:
            return super()._lower_level(grid, levels)
        # The length is piecewise linear in the lower level, so it is least at one of the kinks.
        starts = torch.cat([levels, levels - mass]).clamp(first, last).unique()
        lengths = _quantile(grid, levels, starts + mass) - _quantile(grid, levels, starts)
        return starts[lengths.argmin(1, keepdim=True)]
