"""Reading rows by their indices: from memory, from a Dataset, or through the user's DataLoader."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from numbers import Integral

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    WeightedRandomSampler,
)

from torchcdp import _distributed
from torchcdp.inputs.checks import check_lengths
from torchcdp.inputs.loaders import in_order
from torchcdp.inputs.nests import is_divisible, join_rows, map_tensors, take_rows
from torchcdp.inputs.row_numbers import rows_at
from torchcdp.inputs.rows import Rows
from torchcdp.inputs.stream import Batch, Stream
from torchcdp.training.epochs.base import announce_epoch, copy_loader, select
from torchcdp.training.epochs.seeds import Part, seeded

_COLLECT_ROWS = 256


class Reader:
    """Rows that can be asked for by index, each with a weight and a subject's number if given."""

    batch_size: int | None = None  # the user's, if the source has one
    drop_last = False
    keeps_batches = False  # Whether the user's own sampler makes up the batches.
    in_memory = False
    may_be_a_shard = False  # Whether processes may hold different rows.

    def __init__(
        self, stream: Stream, count: int, weights: Tensor | None, subjects: Tensor | None
    ) -> None:
        for name, values in ("sample_weight", weights), ("subjects", subjects):
            if values is not None:
                check_lengths(count, len(values), name)
        self.stream, self.weights, self.subjects = stream, weights, subjects
        # How often an epoch draws each row, on average.
        self.draws = torch.ones(count, device="cpu")

    @property
    def indices(self) -> Tensor:
        """The rows that may be trained on. A sampler may keep others back, for calibration."""
        used = self.draws > 0
        return (used if self.weights is None else used & (self.weights > 0)).nonzero()[:, 0]

    def order(self, epoch: int) -> Iterator[Tensor]:
        """An epoch's indices, in pieces. These are its batches if `keeps_batches`."""
        yield torch.randperm(len(self.draws), device="cpu")

    def read(self, batches: Iterable[Tensor], training: bool = False) -> Iterator[Batch]:
        """The rows at each tensor of indices."""
        raise NotImplementedError

    def collect(self, device: torch.device) -> Batch:
        """Every row once. `device` is the one through which processes exchange their shards."""
        indices = self.indices
        if not len(indices):
            raise ValueError("fit needs at least 2 rows, got 0")
        size = len(indices) if self.in_memory else self.batch_size or _COLLECT_ROWS
        # Copies free the workers' shared memory, each piece of which holds a file open.
        keep = (lambda tensor: tensor) if self.in_memory else torch.clone
        parts = [map_tensors(keep, batch[:2]) for batch in self.read(indices.split(size))]
        x, y = parts[0] if len(parts) == 1 else join_rows(parts)
        weights, draws = self._weights_at(indices), self.draws[indices].double()
        if (draws != draws[0]).any():
            weights = draws if weights is None else weights * draws
        return Batch(x, y, None, weights, indices)

    def _weights_at(self, indices: Tensor) -> Tensor | None:
        return None if self.weights is None else self.weights[indices]


class MemoryReader(Reader):
    in_memory = True

    def __init__(self, stream: Stream, weights: Tensor | None, subjects: Tensor | None) -> None:
        x, y, *_ = stream.collect()
        assert y is not None
        super().__init__(stream, len(y), weights, subjects)
        self.x, self.y = map_tensors(Tensor.detach, x), y
        self.divisible = is_divisible(x, len(y))
        self.batch_size = None if self.divisible else len(y)

    def read(self, batches: Iterable[Tensor], training: bool = False) -> Iterator[Batch]:
        everything = Batch(self.x, self.y, None, self.weights, slice(0, len(self.y)))
        return (select(everything, rows) for rows in batches)


class DatasetReader(Reader):
    def __init__(
        self, stream: Stream, loader: DataLoader, weights: Tensor | None, subjects: Tensor | None
    ) -> None:
        super().__init__(stream, len(loader.dataset), weights, subjects)  # type: ignore[arg-type]
        # Two, so that a validation can interrupt an epoch.
        self._for_training = copy_loader(loader, batch_sampler=_Orders(), in_order=True)
        self._for_the_rest = copy_loader(
            loader, batch_sampler=_Orders(), in_order=True, persistent_workers=False, generator=None
        )

    def read(self, batches: Iterable[Tensor], training: bool = False) -> Iterator[Batch]:
        loader = self._for_training if training else self._for_the_rest
        asked = loader.batch_sampler.place(batches)  # type: ignore[union-attr]
        for item in loader:
            rows = asked.popleft()
            with rows_at(rows):
                part = self.stream.unpack(item)
                batch = self.stream.batch(part)
            if self.weights is not None:
                check_lengths(part.count, len(rows), "the batch's sample_weight")
            # With a label on each node of a graph, a row is not an item of the Dataset.
            numbers = rows if part.count == len(rows) else batch.rows
            yield batch._replace(weights=self._weights_at(rows), rows=numbers)


class LoaderReader(DatasetReader):
    """A Dataset in the order, and with the batches, of the user's loader."""

    may_be_a_shard = True

    def __init__(
        self,
        stream: Stream,
        loader: DataLoader,
        seed: int,
        weights: Tensor | None,
        subjects: Tensor | None,
    ) -> None:
        super().__init__(stream, loader, weights, subjects)
        self.loader, self.keeps_batches = loader, type(loader.batch_sampler) is not BatchSampler
        self.batch_size = getattr(loader.batch_sampler, "batch_size", None)
        self.drop_last = getattr(loader.batch_sampler, "drop_last", False)
        self.sampler = getattr(loader.batch_sampler, "sampler", None)
        self.draws.zero_()
        if isinstance(self.sampler, WeightedRandomSampler) and not self.keeps_batches:
            shares = self.sampler.weights / self.sampler.weights.sum()
            self.draws[: len(shares)] = shares * len(self.sampler)
        else:
            with seeded(seed, Part.ORDER, 0):
                for rows in self.order(0):
                    np.add.at(self.draws.numpy(), rows.numpy(), 1)
                    if self.keeps_batches:
                        self.batch_size = max(self.batch_size or 0, len(rows))

    def order(self, epoch: int) -> Iterator[Tensor]:
        announce_epoch(self.loader, epoch)
        assert self.loader.batch_sampler is not None
        pieces: Iterable = self.loader.batch_sampler
        if not self.keeps_batches:
            # Not the loader's own batches, which may drop the last rows.
            pieces = BatchSampler(self.sampler, 4096, drop_last=False)  # type: ignore[arg-type]
        return (
            torch.tensor([int(i) for i in piece], device="cpu") for piece in pieces if len(piece)
        )

    def collect(self, device: torch.device) -> Batch:
        batch = super().collect(device)
        if not isinstance(self.sampler, DistributedSampler):
            return batch
        shards = _distributed.gather_objects((batch.x, batch.y, batch.rows), device)
        x, y, rows = join_rows([map_tensors(Tensor.cpu, shard) for shard in shards])
        once = torch.from_numpy(np.unique(rows.numpy(), return_index=True)[1])
        return Batch(take_rows(x, once), y[once], None, self._weights_at(rows[once]), rows[once])


class _Orders:
    """A batch sampler that hands on whatever batches of indices are placed with it."""

    def place(self, batches: Iterable[Tensor]) -> deque[Tensor]:
        """Return a queue of the batches that the loader has taken, which it does ahead of time."""
        taken: deque[Tensor] = deque()

        def lists() -> Iterator[list[int]]:
            for rows in batches:
                taken.append(rows)
                yield rows.tolist()

        self._lists = lists()
        return taken

    def __iter__(self) -> Iterator[list[int]]:
        return self._lists


def reader_for(
    stream: Stream, seed: int, weights: Tensor | None, subjects: Tensor | None
) -> Reader | None:
    """A reader, or None if the source's rows cannot be asked for by index."""
    source = stream.source
    if isinstance(source, Rows):
        return MemoryReader(stream, weights, subjects)
    if not isinstance(source, DataLoader | IterableDataset):
        return DatasetReader(stream, in_order(source, 1), weights, subjects)
    if isinstance(source, DataLoader) and _goes_by_index(source):
        return LoaderReader(stream, source, seed, weights, subjects)
    if weights is not None or subjects is not None:
        raise ValueError(
            "sample_weight and subjects are matched to rows by index, which an IterableDataset or "
            "a loader of ready-made batches does not have; for subjects, pass validation= instead"
        )
    return None


def _goes_by_index(loader: DataLoader) -> bool:
    if isinstance(loader.dataset, IterableDataset) or not hasattr(loader.dataset, "__len__"):
        return False
    if loader.batch_sampler is None or type(loader).__iter__ is not DataLoader.__iter__:
        return False
    first = next(itertools.chain.from_iterable(loader.batch_sampler), 0)
    return isinstance(first, Integral | Tensor)
