"""From the columns of a DataFrame to a matrix of numbers, the same way at every call."""

from collections import Counter
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcdp._warnings import warn
from torchcdp.inputs.columns import Column, infer_column
from torchcdp.inputs.names import match_names, near_names
from torchcdp.inputs.notices import DataWarning, LeftOutWarning, listed, quoted

MAX_COLUMNS = 2000
MAX_TOTAL_CATEGORIES = 5000

_NO_FEATURE = "No feature is left, so all rows get the same set"
_FEW_ROWS = 16  # Up to here, taking columns out of a frame one by one is most of the work.


class Encoding:
    """How each column becomes numbers.

    A number stays as it is, a category becomes its index, a time of day becomes seconds since
    midnight, and a date becomes four numbers: time in days, hour, weekday and day of the year.
    Missing cells and unseen categories become NaN. Free text becomes its code points.

    >>> frame = pd.DataFrame({"Size": [1.5, None, 3.0], "town": ["Ayr"] * 3})
    >>> new = pd.DataFrame({"town": ["AYR", "Ely"], " size": [2, 4]})
    >>> Encoding.infer(frame)(new).tolist()
    [[2.0, 0.0], [4.0, nan]]
    """

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns

    @classmethod
    def infer(cls, frame: pd.DataFrame, free_text: bool = True) -> "Encoding":
        """Choose each column's kind from training rows. Only the default network reads text."""
        if frame.shape[1] > MAX_COLUMNS:
            raise ValueError(f"x may have up to {MAX_COLUMNS} columns, got {frame.shape[1]}")
        names = [str(name) for name in frame.columns]
        _positions(names, names)
        found, faults = {}, []
        for i, name in enumerate(names):
            try:
                found[name] = infer_column(name, frame.iloc[:, i], free_text)
            except (TypeError, pa.ArrowNotImplementedError) as error:
                faults.append(f"column {name!r} must hold numbers, dates or text: {error}")
        if faults:
            raise TypeError("\n".join(faults))
        columns = [column for column in found.values() if column]
        sizes = Counter({c.name: len(c.categories) for c in columns if c.categories})
        if sizes.total() > MAX_TOTAL_CATEGORIES:
            raise ValueError(
                f"x may have {MAX_TOTAL_CATEGORIES} categories in all, but has {sizes.total()}; "
                "merge the rarest values of these columns: "
                + listed(f"{name!r} has {size}" for name, size in sizes.most_common())
            )
        if unused := [name for name in names if found[name] is None]:
            what = "identifiers" if free_text else "identifiers or free text"
            message = f"left out as {what}: {listed(map(quoted, unused))}"
            message += "" if columns else f". {_NO_FEATURE}"
            warn(LeftOutWarning(message, unused, {"drop": unused}))
        elif not columns:
            warn(DataWarning(_NO_FEATURE))
        return cls(columns)

    @classmethod
    def numeric(cls, frame: pd.DataFrame) -> "Encoding":
        """Read every column as numbers."""
        return cls([Column(str(name), "number") for name in frame.columns])

    @classmethod
    def standardized(cls, frame: pd.DataFrame) -> "Encoding":
        """An encoding whose matrix is finite and centred, as an ordinary network needs it.

        Categories are one-hot. Numbers and the parts of dates get mean 0 and standard deviation 1.
        Each column ends in a flag, which is 1 where the cell is missing or an unseen category.
        """
        plain = cls.infer(frame, free_text=False)
        matrix = pd.DataFrame(plain(frame))
        means = matrix.mean().fillna(0).tolist()
        spreads = matrix.std(ddof=0).where(matrix.max() > matrix.min(), 1).tolist()
        columns = []
        for column, start in zip(plain.columns, plain.starts, strict=True):
            parts = slice(0) if column.kind == "text" else slice(start, start + column.parts)
            columns.append(replace(column, mean=means[parts], spread=spreads[parts]))
        return cls(columns)

    @classmethod
    def for_own_network(cls, frame: pd.DataFrame) -> "Encoding":
        """Pass a frame of numbers on as it is, and standardize one that has text or dates."""
        if not any(dtype.kind == "M" for dtype in frame.dtypes):
            with suppress(ValueError, TypeError, pa.ArrowNotImplementedError):
                cls.numeric(frame)(frame)
                return cls.numeric(frame)
        return cls.standardized(frame)

    @classmethod
    def from_json(cls, columns: list[dict[str, Any]]) -> "Encoding":
        return cls([Column(**column) for column in columns])

    def to_json(self) -> list[dict[str, Any]]:
        return [{k: v for k, v in asdict(c).items() if v is not None} for c in self.columns]

    @property
    def width(self) -> int:
        """The number of columns of the matrix. With no feature it has one, of zeros."""
        return max(1, sum(column.width for column in self.columns))

    @property
    def starts(self) -> list[int]:
        """Where in the matrix each column begins."""
        return list(accumulate((column.width for column in self.columns), initial=0))[:-1]

    @property
    def categories(self) -> list[int]:
        """For each column of the matrix its number of categories, or 0 for a number."""
        counts = [0] * self.width
        for column, start in zip(self.columns, self.starts, strict=True):
            counts[start] = len(column.categories) if column.mean is None else 0
        return counts

    @property
    def has_free_text(self) -> bool:
        return any(column.characters for column in self.columns)

    @property
    def times(self) -> list[int]:
        """The columns of the matrix that hold a date's time in days."""
        return [i for c, i in zip(self.columns, self.starts, strict=True) if c.kind == "date"]

    @property
    def needs_frame(self) -> bool:
        """Whether the matrix is anything but the frame's own numbers."""
        return not self.columns or any(c.kind != "number" or c.mean for c in self.columns)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Encode to float64 (n, width). Columns match by name, and others are ignored."""
        frame = self._with_optional(frame) if self.has_free_text else frame
        labels = frame.columns.tolist()
        positions = _positions([column.name for column in self.columns], list(map(str, labels)))
        few = frame.to_numpy() if len(frame) <= _FEW_ROWS else None
        is_numeric = few is not None and few.dtype.kind in "biuf" and not self.needs_frame
        if few is not None and is_numeric and not np.isinf(few).any():
            return few[:, positions].astype(np.float64)
        parts, faults = [], []
        for column, i in zip(self.columns, positions, strict=True):
            try:
                part = None if few is None else column.encode_plain(few[:, i].tolist())
                parts.append(column.encode(frame[labels[i]]) if part is None else part)
            except ValueError as error:
                faults.append(str(error))
        if faults:
            raise ValueError(listed(faults, "\n"))
        return np.column_stack(parts or [np.zeros(len(frame))])

    def _with_optional(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, with a stand-in for each optional column that it lacks."""
        optional = [column for column in self.columns if column.is_optional]
        found = match_names([column.name for column in optional], list(map(str, frame.columns)))
        absent = [column for column in optional if not found[column.name]]
        if used := [column.name for column in absent if not column.unused]:
            message = (
                f"x lacks the free text {listed(map(quoted, used))}, which is read as empty. Sets "
                "may then cover less often than promised: pass the column, or fit without it"
            )
            warn(DataWarning(message))
        # Any text that is not empty will do for an unused one, and does not look like a shift.
        return frame.assign(**{column.name: "unused" if column.unused else "" for column in absent})


def _positions(wanted: list[str], names: list[str]) -> list[int]:
    """The one place in `names` of each wanted name."""
    found, faults = match_names(wanted, names), list[str]()
    for name, places in found.items():
        if len(places) > 1:
            faults.append(f"x has {len(places)} columns named {name!r}; it needs exactly one")
        elif not places:
            # Looking for near matches is slow, and only the first faults are shown.
            near = (
                near_names(name, (n for n in names if n not in found)) if len(faults) < 10 else []
            )
            hint = f"; near matches: {listed(map(repr, near))}" if near else ""
            faults.append(f"x is missing the column {name!r}, which fit was given{hint}")
    if faults:
        raise ValueError(listed(faults, "\n"))
    return [found[name][0] for name in wanted]
