"""One label a row that names the row's group, as plain values that compare and save faithfully.

Where groups overlap, a row's label is its *pattern*: text that says which of the groups it is in.
"""

import datetime
import json
import sys
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcdp.inputs.arrays import as_array
from torchcdp.inputs.brief import brief
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.frames import as_pandas, is_frame

Group = str | int | float

# A pattern is this mark, which no label of a user's will have, and JSON: [names, "0110"].
_PATTERN = "\x1fgroups"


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
        raise RowError(f"{needs}, but row ", row, f" holds {brief(cells[row])}")
    return labels  # type: ignore[return-value]


def as_groups_or_patterns(groups: Any) -> list[Group]:
    """As `as_groups`, but a boolean frame or matrix `(n, groups)` gives each row's pattern."""
    groups = as_pandas(groups.numpy(force=True) if isinstance(groups, Tensor) else groups)
    shape = np.shape(np.asarray(groups, object) if isinstance(groups, list | tuple) else groups)
    if len(shape) != 2 or shape[1] < 2:
        return as_groups(groups)
    names = list(map(str, groups.columns)) if is_frame(groups) else list(range(shape[1]))
    if len(set(names)) < len(names):
        raise ValueError(f"the columns of groups must have different names, got {brief(names)}")
    cells = as_array(np.asarray(groups, object) if isinstance(groups, list | tuple) else groups)
    flags = cells == 1
    if (wrong := ~flags & (cells != 0)).any():
        row, column = np.argwhere(wrong)[0].tolist()
        needs = "groups must hold one label a row, or True or False in each of several columns"
        cell = brief(cells[row].tolist()[column])
        raise RowError(f"{needs}, but row ", row, f" holds {cell} in column {names[column]!r}")
    digits = np.ascontiguousarray(flags + np.uint8(ord("0"))).view(f"S{len(names)}").ravel()
    distinct, rows = np.unique(digits, return_inverse=True)
    patterns = [_PATTERN + json.dumps([names, own.decode()]) for own in distinct]
    return [patterns[i] for i in rows.tolist()]


def is_overlapping(groups: list[Group] | None) -> bool:
    """Whether the labels are patterns."""
    return bool(groups) and _is_pattern(groups[0])  # type: ignore[index]


class Membership(NamedTuple):
    """The groups that each row is in. A frame's groups have names, and a matrix's have numbers."""

    names: list[str | int]
    patterns: np.ndarray  # bool (distinct patterns, groups)
    rows: np.ndarray  # (n,), the index of each row's pattern

    @classmethod
    def of(cls, groups: list[Group], names: list[str | int] | None = None) -> "Membership":
        """Read patterns, with the groups in the order of `names`, by default the first row's."""
        indices: dict[Any, int] = {}
        rows = np.array([indices.setdefault(group, len(indices)) for group in groups])
        if not all(map(_is_pattern, indices)):
            raise ValueError(
                "the model is calibrated with groups that overlap, so groups must be a boolean "
                "frame or matrix with the same columns, and not one label a row"
            )
        read = [json.loads(pattern.removeprefix(_PATTERN)) for pattern in indices]
        names = names or read[0][0]
        flags = [[digits[i] == "1" for i in _positions(names, own)] for own, digits in read]
        return cls(names, np.array(flags), rows)


def _is_pattern(label: Group) -> bool:
    return isinstance(label, str) and label.startswith(_PATTERN)


def _positions(wanted: list[str | int], given: list[str | int]) -> list[int]:
    """Where each wanted group is: by name if both lists have names, and otherwise in order."""
    if isinstance(wanted[0], str) and isinstance(given[0], str):
        positions = {name: i for i, name in enumerate(given)}
        if positions.keys() == set(wanted):
            return [positions[name] for name in wanted]
    elif len(wanted) == len(given):
        return list(range(len(given)))
    raise ValueError(
        f"groups must have the {len(wanted)} columns that calibrate was given, {brief(wanted)}; "
        f"got {brief(given)}"
    )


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
