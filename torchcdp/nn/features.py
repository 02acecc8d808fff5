"""A fixed, bounded expansion of tabular features."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

_LINE_LIMIT = 4.0  # standard deviations
_STEP_HEIGHT = 0.7


class Features(nn.Module):
    """Expand rows (*, d) into bounded, centred inputs (*, width).

    A number gives ramps: one across its whole range, and a short one between each
    pair of neighbouring quantiles, with which a layer can draw any curve. Beyond
    the training range all are flat. A category gives a flag, and so does a
    missing cell (NaN), whose ramps take their mean.
    """

    source: Tensor
    constant_bits: Tensor
    group: Tensor

    def __init__(self, ramps: int, flags: int) -> None:
        super().__init__()
        self.ramps, self.flags, self.width = ramps, flags, ramps + flags
        self.register_buffer("source", torch.zeros(self.width, dtype=torch.int64))
        # Inputs that are penalised together: a column's short ramps, or the rest of it.
        self.register_buffer("group", torch.zeros(self.width, dtype=torch.int64))
        # Start (or category), end, slope and mean. float64 kept as its bits, safe from .half().
        self.register_buffer("constant_bits", torch.zeros(4, self.width, dtype=torch.int64))

    @classmethod
    def from_data(cls, x: Tensor, categories: Sequence[int], bins: int) -> "Features":
        """Place the ramps for rows (n, d). `categories` is 0 for each column of numbers."""
        ramps, flags = [], []
        for j, count in enumerate(categories):
            column = x[:, j].double().cpu().numpy()
            known = column[~np.isnan(column)]
            if count:
                shares = np.bincount(known.astype(int), minlength=count) / len(column)
                flags += [(j, 2 * j, code, 0, 0, share) for code, share in enumerate(shares)]
            elif len(known):
                for i, (start, end, slope) in enumerate(_ramps(known, bins)):
                    mean = ((known.clip(start, end) - start) * slope).mean()
                    ramps.append((j, 2 * j + (i > 0), start, end, slope, mean))
            if 0 < len(known) < len(column):
                flags.append((j, 2 * j, -1, 0, 0, 1 - len(known) / len(column)))
        if not ramps and not flags:
            ramps.append((0, 0, 0, 0, 0, 0))  # nothing varies, but layers need an input
        table = torch.tensor(ramps + flags, dtype=torch.float64).T
        features = cls(len(ramps), len(flags))
        features.source.copy_(table[0])
        features.group.copy_(table[1])
        features.constant_bits.view(torch.float64).copy_(table[2:])
        return features

    def forward(self, x: Tensor) -> Tensor:
        start, end, slope, mean = self.constant_bits.view(torch.float64).unbind()
        cells, n = x.double().gather(-1, self.source.expand(*x.shape[:-1], -1)), self.ramps
        ramps = cells[..., :n].clamp(start[:n], end[:n]).sub_(start[:n]).mul_(slope[:n])
        ramps = ramps.sub_(mean[:n]).float().nan_to_num_()
        if not self.flags:
            return ramps
        cells = cells[..., n:]
        flags = torch.where(start[n:] < 0, cells.isnan(), cells == start[n:])
        return torch.cat([ramps, flags.float() - mean[n:].float()], -1)


def _ramps(values: np.ndarray, bins: int) -> list[tuple[float, float, float]]:
    """(start, end, slope) of the long ramp and then of the short ones."""
    least, most = values.min(), values.max()
    if least == most:
        return []
    spread = values.clip(*np.quantile(values, [0.01, 0.99], method="nearest")).std()
    if spread <= 1e-12 * abs(np.median(values)) or ((values == least) | (values == most)).all():
        # Standardising would blow up a column that is nearly always the same.
        return [(least, most, 1 / (most - least))]
    middle, reach = np.median(values), _LINE_LIMIT * spread
    line = (max(least, middle - reach), min(most, middle + reach), 1 / spread)
    edges = np.unique(np.quantile(values, np.linspace(0, 1, bins + 1), method="nearest"))
    steps = [(a, b, _STEP_HEIGHT / (b - a)) for a, b in pairwise(edges)]
    return [line, *steps] if len(steps) > 1 else [line]
