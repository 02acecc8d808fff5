"""The one way in: whatever the user passes becomes a stream of batches."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchcdp.inputs import loaders
from torchcdp.inputs.checks import as_labels, as_weights, check_count, check_lengths
from torchcdp.inputs.devices import move
from torchcdp.inputs.errors import rows_from
from torchcdp.inputs.frames import is_frame
from torchcdp.inputs.groups import Group, as_groups
from torchcdp.inputs.nests import join_rows, leaves, map_tensors, row_counts
from torchcdp.inputs.rows import Rows, as_one_batch, as_source, split_item
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.types import Inputs, Labels, Nest, Values

_Result = TypeVar("_Result")

# By default a batch holds at most this many numbers for each row that the network allows, so
# that wide rows, such as images, go in smaller batches.
_NUMBERS_A_ROW = 256
_NO_SCHEMA = Schema()
_DATASET_ROWS = 128  # A Dataset's rows have an unknown width.


class Batch(NamedTuple):
    """Some rows, ready for the network. What the user did not give is None."""

    x: Nest
    y: Tensor | None  # float64, (B,) or (B, H)
    groups: list[Group] | None
    weights: Tensor | None  # float64, (B,)
    rows: slice | Tensor  # their places in the stream


def labels_of(batch: Batch) -> Tensor:
    assert batch.y is not None, "the stream must be labelled"
    return batch.y


class Receiver(Protocol):
    """What a stream needs to know about the network that it feeds."""

    @property
    def device(self) -> torch.device | None:
        """Where to send batches; None leaves them where they are."""

    def batch_size(self, device: torch.device) -> int:
        """The most rows to run at once on `device`, unless the user says otherwise."""

    def cast(self, x: Nest) -> Nest:
        """Give x the number types that the network computes in."""


class Stream:
    """The rows of x, with their labels if `labelled`, and with a group and a weight each if given.

    `source` is `Rows` for data in memory, and otherwise the user's Dataset or DataLoader.
    """

    def __init__(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        labelled: bool = False,
        groups: Values | None = None,
        weights: Values | None = None,
    ) -> None:
        self.labelled, self.label_key = labelled, y if isinstance(y, str) else None
        self.source: Rows | Dataset | DataLoader = as_source(x, y, labelled)
        self.schema = _NO_SCHEMA
        self._receiver: Receiver | None = None
        self._device: torch.device | None = None
        self._batch_size: int | None = None
        self._lengths: dict[str, int] = {}
        self.groups = None if groups is None else as_groups(groups)
        self.weights = None if weights is None else as_weights(weights)
        for name, values in ("groups", self.groups), ("weights", self.weights):
            if values is not None:
                self.pair_with(name, len(values))

    @property
    def rows(self) -> int | None:
        """The number of rows, if they are in memory."""
        return self.source.count if isinstance(self.source, Rows) else None

    @property
    def frame(self) -> Any:
        """x as a pandas DataFrame, if it is a frame of any library, and otherwise None."""
        return self.source.x if isinstance(self.source, Rows) and is_frame(self.source.x) else None

    @property
    def is_table(self) -> bool:
        """Whether x is in memory, with rows of plain columns."""
        return isinstance(self.source, Rows) and len(getattr(self.source.x, "shape", ())) in (1, 2)

    @property
    def device(self) -> torch.device:
        """Where the work is done: on the network's device, or else where x is."""
        return self._device or device_of(self.source.x if isinstance(self.source, Rows) else None)

    @property
    def unpadded_rows(self) -> slice:
        """The rows that count, without the repeats that even out the shards of processes."""
        if isinstance(self.source, DataLoader):
            return loaders.unpadded_rows(self.source)
        return slice(None)

    @property
    def repeats_rows(self) -> bool:
        return isinstance(self.source, DataLoader) and loaders.draws_with_replacement(self.source)

    def pair_with(self, name: str, length: int) -> None:
        """Promise that `name` has one value a row, to be found by `Batch.rows`."""
        check_order(self.source, name)
        if self.rows is None:
            self._lengths[name] = length
        elif self.rows > length:
            raise ValueError(_too_short(name, length))
        else:
            check_lengths(self.rows, length, name)

    def feeding(self, receiver: Receiver, schema: Schema, batch_size: int | None = None) -> Self:
        """The same rows, encoded by `schema`, and cast, sized and placed for `receiver`."""
        stream = copy.copy(self)
        stream._receiver, stream._device, stream.schema = receiver, receiver.device, schema
        stream._batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
        return stream

    def like(self, x: Inputs, y: Labels = None) -> "Stream":
        """Other rows, read in the same way."""
        assert self._receiver is not None
        stream = Stream(x, self.label_key if y is None else y, labelled=self.labelled)
        return stream.feeding(self._receiver, self.schema, self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return (self.batch(part, first) for part, first in self._parts())

    def unpack(self, item: Any) -> Rows:
        """The rows in one item of a loader."""
        return split_item(item, self.label_key, self.labelled)

    def batch(self, part: Rows, first: int = 0) -> Batch:
        """Prepare consecutive rows, of which the first is the stream's row `first`."""
        with rows_from(first):
            return self._prepare(part, slice(first, first + part.count))

    def collect(self) -> Batch:
        """All rows as one batch, which stays on the device that x is on."""
        if isinstance(self.source, Rows):
            return self._prepare(self.source, slice(0, self.source.count), staying=True)
        parts = []
        for part, first in self._parts():
            with rows_from(first):
                batch = self._prepare(part, slice(first, first + part.count), staying=True)
            # Copies free the workers' shared memory, each piece of which holds a file open.
            parts.append(map_tensors(torch.clone, (batch.x, batch.y)))
        x, y = join_rows(parts)
        return Batch(x, y, self.groups, self.weights, slice(0, row_counts(x)[0]))

    def run(
        self, network: Callable[[Nest], _Result], note: Callable[[Nest], None] | None = None
    ) -> Iterator[tuple[_Result, Tensor | None, slice, torch.device]]:
        """For each batch: the network's result, the labels, the rows' places, and x's own device.

        A result has a `shape` `(rows, *label shape, n)`. `note` is shown each batch of x.
        """
        for part, first in self._parts(progress=True):
            waiting = [(part, first)]
            while waiting:
                part, first = waiting.pop()
                rows = slice(first, first + part.count)
                try:
                    with rows_from(first):
                        x, y, *_ = self._prepare(part, rows)
                        result = network(x)
                except torch.OutOfMemoryError:
                    if self._batch_size is not None or part.count <= 1 or not part.divisible:
                        raise
                    waiting += part.split(math.ceil(part.count / 2), first)[::-1]
                    continue
                _check_result(result.shape, x, y)  # type: ignore[attr-defined]
                if note is not None:
                    note(x)
                yield result, y, rows, device_of(part.x)

    def map(self, task: Callable[[Batch], Any]) -> Any:  # TRANSITION
        return join_rows([task(batch) for batch in self])

    def _parts(self, progress: bool = False) -> Iterator[tuple[Rows, int]]:
        """Unprepared batches, each with the number of its first row."""
        if isinstance(self.source, Rows):
            parts: Iterable = self.source.split(self._batch_size or self._default_size(self.source))
            yield from loaders.with_progress(parts) if progress and len(parts) > 1 else parts  # type: ignore[arg-type]
            return
        loader, first, empty = self.source, 0, True
        if not isinstance(loader, DataLoader):
            loader = loaders.in_order(loader, self._batch_size or _DATASET_ROWS)
        for item in loaders.with_progress(loader) if progress else loader:
            with rows_from(first):
                part = self.unpack(item)
            yield from part.split(self._batch_size or max(part.count, 1), first)
            first, empty = first + part.count, False
        if empty:
            raise ValueError("the DataLoader is empty: it gave no batch")
        for name, length in self._lengths.items():
            check_lengths(first, length, name)

    def _default_size(self, rows: Rows) -> int:
        if self._receiver is None or rows.count <= 1:
            return max(rows.count, 1)
        most = self._receiver.batch_size(self.device)
        width = sum(math.prod(getattr(leaf, "shape", (1,))[1:]) for leaf in leaves(rows.x))
        return max(1, min(most, _NUMBERS_A_ROW * most // max(1, width)))

    def _prepare(self, part: Rows, rows: slice, staying: bool = False) -> Batch:
        for name, length in self._lengths.items():
            if rows.stop > length:
                raise ValueError(_too_short(name, length))
        x, y = self.schema.encode(part.x), part.y
        if self._receiver is not None:
            x = self._receiver.cast(x)
            if not staying:
                x, y = _send(x, y, self._device)
        groups = None if self.groups is None else self.groups[rows]
        return Batch(x, y, groups, None if self.weights is None else self.weights[rows], rows)


def check_order(x: Any, name: str) -> None:
    """Refuse a loader that shuffles, since `name` relies on the order of the rows."""
    if isinstance(x, DataLoader) and loaders.shuffles(x):
        raise ValueError(f"{name} cannot be matched to a DataLoader that shuffles its rows")


def one_batch(
    x: Inputs, y: Labels, receiver: Receiver, schema: Schema, labelled: bool = False
) -> tuple[Nest, Tensor | None]:
    """Prepare x, and y if `labelled`, as one batch. Unlike a stream, a compiler can trace it."""
    if not isinstance(x, Tensor) or isinstance(y, str):
        x, y = as_one_batch(x, y)
    labels = as_labels(y, wait=False) if labelled else None
    return _send(receiver.cast(schema.encode(x)), labels, receiver.device)


def _send(x: Nest, y: Tensor | None, device: torch.device | None) -> tuple[Nest, Tensor | None]:
    x = map_tensors(lambda tensor: move(tensor, device), x)
    return x, None if y is None else move(y, device or device_of(x))


def device_of(x: Any) -> torch.device:
    """The device of x's first tensor; arrays and frames are on the CPU."""
    for leaf in leaves(x):
        if isinstance(leaf, Tensor):
            return leaf.device
    return torch.device("cpu")


def _check_result(shape: torch.Size, x: Nest, y: Tensor | None) -> None:
    """Refuse grids that are not one for each row, or each label."""
    if shape[0] not in (counts := row_counts(x if y is None else y)):
        raise ValueError(
            f"net must give quantiles for each of the {counts[0]} rows, got shape {tuple(shape)}"
        )
    if y is not None:
        check_grids(shape, y)


def check_grids(shape: torch.Size, y: Tensor) -> None:
    if shape[:-1] != y.shape:
        wanted = "(n,) or (n, 1)" if len(shape) == 2 else f"(n, {shape[1]})"
        raise ValueError(
            f"y must have shape {wanted}, a label for each of the grids {tuple(shape)} that "
            f"the network gives, got {tuple(y.shape)}"
        )


def _too_short(name: str, length: int) -> str:
    return f"x is longer than {name}, of length {length}; the two must have the same length"
