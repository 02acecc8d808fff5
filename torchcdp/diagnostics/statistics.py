"""The count, range, mean and variance of each column, added up over batches."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_FIELDS = ("filled", "low", "high", "mean", "variance")


@dataclass(frozen=True)
class ColumnStats:
    """Statistics of the finite cells, each (d,). They stay on the rows' device until `cpu`."""

    rows: int
    filled: Tensor
    low: Tensor
    high: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "ColumnStats":
        """Summarize the rows (n, d)."""
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        gaps = ~x.isfinite()
        filled = len(x) - gaps.sum(0)
        mean = x.masked_fill(gaps, 0).sum(0) / filled.clamp(min=1)
        variance = (x - mean).masked_fill_(gaps, 0).square_().sum(0) / filled.clamp(min=1)
        low, high = x.masked_fill(gaps, math.inf).amin(0), x.masked_fill(gaps, -math.inf).amax(0)
        return cls(len(x), filled, low, high, mean, variance)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "ColumnStats":
        filled, low, high, mean, variance = torch.tensor(
            [saved[name] for name in _FIELDS], dtype=torch.float64
        )
        low, high = low.where(filled > 0, math.inf), high.where(filled > 0, -math.inf)
        return cls(int(saved["rows"]), filled, low, high, mean, variance)

    def to_json(self) -> dict[str, Any]:
        # JSON has no infinity, which is the range of an empty column.
        statistics = {name: getattr(self, name).nan_to_num().tolist() for name in _FIELDS}
        return {"rows": self.rows, **statistics}

    @property
    def width(self) -> int:
        return len(self.filled)

    def cpu(self) -> "ColumnStats":
        """The same on the CPU, in float64."""
        return ColumnStats(self.rows, *(getattr(self, name).cpu().double() for name in _FIELDS))

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        filled = self.filled + other.filled
        share, step = other.filled / filled.clamp(min=1), other.mean - self.mean
        variance = (1 - share) * (self.variance + share * step**2) + share * other.variance
        low, high = self.low.minimum(other.low), self.high.maximum(other.high)
        mean = self.mean + share * step
        return ColumnStats(self.rows + other.rows, filled, low, high, mean, variance)
