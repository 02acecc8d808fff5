"""The one way in: whatever the user passes becomes a stream of batches."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchcdp.inputs import loaders
from torchcdp.inputs.checks import as_labels, as_weights, check_count, check_lengths, same_labels
from torchcdp.inputs.devices import move
from torchcdp.inputs.errors import rows_from
from torchcdp.inputs.frames import is_frame
from torchcdp.inputs.groups import Group, as_groups_or_patterns
from torchcdp.inputs.nests import (
    device_of,
    is_opaque,
    join_rows,
    leaves,
    map_tensors,
    row_counts,
    send,
)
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
    y: Tensor | None  # float64, (B, *label shape)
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

    `source` is `Rows` for data in memory, and otherwise the user's Dataset or DataLoader. If `raw`,
    x is cut into batches and nothing more.
    """

    def __init__(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        labelled: bool = False,
        groups: Values | None = None,
        weights: Values | None = None,
        raw: bool = False,
    ) -> None:
        self.labelled, self.label_key = labelled, y if isinstance(y, str) else None
        self.source: Rows | Dataset | DataLoader = as_source(x, y, labelled, raw)
        self.schema, self.raw = _NO_SCHEMA, raw
        self._receiver: Receiver | None = None
        self._device: torch.device | None = None
        self._batch_size: int | None = None
        self._lengths: dict[str, int] = {}
        self.groups = None if groups is None else as_groups_or_patterns(groups)
        self.weights = None if weights is None else as_weights(weights)
        for name, values in ("groups", self.groups), ("weights", self.weights):
            if values is not None:
                self.pair_with(name, len(values))

    @property
    def rows(self) -> int | None:
        """The number of rows, if they are in memory; see `Rows` for when that is a guess."""
        return self.source.count if isinstance(self.source, Rows) else None

    @property
    def expected_rows(self) -> int:
        """A guess at the number of rows, or 0."""
        if isinstance(source := self.source, Rows):
            return source.count
        data = source.dataset if isinstance(source, DataLoader) else source
        return len(data) if isinstance(data, Sized) and not isinstance(data, IterableDataset) else 0

    @property
    def frame(self) -> Any:
        """x as a pandas DataFrame, if it is a frame of any library, and otherwise None."""
        return self.source.x if isinstance(self.source, Rows) and is_frame(self.source.x) else None

    @property
    def is_table(self) -> bool:
        """Whether x is in memory, with rows of plain columns."""
        x = self.source.x if isinstance(self.source, Rows) and not self.raw else None
        return len(getattr(x, "shape", ())) in (1, 2)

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
        self._lengths[name] = length
        if isinstance(self.source, Rows) and (self.labelled or not _may_be_graphs(self.source)):
            self._check_lengths(self.source.count, done=True)

    def feeding(self, receiver: Receiver, schema: Schema, batch_size: int | None = None) -> Self:
        """The same rows, encoded by `schema`, and cast, sized and placed for `receiver`."""
        stream = copy.copy(self)
        stream._receiver, stream._device, stream.schema = receiver, receiver.device, schema
        stream._batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
        return stream

    def like(self, x: Inputs, y: Labels = None) -> "Stream":
        """Other rows, read in the same way."""
        assert self._receiver is not None
        stream = Stream(x, self.label_key if y is None else y, labelled=self.labelled, raw=self.raw)
        return stream.feeding(self._receiver, self.schema, self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        first = 0
        for part in self._parts():
            yield self.batch(part, first)
            first += part.count
        self._check_lengths(first, done=True)

    def unpack(self, item: Any) -> Rows:
        """The rows in one item of a loader."""
        if self.raw:
            item = loaders.with_pairs_joined(item, self.source)
        return split_item(item, self.label_key, self.labelled, self.raw)

    def batch(self, part: Rows, first: int = 0, staying: bool = False) -> Batch:
        """Prepare consecutive rows, of which the first is the stream's row `first`."""
        rows = slice(first, first + part.count)
        self._check_lengths(rows.stop)
        with rows_from(first):
            x, y = self._cast(part.x), None if part.y is None else part.y.double()
        if self._receiver is not None and not staying:
            x, y = _send(x, y, self._device)
        groups = None if self.groups is None else self.groups[rows]
        return Batch(x, y, groups, None if self.weights is None else self.weights[rows], rows)

    def collect(self) -> Batch:
        """All rows as one batch, which stays on the device that x is on."""
        if isinstance(self.source, Rows):
            return self.batch(self.source, staying=True)
        parts, first = [], 0
        for part in self._parts():
            batch, first = self.batch(part, first, staying=True), first + part.count
            # Copies free the workers' shared memory, each piece of which holds a file open.
            parts.append(map_tensors(torch.clone, (batch.x, batch.y)))
        self._check_lengths(first, done=True)
        x, y = join_rows(parts)
        return Batch(x, y, self.groups, self.weights, slice(0, first))

    def run(
        self, network: Callable[[Nest], _Result], note: Callable[..., None] | None = None
    ) -> Iterator[tuple[_Result, Tensor | None, slice, torch.device]]:
        """For each batch: the network's result, the labels, the rows' places, and x's own device.

        A result has a `shape` `(rows, *label shape, n)`, by which the rows are counted. The labels
        stay on their own device. `note` is shown each batch's x and y before they are sent.
        """
        first = 0
        for part, x, result in self._results(network):
            shape: torch.Size = result.shape
            y = None if part.y is None else labels_for(shape, part.y.double(), row_counts(x))
            rows, first = slice(first, first + shape[0]), first + shape[0]
            self._check_lengths(first)
            if note is not None:
                note(x, y)
            yield result, y, rows, device_of(part.x)
        self._check_lengths(first, done=True)

    def _results(self, network: Callable[[Nest], Any]) -> Iterator[tuple[Rows, Nest, Any]]:
        """Each part with its x as cast, and the network's result. What does not fit is halved."""
        first, source = 0, self.source
        for batch in self._parts(progress=True):
            waiting = [batch]
            while waiting:
                part = waiting.pop()
                try:
                    with rows_from(first):
                        result = network(send(x := self._cast(part.x), self._device))
                except torch.OutOfMemoryError:
                    if self._batch_size is not None or part.count <= 1 or not part.divisible:
                        raise
                    waiting += part.split(math.ceil(part.count / 2))[::-1]
                    continue
                except (RuntimeError, LookupError, TypeError) as error:
                    if part is source and len(counts := sorted(set(row_counts(part.x)))) > 1:
                        raise ValueError(
                            f"the parts of x must have the same length, got {counts} rows, unless "
                            f"the network takes them as they are; it raised {error!r}"
                        ) from error
                    raise
                if result.shape[0] != part.count and isinstance(source, Rows):
                    if first or not _may_be_graphs(source):
                        raise _wrong_rows(part.count, result.shape)
                    # The entries of x are not its rows, so it cannot be cut.
                    if part is not source:
                        result = network(send(x := self._cast(source.x), self._device))
                    yield source, x, result
                    return
                yield part, x, result
                first += result.shape[0]

    def _parts(self, progress: bool = False) -> Iterator[Rows]:
        """Unprepared batches."""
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
            yield from part.split(self._batch_size or max(part.count, 1))
            first, empty = first + part.count, False
        if empty:
            raise ValueError("the DataLoader is empty: it gave no batch")

    def _default_size(self, rows: Rows) -> int:
        if self._receiver is None or rows.count <= 1 or not rows.divisible:
            return max(rows.count, 1)
        most = self._receiver.batch_size(self.device)
        width = sum(math.prod(getattr(leaf, "shape", (1,))[1:]) for leaf in leaves(rows.x))
        return max(1, min(most, _NUMBERS_A_ROW * most // max(1, width)))

    def _cast(self, x: Any) -> Nest:
        x = self.schema.encode(x, self.raw)
        return x if self._receiver is None else self._receiver.cast(x)

    def _check_lengths(self, rows: int, done: bool = False) -> None:
        """Keep the promises of `pair_with`, after this many rows."""
        for name, length in self._lengths.items():
            if rows > length:
                raise ValueError(_too_short(name, length))
            if done:
                check_lengths(rows, length, name)


def check_order(x: Any, name: str) -> None:
    """Refuse a loader that shuffles, since `name` relies on the order of the rows."""
    if isinstance(x, DataLoader) and loaders.shuffles(x):
        raise ValueError(f"{name} cannot be matched to a DataLoader that shuffles its rows")


def one_batch(
    x: Inputs, y: Labels, receiver: Any, schema: Schema, labelled: bool = False
) -> tuple[Nest, Tensor | None]:
    """Prepare x, and y if `labelled`, as one batch. Unlike a stream, a compiler can trace it."""
    raw = False
    if not isinstance(x, Tensor) or isinstance(y, str):
        raw = receiver.frame_use == "raw"
        x, y = as_one_batch(x, y, raw)
    labels = as_labels(y, wait=False) if labelled else None
    return _send(receiver.cast(schema.encode(x, raw)), labels, receiver.device)


def labels_for(shape: torch.Size, y: Tensor, entries: Sequence[int] = ()) -> Tensor:
    """y, if it has a label for each grid of this `shape`. x's parts have `entries` rows."""
    if shape[:-1] == y.shape:
        return y
    if shape[0] != len(y):
        if len(y) in entries:
            raise _wrong_rows(len(y), shape)
        check_lengths(shape[0], len(y), "y")
    if not same_labels(shape[:-1], y.shape):
        wanted = ", ".join(map(str, shape[1:-1]))
        raise ValueError(
            f"y must have shape {f'(n, {wanted})' if wanted else '(n,) or (n, 1)'}, a label for "
            f"each of the grids {tuple(shape)} that the network gives, got {tuple(y.shape)}"
        )
    return y.reshape(shape[:-1])


def _may_be_graphs(rows: Rows) -> bool:
    """Whether the network may give another number of rows than x seems to have."""
    return isinstance(rows.x, Mapping) or is_opaque(rows.x)


def _send(x: Nest, y: Tensor | None, device: torch.device | None) -> tuple[Nest, Tensor | None]:
    x = move(x, device) if isinstance(x, Tensor) else send(x, device)
    return x, None if y is None else move(y, device or device_of(x))


def _wrong_rows(rows: int, shape: torch.Size) -> ValueError:
    return ValueError(
        f"net must give quantiles for each of the {rows} rows, got shape {tuple(shape)}"
    )


def _too_short(name: str, length: int) -> str:
    return f"x is longer than {name}, of length {length}; the two must have the same length"
