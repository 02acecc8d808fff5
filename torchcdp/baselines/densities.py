"""Baselines that threshold the conditional density (Izbicki, Shimizu and Stern, 2022).

The density is the one that the quantile grid implies: constant in each cell, and infinite on a
point mass. Their sets may have any number of pieces.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcdp.baselines.base import Baseline, QuantileModel, widen
from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.inputs.types import Inputs
from torchcdp.sets import IntervalSet


def _density(grid: Tensor, levels: Tensor) -> Tensor:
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


class HPDSplit(Baseline):
    """HPD-split: each row's highest-density region, of one calibrated mass for all rows.

    Args:
        model, alpha, joint: As for `Baseline`.
    """

    def _order(self, grid: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The mass that enters before each cell, and whether the cell fills from its left end."""
        order = _density(grid, levels).argsort(dim=1, descending=True, stable=True)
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


class CDSplit(Baseline):
    """CD-split: one density cut-off for each cluster of rows with a similar density profile.

    A row's profile is the mass on which its density exceeds t, as a function of t. The clusters,
    about one to 100 calibration rows, come from k-means on the profiles.

    Args:
        model, alpha, joint: As for `Baseline`.
        reference: Features that are not calibration rows, such as the training features, on
            which to find the clusters. Without them a random fifth of the calibration rows finds
            the clusters and sets no cut-off, which keeps coverage exact.
        seed: Decides that fifth and the first centres.
    """

    def __init__(
        self,
        model: QuantileModel,
        alpha: float | None = None,
        *,
        joint: bool | None = None,
        reference: Inputs | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model, alpha, joint=joint)
        self._reference, self._seed = reference, seed
        self._heights, self._centres = torch.empty(0), torch.empty(1, 0)
        self._reference_grids: Tensor | None = None

    def _calibrate_outputs(self, grid: Tensor, levels: Tensor, y: Tensor) -> list:
        if self._reference is not None:
            self._reference_grids, _ = self._by_output(self.model.quantiles(self._reference))
        return super()._calibrate_outputs(grid, levels, y)

    def _calibrate(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(self._seed)
        rows_a_cluster = max(100, math.ceil(10 / self.alpha))
        if self._reference_grids is not None:
            reference = self._reference_grids[:, self._output].to(grid.device)
        else:
            spare = len(y) // 5 if len(y) >= 2.5 * rows_a_cluster else 0
            rows = torch.randperm(len(y), generator=generator).to(grid.device)
            reference, grid, y = grid[rows[:spare]], grid[rows[spare:]], y[rows[spare:]]

        clusters = min(len(y) // rows_a_cluster, len(reference) // 20, 100)
        self._heights, self._centres = grid.new_empty(0), grid.new_empty(1, 0)
        if clusters > 1:
            pooled = _density(reference, levels).flatten().sort().values
            self._heights = pooled[(2 * torch.arange(32) + 1) * len(pooled) // 64]
            self._centres = _k_means(self._profile(reference, levels), clusters, generator)
        cluster, scores = self._cluster(grid, levels), self._score(grid, levels, y)[:, 0]
        members = (scores[cluster == index] for index in range(len(self._centres)))
        return torch.stack([conformal_threshold(part, self.alpha) for part in members])

    def _profile(self, grid: Tensor, levels: Tensor) -> Tensor:
        density, order = _density(grid, levels).sort()
        heights = self._heights.to(grid).expand(len(grid), -1).contiguous()
        below = pad(levels.diff()[order].cumsum(1), (1, 0))
        return 1 - below.gather(1, torch.searchsorted(density, heights))

    def _cluster(self, grid: Tensor, levels: Tensor) -> Tensor:
        return _nearest(self._profile(grid, levels), self._centres.to(grid))

    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        return _least_score(-_density(grid, levels), grid, y, 0.0)

    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        cut = threshold[self._cluster(grid, levels), None]
        return _join(grid[:, :-1], grid[:, 1:], -_density(grid, levels) <= cut, grid, cut)


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    return torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)


def _k_means(points: Tensor, clusters: int, generator: torch.Generator) -> Tensor:
    """Up to `clusters` centres, from Lloyd's iteration started at random points.

    A cluster under half the mean size is dissolved, since it might get too few calibration rows
    for a finite cut-off.
    """
    centres = points[torch.randperm(len(points), generator=generator)[:clusters]].unique(dim=0)
    for step in range(20 + clusters):
        member = _nearest(points, centres)
        sizes = member.bincount(minlength=len(centres))
        small = int(sizes.min()) < len(points) / (2 * clusters)
        if step >= 20 and not small:
            break
        keep = sizes > 0
        if step >= 10 and small:
            keep[sizes.argmin()] = False
        totals = one_hot(member, len(centres)).T.to(points) @ points
        centres = totals[keep] / sizes[keep, None]
    return centres
