"""What every source of epochs offers, and the rules that they share."""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchcdp import _distributed
from torchcdp.inputs.stream import Batch
from torchcdp.inputs.types import Nest
from torchcdp.training.epochs.seeds import Part, reseed

HELD_SHARE, MOST_HELD = 0.15, 5000
_SAMPLED_NUMBERS, _FEWEST_SAMPLED = 2**22, 1000  # Wide rows are sampled in smaller numbers.
RAN_DRY = (
    "x gave no rows to train on; fit reads it anew for each epoch, so it cannot be empty, "
    "or a generator that runs only once"
)


class Epochs:
    """One process's batches. The attributes are known once `survey` has run to its end."""

    steps: int  # in an epoch, the same for all processes
    batch_size: int
    surveys_overlap = False  # Whether every process has surveyed the same rows.

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self.device = seed, device

    def survey(self) -> Iterator[Batch]:
        """Every row once, held out or not."""
        raise NotImplementedError

    def probe(self) -> Batch:
        """A few rows, the same ones each time if the source allows it."""
        raise NotImplementedError

    def in_memory(self) -> tuple[Nest, Tensor] | None:
        """All of x and y, if the user passed them so."""
        return None

    def held_out(self) -> Iterator[Batch]:
        """This process's part of the rows that no process trains on."""
        raise NotImplementedError

    def batches(self, start: int = 0) -> Iterator[Batch]:
        """The training batches from step `start` on, without end."""
        first, done = divmod(start, self.steps)
        batches = itertools.chain.from_iterable(map(self._epoch, itertools.count(first)))
        # At once, and not on the first `next`: reading draws random numbers.
        for _ in range(done):
            next(batches)
        return batches

    def _epoch(self, epoch: int) -> Iterator[Batch]:
        """Exactly `steps` batches. A short shard starts over, so that no process runs dry."""
        left = self.steps
        while left:
            before = left
            for batch in itertools.islice(self._pass(epoch), left):
                left -= 1
                yield batch
            if left == before:
                raise ValueError(RAN_DRY)

    def _pass(self, epoch: int) -> Iterator[Batch]:
        raise NotImplementedError

    def _seed_reading(self, epoch: int) -> None:
        reseed(self.seed, Part.READING, epoch, _distributed.rank())

    def _gather(self, value: Any) -> list[Any]:
        return _distributed.gather_objects(value, self.device)


def held_count(rows: int) -> int:
    if rows < 2:
        raise ValueError(f"fit needs at least 2 rows, got {rows}")
    return min(math.ceil(HELD_SHARE * rows), MOST_HELD)


def default_batch_size(rows: int) -> int:
    return 64 if rows < 5000 else 256


def own_share(rows: Tensor) -> Tensor:
    """This process's part of one batch's rows. The first ones repeat to even the parts out."""
    processes = _distributed.world_size()
    if processes == 1:
        return rows
    size = math.ceil(len(rows) / processes) * processes
    return rows[torch.arange(_distributed.rank(), size, processes) % len(rows)]


def altered(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A loader like the user's, workers and collation included, but for these attributes."""
    twin = copy.copy(loader)
    # A loader refuses assignments. `_iterator` holds the original's persistent workers.
    vars(twin).update(attributes, _iterator=None)
    return twin


def announce_epoch(loader: DataLoader, epoch: int) -> None:
    """Tell the epoch to whatever shuffles by it, such as a DistributedSampler."""
    inner = getattr(loader.batch_sampler, "sampler", None)
    for part in loader.sampler, loader.batch_sampler, inner, loader.dataset:
        if callable(set_epoch := getattr(part, "set_epoch", None)):
            set_epoch(epoch)


def row_numbers(batch: Batch, places: Tensor) -> Tensor:
    """The numbers by which the user knows the rows at these places of a batch."""
    return batch.rows[places] if isinstance(batch.rows, Tensor) else batch.rows.start + places


class Sample:
    """A uniform sample of at most `size` of the rows that are added, in bounded memory."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self._generator = size, torch.Generator().manual_seed(seed)
        self._parts: list[tuple[Tensor, ...]] = []

    def add(self, *columns: Tensor) -> None:
        lots = torch.rand(
            len(columns[0]), generator=self._generator, dtype=torch.float64, device="cpu"
        )
        self._parts.append((lots, *(column.to("cpu", copy=True) for column in columns)))
        numbers = sum(math.prod(column.shape[1:]) for column in columns)
        self.size = min(self.size, max(_FEWEST_SAMPLED, _SAMPLED_NUMBERS // numbers))
        # Many small tensors that live long would keep the heap from reusing the batches' memory.
        if len(self._parts) > 32 or len(lots) > self.size // 32:
            self._thin_out(exactly=False)

    def join_processes(self, device: torch.device, processes: int) -> None:
        """Make this a sample of what the first `processes` processes added."""
        self._thin_out()
        everyone = _distributed.gather_objects(self._parts, device)[:processes]
        self._parts = [part for parts in everyone for part in parts]

    def columns(self) -> tuple[Tensor, ...]:
        """The sampled rows of each column, in the order in which they came."""
        self._thin_out()
        return self._parts[0][1:] if self._parts else ()

    def _thin_out(self, exactly: bool = True) -> None:
        if self._parts:
            columns = [torch.cat(column) for column in zip(*self._parts, strict=True)]
            if len(columns[0]) > self.size and (exactly or len(columns[0]) > 2 * self.size):
                kept = columns[0].argsort()[: self.size].sort().values
                columns = [column[kept] for column in columns]
            self._parts = [tuple(columns)]
