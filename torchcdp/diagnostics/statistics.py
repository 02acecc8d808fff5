"""The count, range, mean and variance of each column, added up over batches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_FIELDS = ("filled", "low", "high", "mean", "variance")


@dataclass(frozen=True)
class ColumnStats:
    """Statistics of the finite cells, each float64 (d,)."""

    rows: int
    filled: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "ColumnStats":
        """Summarize the rows (n, d)."""
        # NumPy reduces along a contiguous axis several times faster.
        columns = np.array(x.T, np.float64, order="C")
        gaps = ~np.isfinite(columns)
        filled = len(x) - gaps.sum(1, dtype=np.float64)
        columns[gaps] = np.nan
        low, high = (
            np.fmin.reduce(columns, 1, initial=np.inf),
            np.fmax.reduce(columns, 1, initial=-np.inf),
        )
        columns[gaps] = 0
        mean = columns.sum(1) / filled.clip(1)
        columns -= mean[:, None]
        columns[gaps] = 0
        variance = np.einsum("ij,ij->i", columns, columns) / filled.clip(1)
        return cls(len(x), filled, low, high, mean, variance)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "ColumnStats":
        filled, low, high, mean, variance = np.array([saved[name] for name in _FIELDS], np.float64)
        low, high = np.where(filled > 0, low, np.inf), np.where(filled > 0, high, -np.inf)
        return cls(int(saved["rows"]), filled, low, high, mean, variance)

    def to_json(self) -> dict[str, Any]:
        # JSON has no infinity, which is the range of an empty column.
        statistics = {name: np.nan_to_num(getattr(self, name)).tolist() for name in _FIELDS}
        return {"rows": self.rows, **statistics}

    @property
    def width(self) -> int:
        return len(self.filled)

    @np.errstate(all="ignore")  # Huge cells may overflow the variance.
    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        filled = self.filled + other.filled
        share, step = other.filled / filled.clip(1), other.mean - self.mean
        variance = (1 - share) * (self.variance + share * step**2) + share * other.variance
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        mean = self.mean + share * step
        return ColumnStats(self.rows + other.rows, filled, low, high, mean, variance)
