"""From the columns of a DataFrame to a matrix of numbers, the same way at every call."""

import re
import warnings
from collections import Counter
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

MISSING = ("", *"? NA na N/A n/a #N/A <NA> NaN nan NaT NULL null None".split())  # noqa: SIM905

MAX_COLUMNS = 2000
MAX_CATEGORIES = 1000
MAX_TOTAL_CATEGORIES = 5000

_MIN_COUNT = 3  # a rarer category has too few rows to learn from, and counts as unseen
_GLANCE = 10_000  # rows
_DATE_PARTS = 4
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[ T]\d.*)?)?|\d{8}T\d.*"
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ T]\d.*)?"
_NUMBER_LIKE = r"[-+]?[$€£]?\d[\d.,' ]*[%$€£]?"


@dataclass
class Column:
    name: str
    kind: str  # "number", "date" or "text"
    categories: list[str] = field(default_factory=list)


class Encoding:
    """How each column becomes numbers.

    A number stays as it is, a category becomes its index, and a date becomes four
    numbers: time, hour, weekday and day of the year. Missing cells and unseen
    categories become NaN.

    >>> frame = pd.DataFrame({"Size": [1.5, None, 3.0], "town": ["Ayr"] * 3})
    >>> new = pd.DataFrame({"town": ["Ayr", "Ely"], " size": [2, 4]})
    >>> Encoding.infer(frame)(new).tolist()
    [[2.0, 0.0], [4.0, nan]]
    """

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns

    @classmethod
    def infer(cls, frame: pd.DataFrame) -> "Encoding":
        """Choose each column's kind and categories from training rows."""
        if not 0 < frame.shape[1] <= MAX_COLUMNS:
            raise ValueError(f"x must have 1 to {MAX_COLUMNS} columns, got {frame.shape[1]}")
        names = [str(name) for name in frame.columns]
        _positions(names, names)
        columns, total = [], 0
        for i, name in enumerate(names):
            try:
                columns.append(_infer(name, frame.iloc[:, i]))
            except TypeError as error:
                raise TypeError(
                    f"column {name!r} must hold numbers, dates or text: {error}"
                ) from None
            total += len(columns[-1].categories)
            if total > MAX_TOTAL_CATEGORIES:
                raise ValueError(
                    f"x may have {MAX_TOTAL_CATEGORIES} categories in all, but has {total} by "
                    f"column {name!r}; drop some text columns or merge their rare values"
                )
        return cls(columns)

    @classmethod
    def numeric(cls, frame: pd.DataFrame) -> "Encoding":
        """Read every column as numbers."""
        return cls([Column(str(name), "number") for name in frame.columns])

    @classmethod
    def from_json(cls, columns: list[dict[str, Any]]) -> "Encoding":
        return cls([Column(**column) for column in columns])

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(column) for column in self.columns]

    @property
    def categories(self) -> list[int]:
        """For each column of the matrix its number of categories, or 0 for a number."""
        return [
            len(column.categories)
            for column in self.columns
            for _ in range(_DATE_PARTS if column.kind == "date" else 1)
        ]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Encode to float64 (n, d). Columns match by name, and others are ignored."""
        names = [str(name) for name in frame.columns.tolist()]
        positions = _positions([column.name for column in self.columns], names)
        if len(frame) <= 16 and all(column.kind == "number" for column in self.columns):
            # Taking columns out one by one would be most of the time for a single row.
            matrix = frame.to_numpy()
            if matrix.dtype.kind in "biuf":
                return self._finite(matrix[:, positions].astype(np.float64), frame)
        parts = [
            _encode(column, frame[frame.columns[i]])
            for column, i in zip(self.columns, positions, strict=True)
        ]
        return self._finite(np.column_stack(parts), frame)

    def _finite(self, matrix: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        if np.isinf(matrix).any():
            row, place = np.argwhere(np.isinf(matrix))[0]
            ends = np.cumsum([_DATE_PARTS if c.kind == "date" else 1 for c in self.columns])
            name = self.columns[int(np.searchsorted(ends, place, "right"))].name
            raise ValueError(
                f"column {name!r} must be finite or missing, but row {frame.index[row]} is infinite"
            )
        return matrix


def _key(name: str) -> str:
    return "".join(name.casefold().split())


def _positions(wanted: list[str], names: list[str]) -> list[int]:
    """Find each wanted name: as it is if possible, otherwise ignoring case and spaces."""
    counts, exact = Counter(names), {name: i for i, name in enumerate(names)}
    taken, positions = set(wanted), []
    for name in wanted:
        if counts[name] == 1:
            positions.append(exact[name])
            continue
        found = [
            i
            for i, other in enumerate(names)
            if other == name or (other not in taken and _key(other) == _key(name))
        ]
        if len(found) > 1:
            raise ValueError(f"x has {len(found)} columns named {name!r}; it needs exactly one")
        if not found:
            near = get_close_matches(name, [other for other in names if other not in taken])
            hint = f"; near matches: {', '.join(map(repr, near))}" if near else ""
            raise ValueError(f"x is missing the column {name!r}, which fit was given{hint}")
        positions.append(found[0])
    return positions


def as_label(cell: Any) -> str:
    """A cell as the name of a category. A code 7 turns into 7.0 once its column has a gap."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    text = str(cell).strip()
    return text[:-2] if text.endswith(".0") and re.fullmatch(r"-?\d+\.0", text) else text


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The distinct cells as text, and each row's index into them. Missing cells are ''."""
    codes, values = cells.factorize()
    return codes, [*map(as_label, values.tolist()), ""]


def _numbers(texts: list[str]) -> np.ndarray:
    texts = [{"True": "1", "False": "0"}.get(text, text) for text in texts]
    return np.asarray(pd.to_numeric(np.array(texts, object), errors="coerce"), np.float64)


def _dates(texts: list[str]) -> np.ndarray:
    cells = pd.Series(texts)
    cells = cells.where(cells.str.fullmatch(_ISO_DATE))
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    return dates.to_numpy("datetime64[us]")


def _infer(name: str, cells: pd.Series) -> Column:
    if cells.dtype.kind in "biufm":
        return Column(name, "number")
    if cells.dtype.kind == "M":
        return Column(name, "date")
    if len(cells) > _GLANCE and cells.iloc[:_GLANCE].nunique() > 2 * MAX_CATEGORIES:
        # Too varied to be categories: refuse it or find its kind without reading it all.
        cells = cells.iloc[:_GLANCE]
    codes, texts = _distinct(cells)
    counts = pd.Series(np.bincount(codes % len(texts), minlength=len(texts))).groupby(texts).sum()
    counts = counts[~counts.index.isin(MISSING)]
    if not isinstance(cells.dtype, pd.CategoricalDtype) and len(counts):
        numbers = ~np.isnan(_numbers(list(counts.index))) | counts.index.str.fullmatch(_NUMBER_LIKE)
        dates = counts.index.str.fullmatch(f"{_ISO_DATE}|{_DATE_LIKE}")
        for kind, looks in (("date", dates), ("number", numbers)):
            # Counting distinct cells too catches measurements among many copies of "unknown".
            if 2 * counts[looks].sum() >= counts.sum() or 2 * looks.sum() > len(looks):
                return Column(name, kind)
    if len(counts) > MAX_CATEGORIES:
        raise ValueError(
            f"column {name!r} has more than {MAX_CATEGORIES} categories, which is the limit; "
            "drop it if it is an identifier or free text, or merge its rare values"
        )
    if 2 * counts[counts < _MIN_COUNT].sum() > counts.sum():
        warnings.warn(
            f"column {name!r} is read as categories, but most, such as {counts.idxmin()!r}, occur "
            f"under {_MIN_COUNT} times and count as missing; convert any numbers or dates",
            stacklevel=2,
        )
    return Column(name, "text", list(counts.index[counts >= _MIN_COUNT]))


def _encode(column: Column, cells: pd.Series) -> np.ndarray:
    kind = cells.dtype.kind
    if column.kind == "number" and kind in "biuf":
        return cells.to_numpy(np.float64, na_value=np.nan)
    if column.kind == "number" and kind == "m":
        return cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if column.kind == "date" and kind == "M":
        return _date_parts(cells.to_numpy("datetime64[us]"))

    codes, texts = _distinct(cells)
    if column.kind == "text":
        index = {category: i for i, category in enumerate(column.categories)}
        return np.array([index.get(text, np.nan) for text in texts], np.float64)[codes]
    values = _numbers(texts) if column.kind == "number" else _dates(texts)
    for i in np.flatnonzero(np.isnan(values)):
        if texts[i] not in MISSING:
            needs = "a number" if column.kind == "number" else "an ISO date such as 2024-12-31"
            row = cells.index[int(np.argmax(codes == i))]
            raise ValueError(
                f"column {column.name!r} has {texts[i][:40]!r} in row {row}, which is not {needs}; "
                "correct it, make it missing, or fit the default network on it as dtype 'category'"
            )
    return values[codes] if column.kind == "number" else _date_parts(values[codes])


def _date_parts(dates: np.ndarray) -> np.ndarray:
    day = np.timedelta64(1, "D")
    time = (dates - np.datetime64(0, "us")) / day
    midnight = dates.astype("datetime64[D]")
    hour = (dates - midnight) / np.timedelta64(1, "h")
    weekday = (np.floor(time) + 3) % 7  # 1970 began on a Thursday
    return np.column_stack([time, hour, weekday, (midnight - dates.astype("datetime64[Y]")) / day])
