"""Putting several outputs on one scale, so that a row's largest score is fair to each.

A conditional score has no unit, unless the grid is a single point. A marginal score is a length.
Where scores have a unit, the output with the largest errors would set every other's width.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdp.dp import BackendName, Chain, Objective
from torchcdp.dp.levels import GridLevels
from torchcdp.rules.targets import Target
from torchcdp.sets import IntervalSet


def is_point(grid: Tensor) -> bool:
    """Whether some output's grids `(B, H, n)` all have no width, as a point prediction's do."""
    return bool((grid.amax(-1) == grid.amin(-1)).all(0).any())


def needs_units(objective: Objective, point: bool) -> bool:
    return point or objective == "marginal"


def output_units(grid: Tensor, y: Tensor, target: Target) -> list[float]:
    """Each output's mean error beside the largest, as a power of two, which divides exactly."""
    grid, y = target.unrolled(grid, y.to(grid.device), GridLevels())
    errors = (y - grid.median(-1).values).abs().nanmean(0).cpu()
    # On a lattice the chain counts in steps.
    errors = errors / target.steps()
    shares = (errors / errors.nan_to_num().max()).where(errors > 0, 1.0)
    return torch.exp2(shares.log2().round()).tolist()


@dataclass(frozen=True)
class ChainInUnits:
    """A chain that sees every length divided by `unit`."""

    chain: Chain
    unit: float

    @property
    def k(self) -> int:
        return self.chain.k

    @property
    def anchor(self) -> int:
        return self.chain.anchor

    @property
    def backend(self) -> BackendName:
        return self.chain.backend

    def score(self, grid: Tensor, y: Tensor) -> Tensor:
        return self.chain.score(grid / self.unit, y / self.unit)

    def sets(self, grid: Tensor, thresholds: Sequence[float] | Tensor) -> IntervalSet:
        sets = self.chain.sets(grid / self.unit, thresholds)
        return IntervalSet(sets.lower * self.unit, sets.upper * self.unit)
