"""How a network's quantiles, at any levels, become the equal-mass cells that the DP covers."""

import torch
from torch import Tensor

from torchcdp.dp.grids import quantiles_at, sorted_rows
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.types import Values

_RESAMPLED_EDGES = 129


class GridLevels:
    """The probability levels of a grid's columns; None stands for evenly spaced ones."""

    def __init__(self, levels: Values | None = None) -> None:
        self.levels = None if levels is None else _check_levels(levels)
        self._span = None if self.levels is None else float(self.levels[-1] - self.levels[0])
        self._places = None if self.levels is None else _equal_mass_places(self.levels)
        self.even = self._places is None  # Whether the cells have equal mass already.

    def edges(self, grid: Tensor) -> Tensor:
        """The edges of equal-mass cells; an evenly spaced grid is that already."""
        if self._places is None:
            return grid
        # A GPU need not wait for a check here: what is not finite sorts to an end, and is kept.
        waits = holds_data(grid) and not grid.is_cpu
        grid = grid.sort().values if waits else sorted_rows(grid, "quantiles")
        columns = torch.arange(grid.shape[1], dtype=torch.float64, device=grid.device)
        return quantiles_at(grid, columns, self._places)

    def anchor(self, edges: int, alpha: float) -> int:
        """The number of cells whose mass is nearest to 1 - alpha."""
        cells = edges - 1
        span = cells / edges if self._span is None else self._span
        return min(max(round((1 - alpha) * cells / span), 1), cells)


def _check_levels(given: Values) -> Tensor:
    levels = as_real(given, "levels").detach().to("cpu", torch.float64, copy=True)
    if levels.ndim != 1 or len(levels) < 2:
        raise ValueError(f"levels must list two or more numbers, got shape {tuple(levels.shape)}")
    if not (levels[0] >= 0 and levels[-1] <= 1 and (levels.diff() > 0).all()):
        raise ValueError(f"levels must rise strictly, within 0 to 1, got {brief(levels.tolist())}")
    return levels


def _equal_mass_places(levels: Tensor) -> Tensor | None:
    """Where to read a grid, in columns (1.5 is between two), for cells of equal mass.

    The places are linear in the normal quantile of the level. Were they linear in the level,
    whole stretches of cells would tie in width, and rounding would break sets into fragments.
    """
    steps = levels.diff()
    if steps.max() - steps.min() <= 1e-3 * steps.mean():
        return None
    edges = max(_RESAMPLED_EDGES, len(levels))
    even = torch.linspace(levels[0], levels[-1], edges, dtype=torch.float64, device="cpu")
    # Squeezed a little, since levels 0 and 1 have no normal quantile.
    known, wanted = (torch.special.ndtri(0.5 + 0.998 * (p - 0.5)) for p in (levels, even))
    return quantiles_at(torch.arange(len(levels), device="cpu")[None], known, wanted)[0]
