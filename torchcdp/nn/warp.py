"""A monotone map between the target and a roughly standard normal variable."""

import numpy as np
import torch
from torch import Tensor, nn

__all__ = ["Warp", "centre_and_spread"]

_REACH = 6.0  # the table spans z in [-_REACH, _REACH]
_STEPS = 1536
_STEP = 2 * _REACH / _STEPS
_KNOT_SPACING = 0.6


def centre_and_spread(y: Tensor) -> tuple[float, float]:
    """The median of y (n,) and a positive spread that outliers do not move."""
    centre = y.median()
    distance = (y - centre).abs()
    distance = distance[distance > 0]
    return float(centre), 1.5 * float(distance.median()) if len(distance) else 1.0


class Warp(nn.Module):
    """The target y as a non-decreasing, piecewise linear function of z.

    It follows the labels' normal scores, which tames skew and heavy tails. It is
    flat at each point mass: a whole stretch of z maps to exactly the repeated
    value, so a continuous distribution of z gives that value a probability.
    """

    table_bits: Tensor
    resolution_bits: Tensor

    def __init__(self) -> None:
        super().__init__()
        # float64 kept as its bits, so that .half() and .float() leave it alone.
        self.register_buffer("table_bits", torch.zeros(_STEPS + 1, dtype=torch.int64))
        self.register_buffer("resolution_bits", torch.zeros(1, dtype=torch.int64))
        self.rescale(0.0, 1.0)

    def rescale(self, centre: float, spread: float) -> None:
        """Use a generic shape: linear near `centre`, logarithmic far from it."""
        z = np.linspace(-_REACH, _REACH, _STEPS + 1)
        self._store(centre + spread * np.sinh(z), 0.0)

    def adapt(self, y: Tensor) -> None:
        """Take the shape, the point masses and the rounding from labels (n,)."""
        values, counts = np.unique(y.detach().cpu().double().numpy(), return_counts=True)
        if len(values) == 1:
            self._store(np.full(_STEPS + 1, values[0]), 0.0)
            return
        knot_z, knot_y = _knots(values, counts)
        z = np.linspace(-_REACH, _REACH, _STEPS + 1)
        table = np.maximum.accumulate(np.interp(z, knot_z, knot_y))
        self._store(table, float(np.median(np.diff(values))))

    def _store(self, table: np.ndarray, resolution: float) -> None:
        self.table_bits.view(torch.float64).copy_(torch.from_numpy(table))
        self.resolution_bits.view(torch.float64).fill_(resolution)

    def forward(self, z: Tensor) -> Tensor:
        """Map z (*) to float64 targets (*)."""
        table = self.table_bits.view(torch.float64)
        position = ((z + _REACH) / _STEP).clamp(0, _STEPS)
        # A NaN must come out as NaN, not as a wild index.
        cell = position.detach().nan_to_num().long().clamp_max(_STEPS - 1)
        flat = cell.flatten()
        low = table.index_select(0, flat).view_as(cell)
        rise = table.diff().index_select(0, flat).view_as(cell)
        return torch.addcmul(low, rise, (position - cell).double())

    def interval(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The start and width (*) of the stretch of z that each label (*) stands for.

        That is the flat stretch for a point mass, and otherwise one rounding step,
        which keeps a likelihood from collapsing onto ties.
        """
        table = self.table_bits.view(torch.float64)
        y = y.double().contiguous()
        first = torch.searchsorted(table, y)
        last = torch.searchsorted(table, y, right=True) - 1
        half = self.resolution_bits.view(torch.float64) / 2
        cell = (first - 1).clamp(0, _STEPS - 1)
        rise = (table[cell + 1] - table[cell]).clamp_min(1e-300)
        middle = cell + ((y - table[cell]) / rise).clamp(0, 1)
        radius = (half / rise).clamp(0.05, 0.15 / _STEP)
        atom = last > first
        start = torch.where(atom, first, middle - radius)
        width = torch.where(atom, last - first, 2 * radius)
        return (start * _STEP - _REACH).float(), (width * _STEP).float()


def _point_masses(counts: np.ndarray) -> np.ndarray:
    """Mark the values that are common outright, or far more so than their neighbours."""
    share = counts / counts.sum()
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3, "reflect"), 7)
    heaped = (share >= 0.01) & (counts >= 4 * np.median(around, axis=1))
    return (counts >= 5) & (heaped | (share >= 0.08))


def _knots(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knots (z, y) of the warp, from the distinct labels and their counts."""

    def score(rank: np.ndarray) -> np.ndarray:
        return torch.special.ndtri(torch.from_numpy(rank / n)).numpy().clip(-_REACH, _REACH)

    n, above = counts.sum(), counts.cumsum()
    start, middle, end = score(above - counts), score(above - counts / 2), score(above)
    atom = _point_masses(counts)
    exact_z = np.concatenate([start[atom], middle[~atom], end[atom]])
    exact_y = np.concatenate([values[atom], values[~atom], values[atom]])
    order = np.lexsort((exact_z, exact_y))

    # Few knots, so that the warp is not noisy; none at the extremes, which may be outliers.
    limit = float(score(np.array([n - min(4.0, n / 4)]))[0])
    z = np.linspace(-limit, limit, max(2, round(2 * limit / _KNOT_SPACING) + 1))
    y = np.interp(z, exact_z[order], exact_y[order])
    z = np.concatenate([z, start[atom], end[atom]])
    y = np.concatenate([y, values[atom], values[atom]])
    order = np.lexsort((z, y))
    z, y = z[order], y[order]

    if z[0] > -_REACH:
        slope = (y[1] - y[0]) / max(z[1] - z[0], _STEP)
        z, y = np.r_[-_REACH, z], np.r_[y[0] - slope * (z[0] + _REACH), y]
    if z[-1] < _REACH:
        slope = (y[-1] - y[-2]) / max(z[-1] - z[-2], _STEP)
        z, y = np.r_[z, _REACH], np.r_[y, y[-1] + slope * (_REACH - z[-1])]
    return z, y
