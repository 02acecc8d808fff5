"""Running a network over input of any size: one batch at a time, in evaluation mode."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from torchcdp._distributed import rank
from torchcdp.dp.grids import sort_rows
from torchcdp.inputs.checks import as_real, as_target, check_lengths
from torchcdp.inputs.errors import rows_from
from torchcdp.nn.forecaster import Forecaster
from torchcdp.sets import IntervalSet

_PROGRESS_AFTER_SECONDS = 2
_MODES = threading.RLock()

_Result = TypeVar("_Result", Tensor, IntervalSet)


class Batch(NamedTuple):
    """Some rows' quantiles, their labels (empty if not asked for), and their place in the input."""

    grid: Tensor
    y: Tensor
    first_row: int

    def sorted_grid(self) -> Tensor:
        return sort_rows(self.grid, "quantiles")[0]


@dataclass
class Runner:
    """Feeds a forecaster."""

    forecaster: Forecaster

    def device(self, x: Any) -> torch.device:
        """Where to compute: with the weights, else where the model was sent, else with x."""
        for weight in self.forecaster.parameters():
            return weight.device
        sent = self.forecaster.marker.device
        return x.device if isinstance(x, Tensor) and sent.type == "cpu" else sent

    def grid(self, features: Tensor) -> Tensor:
        """The quantiles `(B, n)` of one encoded batch."""
        with _evaluating(self.forecaster), torch.no_grad():
            output = self.forecaster(features.to(self.device(features)))
        return as_real(output, "quantiles").detach()

    def map(self, task: Callable[[Batch], _Result], x: Any, y: Any, labelled: bool) -> _Result:
        """Apply `task` to each batch, and join the results on the device that x came from."""
        results, done = [], 0
        for part, labels in self._parts(x, y, labelled):
            try:
                features = self.forecaster.encode(part)
                labels = as_target(labels) if labelled else torch.empty(0)
                if labelled:
                    check_lengths(len(features), len(labels), "y")
            except ValueError as error:
                if not done:
                    raise
                raise ValueError(f"{error} (counting from row {done})") from None
            grid = self.grid(features)
            # Cheaper than no_grad for many small calls; the join below gives ordinary tensors.
            with torch.inference_mode(), rows_from(done):
                results.append(task(Batch(grid, labels.to(grid.device), done)).to(features.device))
            done += len(features)
        if not results:
            raise ValueError("the DataLoader is empty: it gave no batch")
        join: Any = torch.cat if isinstance(results[0], Tensor) else IntervalSet.cat
        return join(results)

    def _parts(self, x: Any, y: Any, labelled: bool) -> Iterable[tuple[Any, Any]]:
        if isinstance(x, DataLoader):
            if y is not None:
                raise ValueError("y must be left out with a DataLoader, which gives (x, y) pairs")
            return (_unpack(item, labelled) for item in _with_progress(x))
        if self.device(x).type != "cpu":
            most_rows = 2**16
        elif self.forecaster.is_default:
            most_rows = 2**14  # It cuts its own chunks for the cache.
        else:
            most_rows = 2**15 if next(self.forecaster.parameters(), None) is None else 2**11
        parts = _cut(x, as_target(y) if labelled else None, most_rows)
        return _with_progress(parts) if len(parts) > 1 else parts


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Switch to evaluation mode, then give each part its own mode back."""
    # Were two threads to switch at once, one would restore training mode under the other.
    with nullcontext() if torch.compiler.is_compiling() else _MODES:
        if training := [part for part in module.modules() if part.training]:
            for part in training:
                part.training = False
            try:
                yield
            finally:
                for part in training:
                    part.training = True
            return
    yield


def check_order(x: Any, name: str) -> None:
    """Refuse to pair one value a row with a loader that shuffles its rows."""
    if not isinstance(x, DataLoader):
        return
    sampler = getattr(x.batch_sampler, "sampler", x.sampler)
    shuffling = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)
    if isinstance(sampler, shuffling) or getattr(sampler, "shuffle", False) is True:
        raise ValueError(f"{name} cannot be matched to a DataLoader that shuffles its rows")


def _cut(x: Any, y: Tensor | None, most_rows: int) -> list[tuple[Any, Tensor | None]]:
    if not hasattr(x, "shape"):
        if not isinstance(x, list | tuple | range):
            raise TypeError(
                f"x must be a tensor, an array, a DataFrame or a DataLoader, got {type(x).__name__}"
            )
        x = np.asarray(x)
    if not x.shape:
        raise ValueError("x must have an axis of rows, got a single value")
    rows = x.shape[0]
    if y is not None:
        check_lengths(rows, len(y), "y")
    # Wide rows, such as images, go in smaller batches.
    size = max(1, min(most_rows, 256 * most_rows // max(1, math.prod(x.shape[1:]))))
    if rows <= size:
        return [(x, y)]
    cuts = [slice(top, top + size) for top in range(0, rows, size)]
    return [(getattr(x, "iloc", x)[cut], None if y is None else y[cut]) for cut in cuts]


def _unpack(item: Any, labelled: bool) -> tuple[Any, Any]:
    pair = item if isinstance(item, list | tuple) else (item,)
    if labelled and len(pair) != 2:
        raise ValueError(f"the DataLoader must give (x, y) pairs, got batches of {len(pair)} parts")
    return pair[0], pair[1] if labelled else None


def _with_progress(parts: Iterable) -> Iterable:
    from tqdm import tqdm

    # None draws on a terminal only, and keeps logs clean.
    hidden = True if rank() > 0 else None
    return tqdm(parts, unit="batch", delay=_PROGRESS_AFTER_SECONDS, leave=False, disable=hidden)
