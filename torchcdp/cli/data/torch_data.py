"""The parts of a run whose `data._target_` returns torch Datasets or DataLoaders."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset

from torchcdp._distributed import rank, world_size
from torchcdp.cli.data.rows import LabelledRows, Parts, TrainingSource, numbered_targets
from torchcdp.cli.data.splitting import Splitter
from torchcdp.inputs.loaders import in_order, is_dataset
from torchcdp.inputs.nests import map_tensors
from torchcdp.inputs.rows import Rows, split_item

_BATCH_ROWS = 128


@dataclass(frozen=True)
class HeldBatches(LabelledRows):
    """Rows that were read once and kept, since a Dataset may give others at the next reading."""

    batches: list[Rows] = field(default_factory=list)

    @property
    def inputs(self) -> DataLoader:
        pairs: Any = [(batch.x, batch.y) for batch in self.batches]
        return DataLoader(pairs, batch_size=None, collate_fn=tuple, generator=torch.Generator())

    @property
    def labelled(self) -> tuple[Any, ...]:
        return (self.inputs,)

    def my_share(self) -> Self:
        mine = self.batches[rank() :: world_size()] or [self.batches[0].take(slice(0))]
        return replace(self, batches=mine)


def torch_parts(data: Any, name: str, split: Splitter) -> Parts:
    """Split one Dataset, or take the three parts as they are given: by name, or in order."""
    if is_dataset(data) and not isinstance(data, IterableDataset):
        places = split.places(len(data))
        train, *others = (Subset(data, rows.tolist()) for rows in places)
        held = (hold(part, name, rows) for part, rows in zip(others, places[1:], strict=True))
        return Parts(TrainingSource(train), *held)
    validation = None
    if isinstance(data, Mapping) and set(data) - {"validation"} == set(Parts._fields):
        data, validation = [data[part] for part in Parts._fields], data.get("validation")
    if not isinstance(data, list | tuple) or len(data) != 3 or not all(map(_readable, data)):
        got = f"the keys {list(data)}" if isinstance(data, Mapping) else type(data).__name__
        raise TypeError(
            "data._target_ must return a Dataset with a length, or a dict of Datasets or "
            f"DataLoaders under train, calibration and test; got {got}"
        )
    return Parts(TrainingSource(data[0], validation), hold(data[1], name), hold(data[2], name))


def hold(source: Any, name: str, positions: np.ndarray | None = None) -> HeldBatches:
    """Read a Dataset or a DataLoader of `(x, y)` pairs into memory."""
    if not _readable(source):
        raise TypeError(f"{name} must give a Dataset or a DataLoader; got {type(source).__name__}")
    loader = source if isinstance(source, DataLoader) else in_order(source, _BATCH_ROWS)
    # Copies free the workers' shared memory, each piece of which holds a file open.
    batches = [split_item(map_tensors(torch.clone, item), None, True) for item in loader]
    if not batches:
        raise ValueError(f"{name} gave no rows to calibrate or to test on")
    y = torch.cat([batch.y for batch in batches if batch.y is not None]).numpy(force=True)
    targets = numbered_targets(y)
    no_columns = pd.DataFrame(index=range(len(y)) if positions is None else positions)
    return HeldBatches(name, targets, no_columns, y, no_columns, no_columns, batches=batches)


def _readable(source: Any) -> bool:
    return isinstance(source, DataLoader) or is_dataset(source)
