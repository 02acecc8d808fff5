"""The default network's fixed inputs: a bounded expansion of a row, and linear maps of that."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.nn.constants import Constant, upgrade_buffer

_LINE_LIMIT = 4.0  # standard deviations
_STEP_HEIGHT = 0.7


class Features(nn.Module):
    """Expand rows (*, d) into bounded, centred inputs (*, width).

    A number gives ramps: one across its whole range, and a short one between each
    pair of neighbouring quantiles, with which a layer can draw any curve. Beyond
    the training range all are flat. A category gives a flag, and so does a
    missing cell (NaN), whose ramps take their mean.
    """

    def __init__(self, ramps: int, flags: int) -> None:
        super().__init__()
        self.ramps, self.flags, self.width = ramps, flags, ramps + flags
        # Each input's column, start (or category, or -1 for missing), end, slope and mean.
        self.constants = Constant(torch.zeros(5, self.width, device="cpu"))

    @classmethod
    def from_data(
        cls, x: Tensor, categories: Sequence[int], bins: int, margins: Sequence[float] | None = None
    ) -> "Features":
        """Place the ramps for rows (n, d). `categories` is 0 for each column of numbers.

        A column's margin lengthens its long ramp at both ends, by that share of its length.
        """
        ramps, flags = [], []
        for j, count in enumerate(categories):
            column = x[:, j].double().cpu().numpy()
            known = column[~np.isnan(column)]
            if count:
                shares = np.bincount(known.astype(int), minlength=count) / len(column)
                flags += [(j, code, 0, 0, share) for code, share in enumerate(shares)]
            elif len(known):
                for i, (start, end, slope) in enumerate(_ramps(known, bins)):
                    beyond = margins[j] * (end - start) if margins and i == 0 else 0
                    start, end = start - beyond, end + beyond
                    mean = ((known.clip(start, end) - start) * slope).mean()
                    ramps.append((j, start, end, slope, mean))
            if 0 < len(known) < len(column):
                flags.append((j, -1, 0, 0, 1 - len(known) / len(column)))
        if not ramps and not flags:
            ramps.append((0, 0, 0, 0, 0))  # nothing varies, but layers need an input
        features = cls(len(ramps), len(flags))
        features.constants.set(torch.tensor(ramps + flags, dtype=torch.float64, device="cpu").T)
        return features

    @property
    def columns(self) -> Tensor:
        """The column that each input comes from, (width,)."""
        return self.constants.value[0].long()

    @property
    def means(self) -> Tensor:
        """What centring takes off each input, (width,)."""
        return self.constants.value[4]

    @property
    def short(self) -> Tensor:
        """Whether each input is a short ramp, (width,)."""
        short = torch.zeros_like(self.columns, dtype=torch.bool)
        short[1 : max(self.ramps, 1)] = self.columns[: self.ramps].diff() == 0
        return short

    def line_of(self, column: int) -> tuple[int, float]:
        """Which input is a column's long ramp, and its slope."""
        line = int((self.columns == column).nonzero()[0])
        return line, float(self.constants.value[3, line])

    def forward(self, x: Tensor) -> Tensor:
        """The float32 inputs, on the device of the constants."""
        column, start, end, slope, mean = self.constants.value.unbind()
        cells = x.to(column.device).double().gather(-1, column.long().expand(*x.shape[:-1], -1))
        n = self.ramps
        ramps = cells[..., :n].clamp_min(start[:n]).clamp_max_(end[:n])
        ramps = ramps.sub_(start[:n]).mul_(slope[:n])
        ramps = ramps.sub_(mean[:n]).float().nan_to_num_()
        if not self.flags:
            return ramps
        cells = cells[..., n:]
        flags = torch.where(start[n:] < 0, cells.isnan(), cells == start[n:])
        return torch.cat([ramps, flags.float() - mean[n:].float()], -1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}constant_bits" in state:  # The first release's entries.
            column, bits = (state.pop(prefix + name).cpu() for name in ("source", "constant_bits"))
            state[f"{prefix}group"] = torch.cat([column[None], bits.view(torch.float64)])
            upgrade_buffer(state, f"{prefix}group", f"{prefix}constants")
        super()._load_from_state_dict(state, prefix, *rest)


class Projection(nn.Module):
    """Map rows (*, d) to float64 (*, size): their expansion by `features`, times a matrix."""

    def __init__(self, ramps: int, flags: int, size: int) -> None:
        super().__init__()
        self.shape = [ramps, flags, size]
        self.features = Features(ramps, flags)
        self.coefficients = Constant(torch.zeros(ramps + flags, size, device="cpu"))

    @classmethod
    def of(cls, features: Features, coefficients: Tensor) -> Self:
        """The projection with `coefficients` (width, size)."""
        projection = cls(features.ramps, features.flags, coefficients.shape[1])
        projection.features = features
        projection.coefficients.set(coefficients)
        return projection

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x).double() @ self.coefficients.value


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
