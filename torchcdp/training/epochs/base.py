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
from torchcdp.inputs.nests import is_divisible, take_rows
from torchcdp.inputs.stream import Batch, labels_of
from torchcdp.inputs.types import Nest
from torchcdp.training.epochs.seeds import Part, reseed

HELD_SHARE, MOST_HELD = 0.15, 5000
_SAMPLED_NUMBERS, _FEWEST_SAMPLED = 2**22, 1000
NO_ROWS = (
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
        """Exactly `steps` batches. A short shard starts over, so that processes keep in step."""
        left = self.steps
        while left:
            before = left
            for batch in itertools.islice(self._one_pass(epoch), left):
                left -= 1
                yield batch
            if left == before:
                raise ValueError(NO_ROWS)

    def _one_pass(self, epoch: int) -> Iterator[Batch]:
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


def local_rows(rows: Tensor) -> Tensor:
    """This process's part of one batch's rows. The first ones repeat to even the parts out."""
    processes = _distributed.world_size()
    if processes == 1:
        return rows
    size = math.ceil(len(rows) / processes) * processes
    return rows[torch.arange(_distributed.rank(), size, processes, device="cpu") % len(rows)]


def copy_loader(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A loader like the user's, workers and collation included, but for these attributes."""
    copied = copy.copy(loader)
    # No public call copies a subclass of DataLoader, and a loader refuses assignments.
    # `_iterator` holds the original's persistent workers.
    vars(copied).update(attributes, _iterator=None)
    return copied


def announce_epoch(loader: DataLoader, epoch: int) -> None:
    """Tell the epoch to whatever shuffles by it, such as a DistributedSampler."""
    inner = getattr(loader.batch_sampler, "sampler", None)
    for part in loader.sampler, loader.batch_sampler, inner, loader.dataset:
        if callable(set_epoch := getattr(part, "set_epoch", None)):
            set_epoch(epoch)


def row_numbers(batch: Batch, places: Tensor) -> Tensor:
    """The numbers by which the user knows the rows at these places of a batch."""
    return batch.rows[places] if isinstance(batch.rows, Tensor) else batch.rows.start + places


def select(batch: Batch, rows: Tensor) -> Batch:
    """Some rows of a batch. If x cannot be divided, as a graph cannot, the others get weight 0."""
    y, weights = labels_of(batch), batch.weights
    if is_divisible(batch.x, len(y)):
        x, y, weights = (take_rows(part, rows) for part in (batch.x, y, weights))
        return Batch(x, y, None, weights, row_numbers(batch, rows))
    mask = rows.bincount(minlength=len(y)).double() * (len(y) / len(rows))
    return batch._replace(weights=mask if weights is None else mask * weights)


def rows_to_sample(numbers: int) -> int:
    """How many rows of this many numbers a sample may hold."""
    return max(_FEWEST_SAMPLED, _SAMPLED_NUMBERS // numbers)
