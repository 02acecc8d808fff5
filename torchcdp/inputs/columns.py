"""One column of a DataFrame: finding its kind, and reading its cells as numbers."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcdp._warnings import warn
from torchcdp.inputs.clock import seconds_of_day
from torchcdp.inputs.notices import DataWarning, quoted

MISSING = ("", *"? NA na N/A n/a #N/A <NA> NaN nan NaT NULL null None".split())  # noqa: SIM905

MAX_CATEGORIES = 1000

Kind = Literal["number", "date", "time", "text"]

_MIN_COUNT = 3  # A rarer category has too few rows to learn from, and counts as unseen.
_MIN_IDENTIFIERS = 50  # With fewer cells, any column of text may lack a repeated value.
_CODE_LENGTH = 2  # Up to here case may carry meaning, as in the genotypes Aa and aa.
_GLANCE = 10_000  # rows
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[ T]\d.*)?)?|\d{8}T\d.*"
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ T]\d.*)?"
_NUMBER_LIKE = r"[-+]?[$€£]?\d[\d.,' ]*[%$€£]?"


@dataclass
class Column:
    """A column's name and kind. `mean` and `spread` belong to a standardized encoding."""

    name: str
    kind: Kind
    categories: list[str] = field(default_factory=list)
    mean: list[float] | None = None
    spread: list[float] | None = None

    @property
    def parts(self) -> int:
        """How many numbers a cell is read as."""
        return 4 if self.kind == "date" else 1

    @property
    def width(self) -> int:
        """How many columns of the matrix it fills."""
        if self.mean is None:
            return self.parts
        return 1 + (len(self.categories) if self.kind == "text" else self.parts)

    def encode(self, cells: pd.Series) -> np.ndarray:
        """The cells as (n, width) numbers. Raises ValueError for the first cell that is wrong."""
        values = self._read(cells).reshape(len(cells), self.parts)
        if np.isinf(values).any():
            row = cells.index[np.isinf(values).argmax()]
            raise ValueError(
                f"column {self.name!r} must be finite or missing, but row {row} is infinite"
            )
        return self._finish(values)

    def encode_plain(self, cells: list[Any]) -> np.ndarray | None:
        """`encode` without the cost of pandas, or None unless all are plain numbers or labels."""
        if self.kind == "text" and all(isinstance(cell, str) for cell in cells):
            cells = [self._code(as_label(cell)) for cell in cells]
        elif self.kind != "number":
            return None
        if not all(isinstance(cell, int | float) and not math.isinf(cell) for cell in cells):
            return None
        return self._finish(np.array(cells, np.float64)[:, None])

    def _finish(self, values: np.ndarray) -> np.ndarray:
        """From the numbers (n, parts) that the cells were read as to (n, width)."""
        if self.mean is None:
            return values
        if self.kind == "text":
            dense = values == np.arange(len(self.categories))
        else:
            dense = np.nan_to_num((values - self.mean) / self.spread)
        return np.column_stack([dense, np.isnan(values[:, 0])]).astype(np.float64)

    def show(self, value: float) -> str:
        """A value from the column's first place in the matrix, as the user would write it."""
        if self.mean and self.spread:
            # A network's float32 keeps about six digits of the spread.
            digits = 5 - math.ceil(math.log10(self.spread[0]))
            value = round(value * self.spread[0] + self.mean[0], digits) + 0.0
        if self.kind == "date":
            return str(np.datetime64(int(value + 1e-3), "D"))  # Rounding may fall before midnight.
        if self.kind == "time":
            return "{:02}:{:02}".format(*divmod(round(value) // 60, 60))
        return f"{value:.6g}"

    def _read(self, cells: pd.Series) -> np.ndarray:
        stored = cells.dtype.kind
        if self.kind == "number" and stored in "biuf":
            return cells.to_numpy(np.float64, na_value=np.nan)
        if self.kind in ("number", "time") and stored == "m":
            return cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        if self.kind == "date" and stored == "M":
            if isinstance(cells.dtype, pd.ArrowDtype):
                return _date_parts(np.asarray(pa.array(cells)))
            return _date_parts(cells.to_numpy("datetime64[us]"))

        codes, texts = _distinct(cells)
        if self.kind == "text":
            return np.array([*map(self._code, texts)], np.float64)[codes]
        read, needs = _READERS[self.kind]
        values = read(texts)
        for i in np.flatnonzero(np.isnan(values)):
            if texts[i] not in MISSING:
                row = cells.index[int(np.argmax(codes == i))]
                raise ValueError(
                    f"column {self.name!r} has {quoted(texts[i])} in row {row}, which is not "
                    f"{needs}; correct it, make it missing, or fit on it as dtype 'category'"
                )
        return _date_parts(values[codes]) if self.kind == "date" else values[codes]

    def _code(self, text: str) -> float:
        exact, caseless = self._codes
        return exact.get(text, caseless.get(text.casefold(), math.nan))

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int]]:
        """Each category's index: by its spelling, and whatever the case if that is enough."""
        exact = {category: i for i, category in enumerate(self.categories)}
        uses = Counter(category.casefold() for category in exact)
        return exact, {c.casefold(): i for c, i in exact.items() if uses[c.casefold()] == 1}


def infer_column(name: str, cells: pd.Series) -> Column | None:
    """Choose a column's kind and categories; None for identifiers and free text."""
    if cells.dtype.kind in "biufm":
        return Column(name, "number")
    if cells.dtype.kind == "M":
        return Column(name, "date")
    # Too varied to be categories: find its kind without reading it all.
    varied = len(cells) > _GLANCE and cells.iloc[:_GLANCE].nunique() > 2 * MAX_CATEGORIES
    codes, texts = _distinct(cells.iloc[:_GLANCE] if varied else cells)
    counts = pd.Series(np.bincount(codes % len(texts), minlength=len(texts))).groupby(texts).sum()
    counts = counts[~counts.index.isin(MISSING)]
    if len(counts) and not _is_categorical(cells.dtype) and (kind := _measured_kind(counts)):
        return Column(name, kind)

    counts = _merge_cases(counts)
    common = counts[counts >= _MIN_COUNT].nlargest(MAX_CATEGORIES)
    mostly_rare = 2 * common.sum() < counts.sum()
    many = len(counts) > MAX_CATEGORIES or (common.empty and len(counts) >= _MIN_IDENTIFIERS)
    if varied or (many and mostly_rare):
        return None
    if mostly_rare:
        message = (
            f"column {name!r} is read as categories, but most, such as {quoted(counts.idxmin())}, "
            f"occur under {_MIN_COUNT} times and count as missing; convert any numbers or dates"
        )
        warn(DataWarning(message, [name]))
    return Column(name, "text", sorted(common.index))


def as_label(cell: Any) -> str:
    """A cell as the name of a category. A code 7 turns into 7.0 once its column has a gap."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    text = str(cell).strip()
    return text[:-2] if text.endswith(".0") and re.fullmatch(r"-?\d+\.0", text) else text


def guess_kind(counts: np.ndarray, looks: dict[str, np.ndarray]) -> str | None:
    """The kind of a column in a frame or a file, or None for text.

    `counts` (n,) says how often each distinct cell occurs, and `looks` marks the cells (n,) that
    look like each kind. A few other cells count as slips, for the caller to refuse.
    """
    for kind, fits in looks.items():
        # Counting distinct cells too catches measurements among many copies of "unknown".
        values, words = min(fits.sum(), MAX_CATEGORIES), (~fits).sum()
        most = 2 * counts[fits].sum() >= counts.sum() or values > words
        if most and not _has_many_words(words, len(fits)):
            return kind
    return None


def _has_many_words(words: int, distinct: int) -> bool:
    """Whether so many of a column's distinct cells are words that they cannot be slips.

    That is so for identifiers of which some are plain numbers, such as 17599 and A/5 21171.
    """
    return words > max(100, distinct / 10)


def _is_categorical(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return pa.types.is_dictionary(dtype.pyarrow_dtype)
    return isinstance(dtype, pd.CategoricalDtype)


def _measured_kind(counts: pd.Series) -> Kind | None:
    """The kind that most cells look like, unless that is text. `counts` is indexed by cell."""
    texts = list(counts.index)
    looks = {
        "date": counts.index.str.fullmatch(f"{_ISO_DATE}|{_DATE_LIKE}"),
        "number": ~np.isnan(_numbers(texts)) | counts.index.str.fullmatch(_NUMBER_LIKE),
    }
    kind: Any = guess_kind(counts.to_numpy(), looks)
    return kind or (None if np.isnan(_times(texts)).any() else "time")


def _merge_cases(counts: pd.Series) -> pd.Series:
    """Add up the spellings that differ only in case, under the commonest of them."""
    spelling: dict[str, str] = {}
    counts = counts.sort_values(ascending=False, kind="stable")
    names = [
        spelling.setdefault(text.casefold(), text) if len(text) > _CODE_LENGTH else text
        for text in counts.index
    ]
    return counts.groupby(np.array(names, object)).sum()


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The distinct cells as text, and each row's index into them. Missing cells are ''."""
    codes, values = cells.array.factorize()
    return codes, [*map(as_label, values.tolist()), ""]


def _numbers(texts: list[str]) -> np.ndarray:
    texts = [{"True": "1", "False": "0"}.get(text, text) for text in texts]
    return np.asarray(pd.to_numeric(np.array(texts, object), errors="coerce"), np.float64)


def _dates(texts: list[str]) -> np.ndarray:
    cells = [text if re.fullmatch(_ISO_DATE, text) else None for text in texts]
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    return dates.tz_localize(None).to_numpy("datetime64[us]")


def _times(texts: list[str]) -> np.ndarray:
    return seconds_of_day(pa.array(texts, pa.string()))


_READERS = {
    "number": (_numbers, "a number"),
    "date": (_dates, "an ISO date such as 2024-12-31"),
    "time": (_times, "a time of day such as 19:30"),
}


def _date_parts(dates: np.ndarray) -> np.ndarray:
    dates, day = dates.astype("datetime64[us]"), np.timedelta64(1, "D")
    time = (dates - np.datetime64(0, "us")) / day
    midnight = dates.astype("datetime64[D]")
    hour = (dates - midnight) / np.timedelta64(1, "h")
    weekday = (np.floor(time) + 3) % 7  # 1970 began on a Thursday
    return np.column_stack([time, hour, weekday, (midnight - dates.astype("datetime64[Y]")) / day])
