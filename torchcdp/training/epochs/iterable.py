"""Epochs over rows that have no index, such as those of an IterableDataset.

A first pass keeps a random few in memory as the hold-out. Later passes may come in any order, so
they recognise those rows by their contents, and skip them. Batches that cannot be divided, such as
graphs, are held out as they are.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.inputs.errors import rows_from
from torchcdp.inputs.hashes import digest, row_hashes
from torchcdp.inputs.nests import RowList, is_divisible, leaves
from torchcdp.inputs.stream import Batch, Stream, labels_of
from torchcdp.training.epochs import base
from torchcdp.training.epochs.reservoir import Reservoir
from torchcdp.training.epochs.seeds import Part, seed_from

_HELD_BYTES, _FEWEST_HELD = 2**24, 256  # Large rows are held out in smaller numbers.
_COUNTED_ROWS = 2**17  # sampled to learn which rows and labels are rare
_FEW_COPIES = 8  # A row with more copies stays in training, as new data will have it too.


class IterableEpochs(base.Epochs):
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
        self._to_find = 0  # held-out rows that the next full pass should come across

    def survey(self) -> Iterator[Batch]:
        seed = seed_from(self.seed, Part.HOLD_OUT)
        candidates, hashes = Reservoir(base.MOST_HELD, seed), Reservoir(_COUNTED_ROWS, seed)
        undivided = Reservoir(base.MOST_HELD, seed)
        steps = rows = labels = self.batch_size = 0
        for batch in self._read(0):
            count = _count(batch)
            steps, rows = steps + 1, rows + count
            labels += digest(batch.y, places=torch.ones(count, device="cpu"))
            self.batch_size = max(self.batch_size, count)
            if self._holds_out:
                most = min(base.MOST_HELD, _rows_to_hold(batch))
                if _is_divisible(batch):
                    numbers = base.row_numbers(batch, torch.arange(count, device="cpu"))
                    candidates.add(batch.x, batch.y, numbers, most=most)
                else:
                    undivided.add(RowList([batch]), most=math.ceil(most / count))
                hashes.add(*(torch.from_numpy(h.view(np.int64)) for h in _hashes(batch)))
            yield batch
        everyone = self._gather((steps, rows, labels))
        if min(other[1] for other in everyone) < 2:
            raise ValueError(f"fit needs at least 2 rows on every process, got {rows}")
        self.steps = max(other[0] for other in everyone)
        self.surveys_overlap = len(set(everyone)) == 1
        if self._holds_out:
            candidates.size = min(candidates.size, base.held_count(rows))
            undivided.size = min(undivided.size, math.ceil(base.HELD_SHARE * steps))
            if steps == 1 and undivided.parts():
                raise ValueError(
                    "fit cannot hold out a loader's only batch; pass that batch itself as x, or "
                    "pass validation="
                )
            self._hold(candidates, undivided, hashes)

    def probe(self) -> Batch:
        for batch in self._read(0):
            return batch
        raise ValueError(base.NO_ROWS)

    def held_out(self) -> Iterator[Batch]:
        if self.surveys_overlap:
            return iter(self._held[_distributed.rank() :: _distributed.world_size()])
        return iter(self._held)

    def _hold(self, sample: Reservoir, undivided: Reservoir, hashes: Reservoir) -> None:
        """Keep the sampled rows, and the hashes by which later epochs recognise and skip them.

        One hash covers x and y. Augmentation changes that, so another covers the label alone, and
        is used if no other row has that label.
        """
        self._held = held = [
            base.select(Batch(x, y, None, None, numbers), rows)
            for x, y, numbers in sample.parts()
            for rows in torch.arange(len(y), device="cpu").split(self.batch_size)
        ] + [batch for (batches,) in undivided.parts() for batch in batches]
        rows, labels = (np.concatenate(part) for part in zip(*map(_hashes, held), strict=True))
        all_rows, all_labels = (column.numpy().view(np.uint64) for column in hashes.parts()[0])
        rare, unique = _copies(rows, all_rows) <= _FEW_COPIES, _copies(labels, all_labels) <= 1
        self._held_rows = np.sort(np.concatenate(self._gather(rows[rare])))
        self._held_labels = np.sort(np.concatenate(self._gather(labels[unique])))
        # If labels are mostly unique, a row that no epoch recognises is simply not repeated.
        self._to_find = int(rare.sum()) if unique.mean() < 0.5 else 0

    def _one_pass(self, epoch: int) -> Iterator[Batch]:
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
                rows = base.local_rows(rows) if splits else rows
                yield (
                    batch if len(rows) == _count(batch) and not splits else base.select(batch, rows)
                )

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


def _as_loader(source: object, batch_size: int | None) -> DataLoader:
    if not isinstance(source, DataLoader):
        return DataLoader(source, batch_size or base.default_batch_size(0))  # type: ignore[arg-type]
    if batch_size is None:
        return source
    if source.batch_size is None:
        warn("batch_size has no effect, since the loader's batches come ready-made")
        return source
    batches = BatchSampler(source.sampler, batch_size, source.drop_last)
    return base.copy_loader(source, batch_sampler=batches, batch_size=batch_size)


def _count(batch: Batch) -> int:
    return len(labels_of(batch))


def _rows_to_hold(batch: Batch) -> int:
    size = sum(leaf.nbytes for leaf in leaves(batch.x) if isinstance(leaf, Tensor))
    return max(_FEWEST_HELD, _HELD_BYTES * _count(batch) // max(size, 1))


def _is_divisible(batch: Batch) -> bool:
    return is_divisible(batch.x, _count(batch))


def _hashes(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Of each row, and of its labels."""
    count, x = _count(batch), batch.x
    if not _is_divisible(batch):  # A row is then known by its place among these very labels.
        x = torch.arange(count, device="cpu") + digest(batch.y) % 2**62
    return row_hashes({"x": x, "y": batch.y}, count), row_hashes((batch.y,), count)


def _copies(values: np.ndarray, among: np.ndarray, is_sorted: bool = False) -> np.ndarray:
    among = among if is_sorted else np.sort(among)
    return among.searchsorted(values, "right") - among.searchsorted(values, "left")
