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
from torchcdp.diagnostics.limits import Limits
from torchcdp.diagnostics.statistics import ColumnStats
from torchcdp.inputs.notices import listed

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding

MAX_WIDTH = 2000  # Anything wider is a signal or an image, not a table.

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
        if not comparison.has_arrived():
            torch.accelerator.synchronize()
        comparison.report()


class _Comparison:
    """The counts of missing and out-of-range cells in some new rows."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._rows = limits, 0
        self._counts: Any = 0  # (3, d) after the first anomaly
        self._from_device: list[Tensor] = []

    def add(self, values: Tensor | None) -> None:
        if values is None or values.shape[1] != self._limits.width:
            return
        self._rows += len(values)
        counts = self._limits.count(values)
        if isinstance(counts, Tensor):
            # This copy does not wait for the GPU. Until it has arrived, its place holds -1.
            place = torch.full(counts.shape, -1, pin_memory=counts.is_cuda)
            self._from_device.append(place.copy_(counts, non_blocking=True))
        else:
            self._counts = self._counts + counts

    def has_arrived(self) -> bool:
        return all(counts.min() >= 0 for counts in self._from_device)

    def report(self) -> None:
        counts = sum((part.numpy() for part in self._from_device), self._counts)
        if np.ndim(counts) and (faults := list(self._limits.describe_excess(self._rows, counts))):
            message = (
                "the new rows differ from those that the model has seen, so their sets may cover "
                f"less often than promised: {listed(faults, '; ')}. Check the input, or calibrate "
                "again on rows like these"
            )
            warn(message, ShiftWarning)


class Seen:
    """What a model has seen in `fit` and `calibrate`. It ignores all but 2-D float tensors."""

    def __init__(self, encoding: "Encoding | None" = None) -> None:
        self._columns = [] if encoding is None else encoding.columns
        self._starts = [] if encoding is None else encoding.starts
        self._stages: dict[str, ColumnStats] = {}
        self._unreported: deque[_Comparison] = deque()
        self._set_limits()

    @classmethod
    def from_json(cls, saved: dict[str, Any] | None, encoding: "Encoding | None") -> "Seen":
        seen = cls(encoding)
        seen._stages = {stage: ColumnStats.from_json(part) for stage, part in (saved or {}).items()}
        seen._set_limits()
        return seen

    def to_json(self) -> dict[str, Any]:
        return {stage: stats.to_json() for stage, stats in self._stages.items()}

    @contextmanager
    def learning(
        self,
        stage: Literal["fit", "calibrate"],
        shared: bool = False,
        device: torch.device | None = None,
    ) -> Iterator[Callable[[Any], None]]:
        """Give a function that takes in batches; they replace the stage's earlier rows.

        With `shared`, every process of the group must be here, each with its own rows and
        the `device` that it works on.
        """
        by_width: dict[int, ColumnStats] = {}

        def note(x: Any) -> None:
            if (values := self._column_values(x)) is not None:
                new, old = ColumnStats.of(values), by_width.get(values.shape[1])
                by_width[values.shape[1]] = new if old is None else old + new

        yield note
        shards = [stats.cpu() for stats in by_width.values()]
        if shared:
            shards = [stats for shard in gather_objects(shards, device) for stats in shard]
        self._stages.pop(stage, None)
        # Batches of several widths are padded sequences, whose columns have no meaning.
        if len({stats.width for stats in shards}) == 1:
            self._stages[stage] = reduce(ColumnStats.__add__, shards)
        self._set_limits()

    @contextmanager
    def comparing(self) -> Iterator[Callable[[Any], None]]:
        """Give a function that takes in batches of new rows, and warn at the end if they differ."""
        if (limits := self._limits) is None:
            yield lambda x: None
            return
        comparison, running = _Comparison(limits), _running.get()
        if running is not None:
            comparison = running.setdefault(limits, comparison)
        yield lambda x: comparison.add(self._column_values(x))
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
