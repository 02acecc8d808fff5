"""Epochs over rows that have indices. Held-out rows are taken out of the sampler's order."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp._warnings import warn
from torchcdp.inputs.hashes import digest, scramble
from torchcdp.inputs.splits import split_subjects
from torchcdp.inputs.stream import Batch
from torchcdp.inputs.types import Nest
from torchcdp.training.epochs.base import Epochs, default_batch_size, held_count, local_rows
from torchcdp.training.epochs.readers import MemoryReader, Reader
from torchcdp.training.epochs.seeds import Part, reseed, seed_from, seeded

_PROBE_ROWS = 16


class IndexedEpochs(Epochs):
    """Processes with the same data split each batch. Those whose loaders differ have shards."""

    def __init__(
        self,
        reader: Reader,
        seed: int,
        device: torch.device,
        batch_size: int | None,
        hold_out: bool,
    ) -> None:
        super().__init__(seed, device)
        self.reader, self._indices = reader, reader.indices
        if not min(self._gather(len(self._indices))):
            raise ValueError("fit needs at least 2 rows, and one on every process, got 0")
        self._splits_batches = self._same_data_everywhere()
        self._kept = self._keep(hold_out)
        if batch_size and reader.keeps_batches:
            warn("batch_size has no effect, since the loader's batch_sampler makes the batches")
        drawn = round(float(reader.draws[self._kept].double().sum()))
        if batch_size and not self._splits_batches:
            batch_size = math.ceil(batch_size / _distributed.world_size())
        size = batch_size or reader.batch_size or default_batch_size(drawn)
        self.batch_size = max(1, min(size, drawn))
        if reader.keeps_batches:
            with seeded(seed, Part.ORDER, 0):
                steps = sum(1 for _ in self._index_batches(0))
        else:
            steps = (math.floor if reader.drop_last else math.ceil)(drawn / self.batch_size)
        self.steps = max(1, *self._gather(steps))

    def survey(self) -> Iterator[Batch]:
        return self._read_own(self._indices)

    def probe(self) -> Batch:
        (batch,) = self.reader.read([self._indices[: min(_PROBE_ROWS, self.batch_size)]])
        return batch

    def in_memory(self) -> tuple[Nest, Tensor] | None:
        if isinstance(reader := self.reader, MemoryReader) and reader.divisible:
            return reader.x, reader.y
        return None

    def held_out(self) -> Iterator[Batch]:
        return self._read_own(self._indices[~self._kept[self._indices]])

    def _read_own(self, indices: Tensor) -> Iterator[Batch]:
        size = self.batch_size
        if self._splits_batches:
            processes = _distributed.world_size()
            indices, size = indices[_distributed.rank() :: processes], math.ceil(size / processes)
        return self.reader.read(indices[top : top + size] for top in range(0, len(indices), size))

    def _one_pass(self, epoch: int) -> Iterator[Batch]:
        # Samplers draw when they start, which all processes must do alike.
        reseed(self.seed, Part.ORDER, epoch)
        batches = self._index_batches(epoch)
        batches = itertools.chain(list(itertools.islice(batches, 1)), batches)
        self._seed_reading(epoch)
        return self.reader.read(map(local_rows, batches) if self._splits_batches else batches, True)

    def _index_batches(self, epoch: int) -> Iterator[Tensor]:
        pieces = (rows[self._kept[rows]] for rows in self.reader.order(epoch))
        if self.reader.keeps_batches:
            # Batch normalisation cannot train on a lone row.
            return (rows for rows in pieces if len(rows) >= min(2, self.batch_size))
        return _in_batches(pieces, self.batch_size)

    def _same_data_everywhere(self) -> bool:
        if _distributed.world_size() == 1:
            return True
        rows = self._indices if self.reader.in_memory else self._indices[:_PROBE_ROWS]
        readings = []
        for _ in range(2):
            with seeded(self.seed, Part.SURVEY):
                (batch,) = self.reader.read([rows])
            readings.append([digest(batch.x, places=rows), digest(batch.y)])
        # What differs between two readings, such as an unseeded augmentation, tells nothing.
        repeatable = [first for first, second in zip(*readings, strict=True) if first == second]
        own = digest(self._indices), repeatable
        same = all(other == own for other in self._gather(own))
        if not same and not self.reader.may_be_a_shard:
            raise ValueError(
                "the processes differ in data; each must pass fit the same rows, which fit then "
                "shards, or a DataLoader of its own shard"
            )
        return same

    def _keep(self, hold_out: bool) -> Tensor:
        """Which of the source's rows to train on.

        Each subject, or else each row, gets a key that depends only on its number, and the lowest
        keys are held out. So processes agree, even if a sampler moves rows between them.
        """
        reader, count = self.reader, len(self.reader.draws)
        kept = torch.ones(count, dtype=torch.bool, device="cpu")
        if reader.weights is not None:
            kept &= reader.weights > 0
        if not hold_out:
            return kept
        numbers = np.arange(count) if reader.subjects is None else reader.subjects.numpy()
        keys = scramble(numbers + seed_from(self.seed, Part.HOLD_OUT))
        own = np.sort(keys[self._indices.numpy()])
        shards = 1 if self._splits_batches else _distributed.world_size()
        held = held_count(sum(self._gather(len(own))[:shards]))
        lowest = np.concatenate(self._gather(own[:held])[:shards])
        lowest = lowest[split_subjects(lowest, [held], at=0) == 0]
        lowest = lowest[lowest < min(self._gather(own[-1]))]  # Each process keeps one to train on.
        if not len(lowest):
            unit = "rows" if reader.subjects is None else "subjects"
            raise ValueError(f"fit needs at least 2 {unit}, to hold one out; or pass validation=")
        return kept & torch.from_numpy(keys > lowest.max())


def _in_batches(pieces: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    """Regroup indices. The last batch is filled up from the first, so that all have one size."""
    first = rest = torch.zeros(0, dtype=torch.int64, device="cpu")
    for piece in pieces:
        rest = torch.cat([rest, piece])
        while len(rest) >= size:
            batch, rest = rest[:size], rest[size:]
            first = first if len(first) else batch
            yield batch
    if len(rest):
        yield torch.cat([rest, first])[:size]
