"""A conformal predictive system: calibrated quantiles and probabilities (Vovk et al., 2019).

A label's *place* says where it lies in its row's grid: 1 at the first quantile, 2 at the last,
linear from one quantile to the next, and on past both ends in units of the grid's range. A label
on a point mass has a whole stretch of places, and a calibration row draws one of them at random.
The places of exchangeable rows are exchangeable, so their ranks are valid for any network.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcdp.calibrators.base import Groups
from torchcdp.calibrators.rows import ScoredRows, by_output
from torchcdp.calibrators.ties import Ties

# Covers the rounding between a label and its place, so that a quantile never falls an ulp short.
_MARGIN = 1e-12


def values_at(grid: Tensor, place: Tensor) -> Tensor:
    """The labels `(*, m)` at places `(*, m)` in sorted grids `(*, n)`."""
    cells = grid.shape[-1] - 1
    inside = (place.clamp(1, 2) - 1) * cells
    cell = inside.long().clamp(max=cells - 1)
    low, high = grid.gather(-1, cell).double(), grid.gather(-1, cell + 1).double()
    spread = _positive(grid[..., -1:].double() - grid[..., :1].double())
    return low.lerp(high, inside - cell) + (place - place.clamp(1, 2)) * spread


def _positive(spread: Tensor) -> Tensor:
    """A grid that is a single point measures distances in the target's own unit."""
    return spread.where(spread > 0, 1.0)


class PredictiveSystem:
    """The places of the calibration labels, ranked from both sides."""

    def __init__(self, rows: ScoredRows, ties: Ties) -> None:
        if rows.places is None:
            raise RuntimeError(
                "calibrated=True needs more than this older file holds; call calibrate again"
            )
        self._places = by_output(rows.places)
        self._rising = rows._replace(scores=rows.places).calibrator(ties)
        self._falling = rows._replace(scores=-rows.places).calibrator(ties)

    def quantile_places(
        self, levels: Sequence[float], groups: Groups, weights: Tensor | None
    ) -> Tensor:
        """Places `(B or 1, outputs, levels)`: lower bounds below level 0.5, upper ones from it."""
        lower = [i for i, level in enumerate(levels) if level < 0.5]
        upper = [i for i, level in enumerate(levels) if level >= 0.5]
        parts = []
        if lower:
            misses = [levels[i] for i in lower]
            parts.append(-self._falling.thresholds(misses, groups, weights) - _MARGIN)
        if upper:
            misses = [round(1 - levels[i], 15) for i in upper]
            parts.append(self._rising.thresholds(misses, groups, weights) + _MARGIN)
        return torch.cat(parts, -1)[..., torch.tensor(lower + upper, device="cpu").argsort()]

    def draw(self, rows: int, outputs: slice, n: int, generator: torch.Generator | None) -> Tensor:
        """Places `(rows, outputs, n)`. The outputs of a draw come from one calibration row."""
        known = self._places[:, outputs]
        drawn = torch.randint(len(known), (rows, n), generator=generator, device="cpu")
        result = known[drawn]
        if result.isnan().any():  # A missing label takes another row's place; NaN sorts last.
            share = torch.rand(rows * n, 1, generator=generator, device="cpu")
            other = (share * (~known.isnan()).sum(0)).long()
            result = result.where(
                ~result.isnan(), known.sort(0).values.gather(0, other).view_as(result)
            )
        return result.transpose(1, 2)

    def probabilities(
        self, new: Tensor, ties: Tensor, groups: Groups, weights: Tensor | None
    ) -> Tensor:
        """The share of the calibration rows, and of the row itself, at or below places `new`."""
        return self._falling.p_values(-new, ties, groups, weights)
