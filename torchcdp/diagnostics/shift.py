"""Comparing new rows with those that the model has seen.

The guarantee needs new rows to be like the calibration rows. Two signs that they are not can be
read off the encoded matrix: cells that are missing more often, and values outside the old range.
An unseen category is encoded as a missing cell, so it is the first sign too.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchcdp._distributed import gather_objects
from torchcdp._warnings import warn
from torchcdp.diagnostics.downloads import Download, as_numpy
from torchcdp.diagnostics.limits import Limits
from torchcdp.diagnostics.reuse import RowSketch, identifying_parts
from torchcdp.diagnostics.statistics import ColumnStats
from torchcdp.inputs.notices import DataWarning, listed

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding

MAX_WIDTH = 2000  # Anything wider is a signal or an image, not a table.
_CHUNK_CELLS = 2**18

# Inside `summed`, each model's running comparison.
_running: ContextVar[dict[Limits, "_Comparison"] | None] = ContextVar("running", default=None)


class ShiftWarning(UserWarning):
    """New rows differ from those that the model has seen, so their sets may not cover."""


@contextmanager
def summed() -> Iterator[None]:
    """Add up the comparisons of all calls inside, and warn once at the end."""
    running: dict[Limits, _Comparison] = {}
    token = _running.set(running)
    try:
        yield
    finally:
        _running.reset(token)
    for comparison in running.values():
        comparison.report()


class _Comparison:
    """The counts of missing and out-of-range cells in some new rows."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._rows = limits, 0
        self._counts: Any = 0  # (3, d) after the first anomaly
        self._downloads: list[tuple[int, Download]] = []

    def add(self, values: Tensor | None) -> None:
        if values is None or values.shape[1] != self._limits.width:
            return
        self._rows += len(values)
        if values.is_cpu:
            self._counts = self._counts + self._limits.count(as_numpy(values))
        else:
            self._downloads.append((len(values), Download([self._limits.count_on_device(values)])))

    def has_arrived(self) -> bool:
        return all(download.has_arrived() for _, download in self._downloads)

    def report(self) -> None:
        parts = (Limits.from_device(rows, *own.arrays()) for rows, own in self._downloads)
        counts = sum(parts, self._counts)
        if np.ndim(counts) and (faults := list(self._limits.describe_excess(self._rows, counts))):
            message = (
                "the new rows differ from those that the model has seen, so their sets may cover "
                f"less often than promised: {listed(faults, '; ')}. Check the input, or calibrate "
                "again on rows like these"
            )
            warn(message, ShiftWarning)


class _Notes:
    """The column statistics and the sketch of some rows, worked out on the host."""

    def __init__(self, sketching: bool) -> None:
        self._sketching = sketching
        self.stats: dict[int, ColumnStats] = {}  # by the number of columns
        self.sketch = RowSketch()
        self._pending: deque[tuple[Download, Download]] = deque()

    def add(self, table: Tensor | None, x: Any, y: Tensor | None) -> None:
        rows = []
        if self._sketching and y is not None and y.numel():
            rows = identifying_parts(y, len(y)) + identifying_parts(x, len(y))
        self._pending.append((Download([] if table is None else [table]), Download(rows)))
        self.take_in(wait=False)

    def take_in(self, wait: bool) -> None:
        while self._pending and (wait or all(own.has_arrived() for own in self._pending[0])):
            tables, rows = (download.arrays() for download in self._pending.popleft())
            for (table,) in _chunks(tables):
                new = ColumnStats.of(table)
                old = self.stats.get(new.width)
                self.stats[new.width] = new if old is None else old + new
            for y, *parts in _chunks(rows):
                self.sketch += RowSketch.of(y, parts)


def _chunks(matrices: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """The same rows of each, few enough that a whole table as one batch takes little memory."""
    if matrices:
        size = 1 + _CHUNK_CELLS // sum(matrix.shape[1] for matrix in matrices)
        for top in range(0, len(matrices[0]), size):
            yield [matrix[top : top + size] for matrix in matrices]


class Seen:
    """What a model has seen in `fit` and `calibrate`.

    It knows the columns of 2-D float tensors, and a sample of the training rows of any x.
    """

    def __init__(self, encoding: "Encoding | None" = None) -> None:
        self._columns = [] if encoding is None else encoding.columns
        self._starts = [] if encoding is None else encoding.starts
        self._stages: dict[str, ColumnStats] = {}
        self._trained_on = RowSketch()
        self._unreported: deque[_Comparison] = deque()
        self._set_limits()

    @classmethod
    def from_json(cls, saved: dict[str, Any] | None, encoding: "Encoding | None") -> "Seen":
        seen, parts = cls(encoding), dict(saved or {})
        if "trained_on" in parts:
            seen._trained_on = RowSketch.from_json(parts.pop("trained_on"))
        seen._stages = {stage: ColumnStats.from_json(part) for stage, part in parts.items()}
        seen._set_limits()
        return seen

    def to_json(self) -> dict[str, Any]:
        saved: dict[str, Any] = {stage: stats.to_json() for stage, stats in self._stages.items()}
        if len(self._trained_on.hashes):
            saved["trained_on"] = self._trained_on.to_json()
        return saved

    @contextmanager
    def learning(
        self,
        stage: Literal["fit", "calibrate"],
        shared: bool = False,
        device: torch.device | None = None,
        append: bool = False,
    ) -> Iterator[Callable[..., None]]:
        """Give a function that takes in each batch's x and y, and warn of rows that `fit` saw.

        The batches replace the stage's earlier rows, unless `append`. With `shared`, every process
        of the group must be here, each with its own rows and the `device` that it works on.
        """
        notes = _Notes(sketching=stage == "fit" or len(self._trained_on.hashes) > 0)
        yield lambda x, y=None: notes.add(self._column_values(x), x, y)
        notes.take_in(wait=True)
        shards = gather_objects(notes, device) if shared else [notes]
        parts = [stats for shard in shards for stats in shard.stats.values()]
        if (earlier := self._stages.pop(stage, None)) and append:
            parts.append(earlier)
        # Batches of several widths are padded sequences, whose columns have no meaning.
        if len({stats.width for stats in parts}) == 1:
            self._stages[stage] = reduce(ColumnStats.__add__, parts)
        self._set_limits()
        sketch = reduce(RowSketch.__add__, (shard.sketch for shard in shards))
        if stage == "fit":
            self._trained_on = sketch
        elif share := sketch.share_reused_from(self._trained_on):
            message = (
                f"about {max(share, 0.01):.0%} of the calibration rows were also given to fit. The "
                "network does better on those than on new rows, so sets will cover less often "
                "than promised: calibrate on rows that played no part in training or validation"
            )
            warn(DataWarning(message))

    @contextmanager
    def comparing(self) -> Iterator[Callable[..., None]]:
        """Give a function that takes in batches of new rows, and warn at the end if they differ."""
        if (limits := self._limits) is None:
            yield lambda x, y=None: None
            return
        comparison, running = _Comparison(limits), _running.get()
        if running is not None:
            comparison = running.setdefault(limits, comparison)
        yield lambda x, y=None: comparison.add(self._column_values(x))
        if running is None:
            self._unreported.append(comparison)
            # Counts still on their way from a GPU are reported by the next call, in any thread.
            with suppress(IndexError):
                while (oldest := self._unreported.popleft()).has_arrived():
                    oldest.report()
                self._unreported.appendleft(oldest)

    def _set_limits(self) -> None:
        stages = list(self._stages.values())
        is_table = len({stage.width for stage in stages}) == 1
        self._limits = Limits(stages, self._columns) if is_table else None

    def _column_values(self, x: Any) -> Tensor | None:
        """One number for each of the user's columns, NaN where it is missing."""
        if not (isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point() and x.numel()):
            return None
        x = x.detach()
        if not self._columns or x.shape[1] == len(self._columns):
            return x if x.shape[1] <= MAX_WIDTH else None
        # Slices, since indexing by a list would upload it and make the host wait for a GPU.
        values = torch.stack([x[:, start] for start in self._starts], 1)
        if self._columns[0].mean is None:
            return values
        flags = torch.stack([x[:, end - 1] for end in [*self._starts[1:], 0]], 1)
        return values.masked_fill(flags > 0, math.nan)
