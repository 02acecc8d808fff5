"""Internal: a stream of training rows as epochs of batches, less some rows that are held out.

`indexed` is for rows that can be asked for by number, and `iterable` for those that cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.stream import Batch, Stream
from torchcdp.training.epochs.base import Epochs
from torchcdp.training.epochs.indexed import IndexedEpochs
from torchcdp.training.epochs.iterable import IterableEpochs
from torchcdp.training.epochs.readers import reader_for

Note = Callable[..., None]  # Is shown x of some rows, and y if they are trained on.


class TrainingRows(NamedTuple):
    """A labelled stream, with a weight and a subject's number for each row's index if given."""

    stream: Stream
    weights: Tensor | None
    subjects: Tensor | None
    seed: int
    device: torch.device  # where this process works
    note: Note

    def epochs(self, batch_size: int | None, hold_out: bool) -> Epochs:
        if (reader := reader_for(self.stream, self.seed, self.weights, self.subjects)) is None:
            return IterableEpochs(self.stream, self.seed, self.device, batch_size, hold_out)
        return IndexedEpochs(reader, self.seed, self.device, batch_size, hold_out)

    def collect(self) -> Batch:
        """Every row once, as one batch. How often a sampler draws a row goes into its weight."""
        reader = reader_for(self.stream, self.seed, self.weights, self.subjects)
        batch = self.stream.collect() if reader is None else reader.collect(self.device)
        if _distributed.rank() == 0:
            self.note(batch.x, batch.y)
        return batch
