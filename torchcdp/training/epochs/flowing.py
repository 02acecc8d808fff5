"""Epochs over rows that have no index, such as those of an IterableDataset.

A first pass keeps a random few in memory as the hold-out. Later passes may come in any order, so
they know those rows again by their contents, and skip them.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.inputs.errors import rows_from
from torchcdp.inputs.nests import join_rows, leaves, row_counts, take_rows
from torchcdp.inputs.stream import Batch, Stream, labels_of
from torchcdp.training.epochs import base
from torchcdp.training.epochs.hashes import digest, row_hashes
from torchcdp.training.epochs.seeds import Part, seed_from

_HELD_BYTES, _FEWEST_HELD = 2**24, 256  # Large rows are held out in smaller numbers.
_COUNTED_ROWS = 2**17  # sampled to learn which rows and labels are rare
_FEW_COPIES = 8  # A row with more copies is no leak: new rows will hold it too.


class FlowingEpochs(base.Epochs):
    """Processes that all get the same rows split each batch. Otherwise each has a shard."""

    def __init__(
        self,
        stream: Stream,
        seed: int,
        device: torch.device,
        batch_size: int | None,
        hold_out: bool,
    ) -> None:
        super().__init__(seed, device)
        self.stream, self._holds_out = stream, hold_out
        self.loader = _as_loader(stream.source, batch_size)
        self._held: list[Batch] = []
        self._held_rows = self._held_labels = np.zeros(0, np.uint64)
        self._to_find = 0  # held-out rows that the next whole pass should come across

    def survey(self) -> Iterator[Batch]:
        seed = seed_from(self.seed, Part.HOLD_OUT)
        candidates, hashes = _Candidates(seed), base.Sample(_COUNTED_ROWS, seed)
        steps = rows = labels = self.batch_size = 0
        for batch in self._read(0):
            count = _count(batch)
            steps, rows = steps + 1, rows + count
            labels += digest(batch.y, places=torch.ones(count, device="cpu"))
            self.batch_size = max(self.batch_size, count)
            if self._holds_out:
                candidates.add(batch)
                hashes.add(*(torch.from_numpy(h.view(np.int64)) for h in _hashes(batch)))
            yield batch
        everyone = self._gather((steps, rows, labels))
        if min(other[1] for other in everyone) < 2:
            raise ValueError(f"fit needs at least 2 rows on every process, got {rows}")
        self.steps = max(other[0] for other in everyone)
        self.surveys_overlap = len(set(everyone)) == 1
        if self._holds_out:
            self._hold(candidates.lowest(base.held_count(rows), self.batch_size), hashes)

    def probe(self) -> Batch:
        for batch in self._read(0):
            return batch
        raise ValueError(base.RAN_DRY)

    def held_out(self) -> Iterator[Batch]:
        if self.surveys_overlap:
            return iter(self._held[_distributed.rank() :: _distributed.world_size()])
        return iter(self._held)

    def _hold(self, held: list[Batch], hashes: base.Sample) -> None:
        """A row is known by all its numbers or, as augmentation changes x, by a unique label."""
        self._held = held
        rows, labels = (np.concatenate(part) for part in zip(*map(_hashes, held), strict=True))
        all_rows, all_labels = (column.numpy().view(np.uint64) for column in hashes.columns())
        rare, unique = _copies(rows, all_rows) <= _FEW_COPIES, _copies(labels, all_labels) <= 1
        self._held_rows = np.sort(np.concatenate(self._gather(rows[rare])))
        self._held_labels = np.sort(np.concatenate(self._gather(labels[unique])))
        # Unique labels that never come back are fresh data, and no leak.
        self._to_find = int(rare.sum()) if unique.mean() < 0.5 else 0

    def _pass(self, epoch: int) -> Iterator[Batch]:
        self._seed_reading(epoch)
        splits = self.surveys_overlap and _distributed.world_size() > 1
        found = 0
        for step, batch in enumerate(self._read(epoch), 1):
            rows = torch.arange(_count(batch), device="cpu")
            if self._holds_out:
                hashes = zip(_hashes(batch), (self._held_rows, self._held_labels), strict=True)
                held = sum(_copies(new, known, True) for new, known in hashes) > 0
                rows, found = rows[torch.from_numpy(~held)], found + int(np.sum(held))
            if step == self.steps:
                self._check_found(found)
            # Batch normalisation cannot train on a lone row.
            if len(rows) >= (2 if self.batch_size > 2 else 1):
                rows = base.own_share(rows) if splits else rows
                yield batch if len(rows) == _count(batch) and not splits else _take(batch, rows)

    def _check_found(self, found: int) -> None:
        if found < self._to_find / 2:
            warn(
                "fit cannot know its held-out rows again, since x changes between epochs and "
                "labels repeat; it may train on them, and then stop late and report too small a "
                "validation_volume. Pass validation="
            )
        self._to_find = 0

    def _read(self, epoch: int) -> Iterator[Batch]:
        base.announce_epoch(self.loader, epoch)
        first = 0
        for item in self.loader:
            with rows_from(first):
                part = self.stream.unpack(item)
            if part.count:
                yield self.stream.batch(part, first)
            first += part.count


class _Candidates:
    """The rows with the lowest random lots so far."""

    def __init__(self, seed: int) -> None:
        self._generator = torch.Generator().manual_seed(seed)
        self._parts: list[tuple[Batch, Tensor]] = []
        self._limit, self._count, self._most = 1.0, 0, base.MOST_HELD

    def add(self, batch: Batch) -> None:
        size = sum(leaf.nbytes for leaf in leaves(batch.x) if isinstance(leaf, Tensor))
        self._most = min(self._most, max(_FEWEST_HELD, _HELD_BYTES * _count(batch) // max(size, 1)))
        lots = torch.rand(
            _count(batch), generator=self._generator, dtype=torch.float64, device="cpu"
        )
        self._keep(batch, lots)
        if self._count > 1.25 * self._most:
            self._thin_out(self._most)

    def lowest(self, count: int, batch_size: int) -> list[Batch]:
        """That many rows, joined into batches as far as their padding allows."""
        self._thin_out(min(count, self._most))
        by_shape = defaultdict(list)
        for batch, _ in self._parts:
            shapes = tuple(getattr(leaf, "shape", (0,))[1:] for leaf in leaves(batch.x))
            by_shape[shapes].append((batch.x, batch.y, batch.rows))
        joined = [Batch(x, y, None, None, rows) for x, y, rows in map(join_rows, by_shape.values())]
        pieces = ((b, torch.arange(_count(b), device="cpu").split(batch_size)) for b in joined)
        return [_take(batch, rows) for batch, parts in pieces for rows in parts]

    def _keep(self, batch: Batch, lots: Tensor) -> None:
        if len(rows := (lots <= self._limit).nonzero()[:, 0]):
            self._parts.append((_take(batch, rows), lots[rows]))
            self._count += len(rows)

    def _thin_out(self, count: int) -> None:
        self._limit = float(torch.cat([lots for _, lots in self._parts]).sort().values[:count][-1])
        parts, self._parts, self._count = self._parts, [], 0
        while parts:
            self._keep(*parts.pop())


def _as_loader(source: object, batch_size: int | None) -> DataLoader:
    if not isinstance(source, DataLoader):
        return DataLoader(source, batch_size or base.default_batch_size(0))  # type: ignore[arg-type]
    if batch_size is None:
        return source
    if source.batch_size is None:
        warn("batch_size has no effect, since the loader's batches come ready-made")
        return source
    batches = BatchSampler(source.sampler, batch_size, source.drop_last)
    return base.altered(source, batch_sampler=batches, batch_size=batch_size)


def _count(batch: Batch) -> int:
    return len(labels_of(batch))


def _take(batch: Batch, rows: Tensor) -> Batch:
    if set(row_counts(batch.x)) != {_count(batch)}:
        raise ValueError(
            f"fit cannot take single rows out of a batch whose parts have {row_counts(batch.x)} "
            "rows; pass validation=, and give each process its own shard"
        )
    x, y = take_rows((batch.x, batch.y), rows)
    return Batch(x, y, None, None, base.row_numbers(batch, rows))


def _hashes(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Of each whole row, and of its labels."""
    return row_hashes((batch.x, batch.y), _count(batch)), row_hashes((batch.y,), _count(batch))


def _copies(values: np.ndarray, among: np.ndarray, is_sorted: bool = False) -> np.ndarray:
    among = among if is_sorted else np.sort(among)
    return among.searchsorted(values, "right") - among.searchsorted(values, "left")
