"""A monotone map between the target and a roughly standard normal variable."""

import numpy as np
import torch
from torch import Tensor, nn

REACH = 6.0  # the table spans z in [-REACH, REACH]
_STEPS = 1536
_STEP = 2 * REACH / _STEPS
_BANDWIDTH = 0.6  # in z


def centre_and_spread(y: Tensor) -> tuple[float, float]:
    """The median of y (n,) and a positive spread that outliers do not move."""
    centre = y.median()
    distance = (y - centre).abs()
    distance = distance[distance > 0]
    return float(centre), 1.5 * float(distance.median()) if len(distance) else 1.0


class Warp(nn.Module):
    """The target y as a non-decreasing, piecewise linear function of z.

    It follows the labels' smoothed normal scores, which tames skew and heavy tails.
    It is flat at each point mass: a whole stretch of z maps to exactly the
    repeated value, so a continuous distribution of z gives that value a probability.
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
        z = np.linspace(-REACH, REACH, _STEPS + 1)
        self._store(centre + spread * np.sinh(z), 0.0)

    def adapt(self, y: Tensor) -> None:
        """Take the shape, the point masses and the rounding from labels (n,)."""
        values, counts = np.unique(y.detach().cpu().double().numpy(), return_counts=True)
        if len(values) == 1:
            self._store(np.full(_STEPS + 1, values[0]), 0.0)
            return
        self._store(_table(values, counts), float(np.median(np.diff(values))))

    def _store(self, table: np.ndarray, resolution: float) -> None:
        self.table_bits.view(torch.float64).copy_(torch.from_numpy(table))
        self.resolution_bits.view(torch.float64).fill_(resolution)

    def forward(self, z: Tensor) -> Tensor:
        """Map z (*) to float64 targets (*)."""
        table = self.table_bits.view(torch.float64)
        position = ((z + REACH) / _STEP).clamp(0, _STEPS)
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
        return (start * _STEP - REACH).float(), (width * _STEP).float()


def _point_masses(counts: np.ndarray) -> np.ndarray:
    """Mark the values that are common outright, or far more so than their neighbours."""
    share = counts / counts.sum()
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3, "reflect"), 7)
    heaped = (share >= 0.01) & (counts >= 4 * np.median(around, axis=1))
    return (counts >= 5) & (heaped | (share >= 0.05))


def _table(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The target at every step of z, from two or more distinct labels and their counts."""

    def step_at(rank: np.ndarray) -> np.ndarray:
        z = torch.special.ndtri(torch.from_numpy(rank / n)).numpy()
        return (z.clip(-REACH, REACH) + REACH) / _STEP

    n, above, atom = counts.sum(), counts.cumsum(), _point_masses(counts)
    starts = np.ceil(step_at((above - counts)[atom])).astype(int)
    ends = np.floor(step_at(above[atom]) - 1e-9).astype(int) + (above[atom] == n)
    steps = np.concatenate([starts, ends, step_at((above - counts / 2)[~atom])])
    labels = np.concatenate([values[atom], values[atom], values[~atom]])
    order = steps.argsort()
    table = np.interp(np.arange(_STEPS + 1), steps[order], labels[order])

    # The most extreme labels may be outliers, so the ends go on in a straight line instead.
    first = round(step_at(np.array([min(4.0, n / 4)]))[0])
    last = _STEPS - first
    centre, spread = centre_and_spread(torch.from_numpy(np.repeat(values, counts)))
    for a, b in zip([first, *ends], [*starts, last], strict=True):
        if b - a > 1:
            # On a logarithmic scale, so that a far tail does not leak into the bulk.
            smooth = np.sinh(_smooth(np.arcsinh((table[a : b + 1] - centre) / spread)))
            table[a + 1 : b] = (centre + spread * smooth[1:-1]).clip(table[a], table[b])
    run = min(round(_BANDWIDTH / _STEP), last - first)
    rise = np.arange(1, first + 1) / run
    if not atom[0]:
        table[:first] = table[first] - (table[first + run] - table[first]) * rise[::-1]
    if not atom[-1]:
        table[last + 1 :] = table[last] + (table[last] - table[last - run]) * rise
    return np.maximum.accumulate(table)


def _smooth(curve: np.ndarray) -> np.ndarray:
    """Blur an increasing curve; it stays increasing and keeps its two ends."""
    radius = round(3 * _BANDWIDTH / _STEP)
    kernel = np.exp(-0.5 * np.linspace(-3, 3, 2 * radius + 1) ** 2)
    padded = np.pad(curve, radius, "reflect", reflect_type="odd")
    return np.convolve(padded, kernel / kernel.sum(), "valid")
