"""The rows that a run uses, and their split into training, calibration and test parts."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcdp.cli.command import names
from torchcdp.cli.console import table_options
from torchcdp.data import synthetic
from torchcdp.inputs.checks import check_choice
from torchcdp.inputs.encoding import as_label
from torchcdp.tables.reading import Table

_GENERATORS = {"romano": synthetic.romano, "izbicki": synthetic.izbicki}


@dataclass(frozen=True)
class Dataset:
    """Aligned rows. The index of `x`, `ids` and `times` is the row's position in its source."""

    name: str
    target: str
    x: pd.DataFrame
    y: np.ndarray
    ids: pd.DataFrame
    groups: np.ndarray | None = None
    times: pd.Series | None = None
    rows_without_target: int = 0
    notation: dict[str, Any] = field(default_factory=dict)  # For reading files like this one.

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray | slice) -> "Dataset":
        return replace(
            self,
            x=self.x.iloc[rows],
            y=self.y[rows],
            ids=self.ids.iloc[rows],
            groups=None if self.groups is None else self.groups[rows],
            times=None if self.times is None else self.times.iloc[rows],
        )


class Parts(NamedTuple):
    train: Dataset
    calibration: Dataset
    test: Dataset


def from_generator(name: str, rows: int, seed: int, time: str | None = None) -> Dataset:
    """Draw one of the paper's data sets."""
    check_choice(name, "data.name", tuple(_GENERATORS))
    if time is not None:
        raise ValueError(f"split.time={time} names a column, which needs data=table")
    if not isinstance(rows, int) or rows < 1:
        raise ValueError(f"data.rows must be a whole number from 1; got {rows!r}")
    x, y = _GENERATORS[name](rows, seed)
    columns = ["x"] if x.shape[1] == 1 else [f"x{i + 1}" for i in range(x.shape[1])]
    frame = pd.DataFrame(x.numpy(), columns=columns)
    return Dataset(name, "y", frame, y.double().numpy(), frame[[]])


def from_table(
    path: str,
    target: str,
    ids: Any = None,
    drop: Any = None,
    text: Any = None,
    group: str | None = None,
    time: str | None = None,
    missing: Any = None,
    **options: Any,
) -> Dataset:
    """Read a file. Every column is a feature, apart from `target`, `ids` and `drop`."""
    with table_options("data."):
        table = Table(str(path), missing=names(missing), **options)
        target = table.find(target)
        group, time = (None if name is None else table.find(name) for name in (group, time))
        ids, drop, text = ([table.find(n) for n in names(given)] for given in (ids, drop, text))
        if target in (*ids, *drop, *text, group, time):
            raise ValueError(f"the target {target!r} cannot have a second role")
        features = [name for name in table.columns if name not in (target, *ids, *drop)]
        if not features:
            raise ValueError(f"{table.path} has no column left to predict {target!r} from")
        columns = list(dict.fromkeys([*features, target, *names(group), *names(time)]))
        frame, copies = table.read(columns, text=text + names(group), verbatim=ids)

    if frame[target].dtype.kind != "f":
        example = frame[target].dropna().iloc[0]
        raise ValueError(f"the target {target!r} must hold numbers, but it has {str(example)!r}")
    labelled = frame[target].notna().to_numpy()
    if not labelled.any():
        raise ValueError(f"the target {target!r} has no values in {table.path}")
    if left_out := int((~labelled).sum()):
        warnings.warn(
            f"{left_out:,} of {len(frame):,} rows have no {target!r} and are left out", stacklevel=2
        )
    return Dataset(
        name=table.path.name,
        target=target,
        x=frame[features],
        y=frame[target].to_numpy(),
        ids=copies,
        groups=None if group is None else group_labels(frame[group]),
        times=None if time is None else frame[time],
        rows_without_target=left_out,
        notation={"decimal_commas": table.decimal_commas, "missing": names(missing)},
    )[labelled]


def group_labels(column: pd.Series) -> np.ndarray:
    """Rows with no group form one of their own, `NA`, which no cell that was read can spell."""
    return column.astype(object).where(column.notna(), "NA").map(as_label).to_numpy(object)


def split(data: Dataset, calibration: float, test: float, in_order: bool, seed: int) -> Parts:
    """Split at random, or in order of `data.times`, or failing that in the order of the rows."""
    shares = (calibration, test)
    if not all(isinstance(share, float) and share > 0 for share in shares) or sum(shares) >= 1:
        raise ValueError(
            "split.calibration and split.test must be positive shares that add up to less than 1; "
            f"got {calibration!r} and {test!r}"
        )
    if not in_order:
        order = np.random.default_rng(seed).permutation(len(data))
    elif data.times is None:
        order = np.arange(len(data))
    elif data.times.dtype.kind not in "fM":
        raise ValueError(f"split.time needs dates or numbers, but {data.times.name!r} holds text")
    elif unknown := int(data.times.isna().sum()):
        raise ValueError(f"split.time needs a time for each row, but {unknown:,} have none")
    else:
        order = np.argsort(data.times.to_numpy(), kind="stable")
    cuts = [round(len(data) * (1 - calibration - test)), round(len(data) * (1 - test))]
    rows = np.split(order, cuts)
    if not all(map(len, rows)):
        raise ValueError(f"{len(data)} rows are too few to train, calibrate and test on")
    return Parts(*(data[part if in_order else np.sort(part)] for part in rows))
