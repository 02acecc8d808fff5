"""The labelled rows of a run, and the three parts into which they are split."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from torch.utils.data import DataLoader, Dataset

from torchcdp.cli.processes import shard
from torchcdp.inputs.row_numbers import rows_at


@dataclass(frozen=True)
class LabelledRows:
    """Rows in memory. Each frame's index is the row's position in its source.

    `y` is `(n,)`, or `(n, H)` for H targets. `roles` has a column for each role in use: `group`
    (to calibrate by), `time` (to order by), `by` (the row's subject) and `weight` (in training).
    """

    name: str
    targets: list[str]
    x: pd.DataFrame
    y: np.ndarray
    ids: pd.DataFrame
    roles: pd.DataFrame
    rows_without_target: int = 0
    conventions: dict[str, Any] = field(default_factory=dict)  # For reading files like this one.

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        x, ids, roles = (frame.iloc[rows] for frame in (self.x, self.ids, self.roles))
        return replace(self, x=x, y=self.y[rows], ids=ids, roles=roles)

    def __add__(self, other: Self) -> Self:
        """Both parts of one source, in the source's order."""
        x, ids, roles = (
            pd.concat([getattr(self, name), getattr(other, name)]) for name in ("x", "ids", "roles")
        )
        both = replace(self, x=x, y=np.concatenate([self.y, other.y]), ids=ids, roles=roles)
        return both[np.argsort(x.index)]

    @property
    def inputs(self) -> Any:
        """What the model takes as x."""
        return self.x

    @property
    def labelled(self) -> tuple[Any, ...]:
        """What `fit` and `calibrate` take as x and y."""
        return self.x, self.y

    def role(self, name: str) -> np.ndarray | None:
        return self.roles[name].to_numpy() if name in self.roles else None

    def numbered(self) -> AbstractContextManager[None]:
        """Inside, an error about one of these rows gives its position in the source."""
        return rows_at(self.x.index)

    def of_target(self, index: int) -> Self:
        return replace(self, targets=[self.targets[index]], y=self.y[:, index])

    def my_share(self) -> Self:
        """The rows of this process. Together, the processes have each row once."""
        return self[shard(len(self))]


@dataclass(frozen=True)
class TrainingSource:
    """A Dataset or a DataLoader that only `fit` reads, anew in each epoch."""

    source: Dataset | DataLoader
    validation: Dataset | DataLoader | None = None

    @property
    def labelled(self) -> tuple[Any, ...]:
        return (self.source,)

    def role(self, name: str) -> None:
        return None

    def numbered(self) -> AbstractContextManager[None]:
        return nullcontext()


class Parts(NamedTuple):
    train: LabelledRows | TrainingSource
    calibration: LabelledRows
    test: LabelledRows

    def sizes(self) -> dict[str, int | None]:
        """The rows in each part; None for a stream that does not know its length."""
        train: Any = self.train
        if isinstance(train, TrainingSource):
            train = train.source.dataset if isinstance(train.source, DataLoader) else train.source
        known = len(train) if hasattr(train, "__len__") else None
        return {"train": known, "calibration": len(self.calibration), "test": len(self.test)}


def by_target(y: np.ndarray) -> np.ndarray:
    """Labels as `(H, n)`, where one target gives H = 1."""
    return y.reshape(len(y), -1).T


def numbered_targets(y: np.ndarray) -> list[str]:
    """Names for the targets of labels `(n,)` or `(n, H)` that have none."""
    return ["y"] if y.ndim == 1 else [f"y{i + 1}" for i in range(y.shape[1])]
