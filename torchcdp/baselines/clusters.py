"""CD-split, which calibrates within clusters of rows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcdp.baselines.base import Baseline, QuantileModel
from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.inputs.types import Inputs
from torchcdp.rules.baseline import BaselineRule
from torchcdp.rules.densities import DensityCut, cell_densities


class CDSplit(Baseline):
    """CD-split: one density cut-off for each cluster of rows with a similar density profile.

    A row's profile is the mass on which its density exceeds t, as a function of t. The clusters,
    about one to 100 calibration rows, come from k-means on the profiles.

    Args:
        model, alpha, joint: As for `CQR`.
        reference: Features that are not calibration rows, such as the training features, on
            which to find the clusters. Without them a random fifth of the calibration rows finds
            the clusters and sets no cut-off, which keeps coverage exact.
        seed: Decides that fifth and the first centres.
    """

    _rule_kind = DensityCut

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
        if self.pooled:
            raise ValueError("CDSplit clusters each output's rows, so its model cannot be pooled")
        self._reference, self._seed = reference, seed

    def _calibrate(self, rule: BaselineRule, grid: Tensor, scores: Tensor) -> None:
        given = None if self._reference is None else self._grids(self._reference, None).to(grid)
        self._clusters = []
        for output, seen in enumerate(~scores.isnan().T):
            reference = None if given is None else given[:, output]
            own = grid[seen, output], scores[seen, output]
            self._clusters.append(_Clusters(rule, *own, reference, self._seed))

    def _thresholds(self, grid: Tensor) -> Tensor:
        each = [own.cuts.to(grid)[own.of(grid[:, i])] for i, own in enumerate(self._clusters)]
        return torch.stack(each, 1)[..., None]


class _Clusters:
    """One output's clusters, and the threshold of each."""

    def __init__(
        self, rule: BaselineRule, grid: Tensor, scores: Tensor, reference: Tensor | None, seed: int
    ) -> None:
        generator, levels = torch.Generator().manual_seed(seed), rule.levels.to(grid)
        rows_a_cluster = max(100, math.ceil(10 / rule.alpha))
        if reference is None:
            spare = len(grid) // 5 if len(grid) >= 2.5 * rows_a_cluster else 0
            rows = torch.randperm(len(grid), generator=generator, device="cpu").to(grid.device)
            reference, grid, scores = grid[rows[:spare]], grid[rows[spare:]], scores[rows[spare:]]

        clusters = min(len(grid) // rows_a_cluster, len(reference) // 20, 100)
        self._levels, self._heights, self._centres = levels, grid.new_empty(0), grid.new_empty(1, 0)
        if clusters > 1:
            pooled = cell_densities(reference, levels).flatten().sort().values
            self._heights = pooled[(2 * torch.arange(32, device="cpu") + 1) * len(pooled) // 64]
            self._centres = _k_means(self._profile(reference), clusters, generator)
        cluster = self.of(grid)
        members = (scores[cluster == index] for index in range(len(self._centres)))
        self.cuts = torch.stack([conformal_threshold(part, rule.alpha) for part in members])

    def of(self, grid: Tensor) -> Tensor:
        return _nearest(self._profile(grid), self._centres.to(grid))

    def _profile(self, grid: Tensor) -> Tensor:
        levels = self._levels.to(grid)
        density, order = cell_densities(grid, levels).sort()
        heights = self._heights.to(grid).expand(len(grid), -1).contiguous()
        below = pad(levels.diff()[order].cumsum(1), (1, 0))
        return 1 - below.gather(1, torch.searchsorted(density, heights))


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    return torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)


def _k_means(points: Tensor, clusters: int, generator: torch.Generator) -> Tensor:
    """Up to `clusters` centres, from Lloyd's iteration started at random points.

    A cluster under half the mean size is dissolved, since it might get too few calibration rows
    for a finite cut-off.
    """
    centres = points[
        torch.randperm(len(points), generator=generator, device="cpu")[:clusters]
    ].unique(dim=0)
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
