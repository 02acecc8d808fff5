"""What counts as an ordinary row, and how many odd ones are more than chance."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.diagnostics.summary import Summary
from torchcdp.inputs.devices import move
from torchcdp.inputs.notices import quoted

if TYPE_CHECKING:
    from torchcdp.inputs.columns import Column

_FALSE_ALARMS = 1e-5  # The chance that a call on exchangeable rows has too many odd ones.
_MIN_EXCESS = 0.02  # A smaller share of odd rows cannot cost more coverage than this.
_MIN_ROWS = 50  # seen, before a single new row can be called wrong
_TERMS = 1000  # of a tail's sum


class Limits:
    """The usual share of missing cells and the range of each column, from the rows seen."""

    def __init__(self, stages: Sequence[Summary], columns: Sequence["Column"]) -> None:
        self._seen = seen = reduce(Summary.__add__, stages)
        self.width, self._columns = seen.width, columns
        # Calibrating on rows with gaps makes them usual, however many training rows had none.
        missing = np.max([1 - stage.filled.numpy() / stage.rows for stage in stages], 0)
        # Given what was seen, an exchangeable row is odd with a chance that has a Beta law. Row 0
        # is for missing cells, and row 1 for values beyond the two ends of the range.
        self._usual = np.stack([missing, 0 * missing])
        self._odd = self._usual * seen.rows + [[1], [2]]
        self._ordinary = np.stack([(1 - missing) * seen.rows, seen.filled.numpy() - 1]).clip(0)
        self._enough = self._ordinary >= _MIN_ROWS
        self._ends = _ends(seen)
        self._device_ends: dict[torch.device, Tensor] = {}

    def count(self, x: Tensor) -> Any:
        """(3, d): the cells of the rows (n, d) that are missing, outside the range, and far out.

        On the CPU this is a NumPy array, which is quicker for few rows, or just 0 if none is odd.
        """
        values: Any
        if on_cpu := x.device.type == "cpu":
            values, ends = (x.float() if x.dtype == torch.bfloat16 else x).numpy(), self._ends
        else:
            if x.device not in self._device_ends:
                single = torch.from_numpy(self._ends).float()
                self._device_ends[x.device] = move(single, x.device)
            values, ends = x, self._device_ends[x.device]  # type: ignore[assignment]
        inside = (values >= ends[0]) & (values <= ends[1])
        if on_cpu and inside.all():
            return 0
        missing, far = values != values, (values < ends[2]) | (values > ends[3])
        counts = [cells.sum(0) for cells in (missing, ~(inside | missing), far)]
        return np.array(counts) if on_cpu else torch.stack(counts)

    def faults(self, rows: int, counts: np.ndarray) -> Iterator[str]:
        """Describe the columns whose `counts` over so many new `rows` are too high."""
        odd, level = counts[:2], _FALSE_ALARMS / self.width
        # These need no statistics: an always full column is mostly empty, or values are far out.
        gross = self._enough & np.stack(
            [(self._usual[0] == 0) & (2 * counts[0] >= rows), counts[2] >= _MIN_EXCESS * rows]
        )
        # The chance of so many odd rows is at least this power, which spares most of the sums.
        unlikely = (self._odd / (self._odd + self._ordinary)) ** odd < level
        suspects = (gross | unlikely) & (odd >= (self._usual + _MIN_EXCESS) * rows)
        for j, sign in np.argwhere(suspects.T):
            at = sign, j
            if gross[at] or _tail(int(odd[at]), rows, self._odd[at], self._ordinary[at]) < level:
                share = "the one row" if rows == 1 else f"{odd[at] / rows:.0%} of {rows:,} rows"
                yield self._describe(j, bool(sign), share)

    def _describe(self, j: int, outside: bool, share: str) -> str:
        column = self._columns[j] if self._columns else None
        name = f"column {j}" if column is None else quoted(column.name)
        if outside:
            show = "{:.6g}".format if column is None else column.show
            low, high = show(float(self._seen.low[j])), show(float(self._seen.high[j]))
            return f"{name} is outside its range of {low} to {high} in {share}"
        unseen = " or an unseen category" if column and column.kind == "text" else ""
        return f"{name} is missing{unseen} in {share} (before: {self._usual[0, j]:.0%})"


def _ends(seen: Summary) -> np.ndarray:
    """(4, d): the ends of each range, and the values beyond which one row alone is wrong.

    A heavy tail often sets new records, and by a wide margin. So "far" is one width of the range
    away for a column as even as a uniform one, and grows with the cube of the number of standard
    deviations from the mean to the further end: about 4 widths for a normal column, and hundreds
    for a log-normal one. Nothing is far from a constant column, or outside an empty one.
    """
    low, high, mean = seen.low.numpy(), seen.high.numpy(), seen.mean.numpy()
    with np.errstate(all="ignore"):
        deviations = np.maximum(high - mean, mean - low) / seen.variance.sqrt().numpy()
        reach = np.where(high > low, (high - low) * np.maximum(1, deviations / 2) ** 3, np.inf)
        rounding = np.maximum(abs(low), abs(high)) * np.finfo(np.float32).eps
        ends = np.stack([low - rounding, high + rounding, low - reach, high + reach])
    return np.where(low <= high, ends, np.array([[-np.inf], [np.inf]] * 2))


def _tail(count: int, rows: int, odd: float, ordinary: float) -> float:
    """The chance of `count` or more odd rows, if each has a chance that is Beta(odd, ordinary)."""
    if count * (odd + ordinary) <= odd * rows:
        return 1.0

    def log_beta(a: float, b: float) -> float:
        return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)

    # The terms fall, so taking a long sum in steps errs on the high side.
    step = 1 + (rows - count) // _TERMS
    scale = log_beta(odd, ordinary) + math.log(rows + 1)
    return step * sum(
        math.exp(log_beta(k + odd, rows - k + ordinary) - log_beta(k + 1, rows - k + 1) - scale)
        for k in range(count, rows + 1, step)
    )
