"""The baselines' rules that threshold the conditional density (Izbicki, Shimizu and Stern, 2022).

The density is the one that the quantile grid implies: constant in each cell, and infinite on a
point mass. Their sets may have any number of pieces.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.rules.baseline import BaselineRule, widen
from torchcdp.sets import IntervalSet


def cell_densities(grid: Tensor, levels: Tensor) -> Tensor:
    # The cap stands in for infinity, which is kept for "too few calibration rows".
    return (levels.diff() / grid.diff().abs()).clamp(max=1e300)


def _least_score(cell_scores: Tensor, grid: Tensor, y: Tensor, ceiling: float) -> Tensor:
    """The lowest score among the cells that hold y; past the grid, `ceiling` plus the distance."""
    distance = torch.maximum(grid[:, :1] - y, y - grid[:, -1:]).clamp(min=0)
    holds = (grid[:, :-1] <= y) & (y <= grid[:, 1:])
    return torch.where(holds, cell_scores, ceiling + distance).amin(1, keepdim=True)


def _join(lower: Tensor, upper: Tensor, used: Tensor, grid: Tensor, beyond: Tensor) -> IntervalSet:
    """Merge the used pieces (B, L), or where `beyond` >= 0 take the whole grid widened by that."""
    start, end = widen(grid[:, :1], grid[:, -1:], beyond)
    lower = torch.where(beyond >= 0, start, lower.where(used, torch.nan))
    sets = IntervalSet.union(lower, torch.where(beyond >= 0, end, upper))
    slots = int(pad(sets.count, (0, 1), value=1).max())
    return IntervalSet(sets.lower[:, :slots].clone(), sets.upper[:, :slots].clone())


class DensityMass(BaselineRule):
    """HPD-split: the threshold is the mass of a highest-density region."""

    def _order(self, grid: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The mass that enters before each cell, and whether the cell fills from its left end."""
        order = cell_densities(grid, levels).argsort(dim=1, descending=True, stable=True)
        mass = levels.diff()[order]
        before = torch.empty_like(mass).scatter_(1, order, mass.cumsum(1) - mass)
        padded = pad(before, (1, 1), value=math.inf)
        return before, padded[:, :-2] <= padded[:, 2:]

    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        before, from_left = self._order(grid, levels)
        depth = torch.where(from_left, y - grid[:, :-1], grid[:, 1:] - y)
        part = torch.where(grid.diff() > 0, depth / grid.diff(), 0)
        return _least_score(before + part * levels.diff(), grid, y, 1.0)

    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        before, from_left = self._order(grid, levels)
        # Without the slack, rounding could drop a value that scored exactly the threshold.
        threshold = threshold * (1 + 1e-14)
        part = ((threshold - before) / levels.diff()).clamp(0, 1)
        left, right = grid[:, :-1], grid[:, 1:]
        lower = torch.where(from_left, left, right.lerp(left, part))
        upper = torch.where(from_left, left.lerp(right, part), right)
        return _join(lower, upper, before <= threshold, grid, threshold - 1)


class DensityCut(BaselineRule):
    """CD-split: the threshold is minus the least density inside a set."""

    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        return _least_score(-cell_densities(grid, levels), grid, y, 0.0)

    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        dense = -cell_densities(grid, levels) <= threshold
        return _join(grid[:, :-1], grid[:, 1:], dense, grid, threshold)
