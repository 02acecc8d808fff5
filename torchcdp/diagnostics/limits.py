"""Which cells are anomalies (missing, or out of range), and how many are more than chance."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcdp.diagnostics.statistics import ColumnStats
from torchcdp.inputs.devices import move
from torchcdp.inputs.notices import quoted

if TYPE_CHECKING:
    from torchcdp.inputs.columns import Column

_FALSE_ALARMS = 1e-5  # The chance that a call on exchangeable rows has too many anomalies.
_MIN_EXCESS = 0.02  # A smaller share of anomalies cannot cost more coverage than this.
_MIN_ROWS = 50  # With fewer rows seen, a single new row is never called wrong.
_TERMS = 1000  # A tail probability is a sum of about this many terms at most.


class Limits:
    """The usual share of missing cells and the range of each column, from the rows seen."""

    def __init__(self, stages: Sequence[ColumnStats], columns: Sequence["Column"]) -> None:
        self._seen = seen = reduce(ColumnStats.__add__, stages)
        self.width, self._columns = seen.width, columns
        # Calibrating on rows with gaps makes them usual, however many training rows had none.
        missing = np.max([1 - stage.filled / stage.rows for stage in stages], 0)
        # Given the rows seen, the chance of an anomaly in an exchangeable row is Beta(a, b). In
        # these (2, d) arrays, row 0 is for missing cells, and row 1 for values out of range.
        self._rates = np.stack([missing, 0 * missing])
        self._a = self._rates * seen.rows + [[1], [2]]
        self._b = np.stack([(1 - missing) * seen.rows, seen.filled - 1]).clip(0)
        self._enough = self._b >= _MIN_ROWS
        self._ends = _ends(seen)
        self._device_edges: dict[torch.device, Tensor] = {}

    def count(self, x: np.ndarray) -> np.ndarray | int:
        """(3, d): the cells of the rows (n, d) that are missing, outside the range, and far out.

        Without anomalies it is just 0, which is quicker on few rows.
        """
        ends = self._ends
        if (inside := (x >= ends[0]) & (x <= ends[1])).all():
            return 0
        missing, far = x != x, (x < ends[2]) | (x > ends[3])
        return np.array([cells.sum(0) for cells in (missing, ~(inside | missing), far)])

    def count_on_device(self, x: Tensor) -> Tensor:
        """(5, d) in two launches: the cells below none of five edges. `from_device` reads it."""
        if x.device not in self._device_edges:
            with np.errstate(over="ignore"):
                low, high, far_low, far_high = self._ends.astype(np.float32)
            upper = np.stack([high, far_high])
            # No cell is above an infinite end, and no cell reaches NaN.
            above = np.where(upper < np.inf, np.nextafter(upper, np.float32(np.inf)), np.nan)
            edges = np.array([np.full_like(low, -np.inf), low, far_low, *above], np.float32)
            self._device_edges[x.device] = move(torch.from_numpy(edges), x.device)
        return (x[:, None] >= self._device_edges[x.device]).sum(0, dtype=torch.int32)

    @staticmethod
    def from_device(rows: int, reaching: np.ndarray) -> np.ndarray:
        """What `count` gives, from the `count_on_device` of so many rows."""
        filled, low, far_low, above, far_above = reaching.astype(np.int64)
        return np.stack([rows - filled, filled - low + above, filled - far_low + far_above])

    def describe_excess(self, rows: int, counts: np.ndarray) -> Iterator[str]:
        """Describe the columns whose `counts` over so many new `rows` are too high."""
        found, level = counts[:2], _FALSE_ALARMS / self.width
        # These need no statistics: an always full column is mostly empty, or values are far out.
        obvious = self._enough & np.stack(
            [(self._rates[0] == 0) & (2 * counts[0] >= rows), counts[2] >= _MIN_EXCESS * rows]
        )
        # The chance of so many anomalies is at least this power, so few columns need `_tail`.
        unlikely = (self._a / (self._a + self._b)) ** found < level
        suspects = (obvious | unlikely) & (found >= (self._rates + _MIN_EXCESS) * rows)
        for j, sign in np.argwhere(suspects.T):
            at = sign, j
            if obvious[at] or _tail(int(found[at]), rows, self._a[at], self._b[at]) < level:
                share = "the one row" if rows == 1 else f"{found[at] / rows:.0%} of {rows:,} rows"
                yield self._describe(j, bool(sign), share)

    def _describe(self, j: int, outside: bool, share: str) -> str:
        column = self._columns[j] if self._columns else None
        name = f"column {j}" if column is None else quoted(column.name)
        if outside:
            show = "{:.6g}".format if column is None else column.show
            low, high = show(float(self._seen.low[j])), show(float(self._seen.high[j]))
            return f"{name} is outside its range of {low} to {high} in {share}"
        unseen = " or an unseen category" if column and column.kind == "text" else ""
        return f"{name} is missing{unseen} in {share} (before: {self._rates[0, j]:.0%})"


def _ends(seen: ColumnStats) -> np.ndarray:
    """(4, d): the ends of each range, and the values beyond which one row alone is wrong.

    A heavy tail often sets new records, and by a wide margin. So "far" is one width of the range
    away for a column as even as a uniform one, and grows with the cube of the number of standard
    deviations from the mean to the further end: about 4 widths for a normal column, and hundreds
    for a log-normal one. Nothing is far from a constant column, or outside an empty one.
    """
    low, high, mean = seen.low, seen.high, seen.mean
    with np.errstate(all="ignore"):
        deviations = np.maximum(high - mean, mean - low) / np.sqrt(seen.variance)
        margin = np.where(high > low, (high - low) * np.maximum(1, deviations / 2) ** 3, np.inf)
        rounding = np.maximum(abs(low), abs(high)) * np.finfo(np.float32).eps
        ends = np.stack([low - rounding, high + rounding, low - margin, high + margin])
    return np.where(low <= high, ends, np.array([[-np.inf], [np.inf]] * 2))


def _tail(count: int, rows: int, a: float, b: float) -> float:
    """The chance of `count` or more anomalies in `rows`, under the beta-binomial law (a, b)."""
    if count * (a + b) <= a * rows:
        return 1.0

    def log_beta(p: float, q: float) -> float:
        return math.lgamma(p) + math.lgamma(q) - math.lgamma(p + q)

    # The terms decrease, so letting each stand for the next `step` gives an upper bound.
    step = 1 + (rows - count) // _TERMS
    scale = log_beta(a, b) + math.log(rows + 1)
    return step * sum(
        math.exp(log_beta(k + a, rows - k + b) - log_beta(k + 1, rows - k + 1) - scale)
        for k in range(count, rows + 1, step)
    )
