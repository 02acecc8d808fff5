"""One label a row that names the row's group, as plain values that compare and save faithfully."""

import datetime
import sys
from typing import Any

import numpy as np
from torch import Tensor

from torchcdp.inputs.errors import RowError

Group = str | int | float


class _Moment(int):
    """A date or time as nanoseconds since 1970, so that every library's spelling is equal."""

    def __repr__(self) -> str:
        return str(np.datetime_as_string(np.datetime64(int(self), "ns"), unit="auto"))


def as_groups(groups: Any, name: str = "groups") -> list[Group]:
    """Convert text, numbers, dates, or bins such as those of `pandas.qcut`."""
    if isinstance(groups, Tensor) or np.ma.is_masked(groups):
        groups = groups.tolist()
    array = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"{name} must hold one label a row, got shape {array.shape}")
    cells = list(array.ravel()) if array.dtype.kind in "Mm" else array.ravel().tolist()
    labels = [cell if type(cell) in (str, int) else _plain(cell) for cell in cells]
    if None in labels:
        row = labels.index(None)
        needs = f"{name} must be text, numbers, dates or bins, with none missing"
        raise RowError(f"{needs}, but row ", row, f" holds {cells[row]!r}")
    return labels  # type: ignore[return-value]


def _plain(cell: Any) -> Group | None:
    """The label that a cell stands for, or None if it is missing or of no known kind."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(cell, pandas.Interval | pandas.Period):
        return str(cell)
    times = datetime.date | datetime.time | datetime.timedelta
    if not isinstance(cell, Group | np.generic | times) or cell != cell:
        return None
    if isinstance(cell, datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return int(np.timedelta64(cell, "ns").astype(np.int64))
    if isinstance(cell, datetime.datetime) and cell.tzinfo is not None:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(cell, datetime.date | np.datetime64):
        return _Moment(np.array(cell, "datetime64[ns]").astype(np.int64))
    label = cell.item() if isinstance(cell, np.generic) else cell
    return label if isinstance(label, Group) else None
