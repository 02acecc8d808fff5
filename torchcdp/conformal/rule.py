"""From a network's quantiles to scores and sets, under a model's settings."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchcdp.conformal.ranks import conformal_rank
from torchcdp.dp.chain import Chain
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.optimal import volumes_by_k
from torchcdp.sets import IntervalSet

_LARGEST_AUTO_K = 8
_AUTO_K_TOLERANCE = 0.02


@dataclass(frozen=True)
class SetRule:
    """The one chain that both calibration and prediction use: anchored at 1 - alpha."""

    k: int
    alpha: float
    objective: str
    backend: str
    layout: GridLevels

    def score(self, grid: Tensor, y: Tensor) -> Tensor:
        edges = self.layout.edges(grid)
        return self._chain(edges).score(edges, y)

    def sets(self, grid: Tensor, thresholds: Sequence[float] | Tensor) -> IntervalSet:
        edges = self.layout.edges(grid)
        return self._chain(edges).sets(edges, thresholds)

    def mean_volume(self, grid: Tensor, y: Tensor) -> float:
        """The mean volume of the sets that cover 1 - alpha of these very rows."""
        rank = min(conformal_rank(len(y), self.alpha), len(y))
        threshold = self.score(grid, y).kthvalue(rank).values.item()
        return self.sets(grid, [threshold]).volume.mean().item()

    def _chain(self, edges: Tensor) -> Chain:
        anchor = self.layout.anchor(edges.shape[1], self.alpha)
        return Chain(self.k, anchor, self.objective, self.backend)


def choose_k(grid: Tensor, alpha: float, layout: GridLevels, backend: str) -> int:
    """The smallest k whose mean volume on these grids is close to that of the largest."""
    edges = layout.edges(grid)
    anchor = layout.anchor(edges.shape[1], alpha)
    volumes = volumes_by_k(edges, anchor, _LARGEST_AUTO_K, backend).mean(0)
    return int((volumes > volumes.min() * (1 + _AUTO_K_TOLERANCE)).sum()) + 1
