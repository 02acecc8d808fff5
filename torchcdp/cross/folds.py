"""The folds of one fit: each one's rows, and the settings of the model that is blind to them."""

from collections.abc import Sized
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader, IterableDataset, Subset

from torchcdp import _distributed
from torchcdp.inputs.checks import as_weights, check_lengths
from torchcdp.inputs.frames import as_pandas
from torchcdp.inputs.groups import Group, as_groups
from torchcdp.inputs.nests import take_rows
from torchcdp.inputs.rows import Rows
from torchcdp.inputs.splits import deal_rows
from torchcdp.inputs.stream import Stream
from torchcdp.inputs.types import Inputs, Labels
from torchcdp.training import Settings


class Folds:
    """Labelled rows, dealt into `count` folds, with the keywords that `fit` was given."""

    def __init__(
        self, x: Inputs, y: Labels, count: int, seed: int, keywords: dict, raw: bool
    ) -> None:
        self.keywords, self.settings = keywords, Settings.from_keywords(keywords)
        self._x, self.count = x if raw else as_pandas(x), count
        self.stream = Stream(self._x, y, labelled=True, raw=raw)
        if isinstance(self.settings.optimizer, Optimizer):
            raise ValueError(
                "each fold trains a copy of the network, so optimizer must be a function from "
                "the parameters to an optimizer, not a ready-made one"
            )
        rows, given = _count_rows(self.stream), self.settings
        self.subjects: list[Group] = list(range(rows))
        self.weights = None
        if given.subjects is not None:
            self.subjects = as_groups(given.subjects, "subjects")
            check_lengths(rows, len(self.subjects), "subjects")
        if given.sample_weight is not None:
            self.weights = as_weights(given.sample_weight, "sample_weight")
            check_lengths(rows, len(self.weights), "sample_weight")
        if (distinct := len(set(self.subjects))) < count:
            what = "rows" if given.subjects is None else "subjects"
            raise ValueError(f"folds={count} needs at least {count} {what}, got {distinct}")
        self.fold_of = deal_rows(self.subjects, [1.0] * count, seed)

    def training(self, fold: int) -> tuple[tuple[Any, Any], dict[str, Any]]:
        """The other folds' `(x, y)`, and the keywords to fit on them with."""
        rows, keywords = (self.fold_of != fold).nonzero()[:, 0], dict(self.keywords)
        if self.settings.subjects is not None:
            keywords["subjects"] = [self.subjects[row] for row in rows.tolist()]
        if self.weights is not None:
            keywords["sample_weight"] = self.weights[rows]
        if self.settings.tensorboard is not None:
            keywords["tensorboard"] = Path(self.settings.tensorboard) / f"fold-{fold}"
        if self.settings.checkpoint is not None:
            # Kept until all folds are done, so that resuming does not train this one again.
            keywords |= {"checkpoint": self._checkpoint(fold), "keep_checkpoint": True}
        return self._take(rows), keywords

    def held_out(self, fold: int) -> tuple[Any, Any]:
        """This process's shard of the fold's own `(x, y)`."""
        rows = (self.fold_of == fold).nonzero()[:, 0]
        return self._take(rows[_distributed.rank() :: _distributed.world_size()])

    def remove_checkpoints(self) -> None:
        """Clear up after the last fold, unless the user keeps the checkpoints."""
        if self.settings.checkpoint is not None and not self.settings.keep_checkpoint:
            for fold in range(self.count):
                self._checkpoint(fold).unlink(missing_ok=True)

    def _checkpoint(self, fold: int) -> Path:
        path = Path(self.settings.checkpoint or "").expanduser()
        return path.with_stem(f"{path.stem}-{fold}")

    def _take(self, rows: Tensor) -> tuple[Any, Any]:
        source: Any = self.stream.source
        key = self.stream.label_key
        if not isinstance(source, Rows):
            return Subset(source, rows.tolist()), key
        if key is None:
            return source.take(rows)[:2]
        # The labels stay under their key, so that each model learns to keep it from its network.
        return take_rows(self._x, rows), key


def _count_rows(stream: Stream) -> int:
    source = stream.source
    if isinstance(source, Rows) and source.divisible:
        return source.count
    if isinstance(source, Rows | DataLoader | IterableDataset) or not isinstance(source, Sized):
        given = source.x if isinstance(source, Rows) else source
        raise TypeError(
            "folds need rows that can be picked by number: pass data in memory or a Dataset "
            f"with a length, such as a loader's `dataset`; got a {type(given).__name__}"
        )
    return len(source)
