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
_CATEGORY_SHARE = 0.8  # If common categories fill fewer cells, the others are worth reading.
_CODE_LENGTH = 2  # Up to here case may carry meaning, as in the genotypes Aa and aa.
_GLANCE = 10_000  # rows
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[ T]\d.*)?)?|\d{8}T\d.*"
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ T]\d.*)?"
# Two words, or letters of a script that puts no spaces between words: Thai, Japanese or Chinese.
_PHRASE = re.compile(r"[^\W\d]{2}\S*\s.*[^\W\d]{2}|[\u0e00-\u0e7f\u3040-\u9fff]{2}", re.DOTALL)
_MAX_CHARACTERS = 512  # of a free text; each takes 8 bytes in every row of the matrix
_DOTTED_DATE = r"(?:0?[1-9]|[12]\d)\.(?:0[1-9]|[12]\d|3[01])\.\d\d"
_NUMBER_LIKE = r"[-+]?[$€£]?\d[\d.,' ]*[%$€£]?"


@dataclass
class Column:
    """A column's name and kind. `mean` and `spread` belong to a standardized encoding.

    Free text has `characters`: so many of a cell's code points follow its category. It is
    `unused` once `fit` has found that it does not help.
    """

    name: str
    kind: Kind
    categories: list[str] = field(default_factory=list)
    mean: list[float] | None = None
    spread: list[float] | None = None
    characters: int | None = None
    unused: bool | None = None

    @property
    def is_optional(self) -> bool:
        """Whether new rows may lack it: free text may, unless it also has categories."""
        return bool(self.characters) and not self.categories

    @property
    def parts(self) -> int:
        """How many numbers a cell is read as."""
        return 4 if self.kind == "date" else 1 + (self.characters or 0)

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
        if self.characters:
            return None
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
        if self.characters:
            return self._spelt_out(texts)[codes]
        if self.kind == "text":
            return np.array([*map(self._code, texts)], np.float64)[codes]
        read, needs = _READERS[self.kind]
        values = read(texts)
        for i in np.flatnonzero(np.isnan(values)):
            if texts[i] not in MISSING:
                row = cells.index[int(np.argmax(codes == i))]
                # As categories, values that seldom repeat would all count as missing.
                repeats = _MIN_COUNT * len(texts) <= len(cells) and len(texts) <= _MIN_IDENTIFIERS
                raise ValueError(
                    f"column {self.name!r} has {quoted(texts[i])} in row {row}, which is not "
                    f"{needs}; correct that cell or make it missing"
                    + ", or fit on the column as dtype 'category'"
                    * repeats
                )
        return _date_parts(values[codes]) if self.kind == "date" else values[codes]

    def _spelt_out(self, texts: list[str]) -> np.ndarray:
        """Each text's category, or 0 if there are none, and its code points padded with 0."""
        texts = ["" if text in MISSING else text for text in texts]
        first = [self._code(t) if self.categories or not t else 0.0 for t in texts]
        points = np.array(texts, f"U{self.characters}").view(np.uint32)
        return np.column_stack([first, points.reshape(len(texts), -1)])

    def _code(self, text: str) -> float:
        exact, caseless = self._codes
        return exact.get(text, caseless.get(text.casefold(), math.nan))

    @cached_property
    def _codes(self) -> tuple[dict[str, int], dict[str, int]]:
        """Each category's index: by its spelling, and whatever the case if that is enough."""
        exact = {category: i for i, category in enumerate(self.categories)}
        uses = Counter(category.casefold() for category in exact)
        return exact, {c.casefold(): i for c, i in exact.items() if uses[c.casefold()] == 1}


def infer_column(name: str, cells: pd.Series, free_text: bool) -> Column | None:
    """Choose a column's kind and categories; None for identifiers, and unwanted free text."""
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
    categories = [] if varied or (many and mostly_rare) else sorted(common.index)
    many_are_rare = not categories or common.sum() < _CATEGORY_SHARE * counts.sum()
    if free_text and many_are_rare and _is_free_text(counts.index):
        return Column(name, "text", categories, characters=_characters(name, counts))
    if varied or (many and mostly_rare):
        return None
    if mostly_rare:
        message = (
            f"column {name!r} is read as categories, but most, such as {quoted(counts.idxmin())}, "
            f"occur under {_MIN_COUNT} times and count as missing; convert any numbers or dates"
        )
        warn(DataWarning(message, [name]))
    return Column(name, "text", categories)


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


def _is_free_text(distinct: pd.Index) -> bool:
    """Whether many cells are phrases. Identifiers are one word, or differ only in their digits."""
    forms = {re.sub(r"\S*\d\S*", "", text) for text in distinct[:: 1 + len(distinct) // 2000]}
    phrases = sum(bool(_PHRASE.search(form[:_MAX_CHARACTERS])) for form in forms)
    return len(forms) >= _MIN_IDENTIFIERS and 4 * phrases >= len(forms)


def _characters(name: str, counts: pd.Series) -> int:
    """How much of each text to read: all of 99 % of them, if they are not too long."""
    lengths = np.repeat(counts.index.str.len(), counts)
    if (cut := np.mean(lengths > _MAX_CHARACTERS)) > 0.1:
        message = (
            f"{cut:.0%} of the texts in column {name!r} are read only up to their first "
            f"{_MAX_CHARACTERS} characters; torchcdp.nn.Pretrained reads longer ones"
        )
        warn(DataWarning(message, [name]))
    return min(_MAX_CHARACTERS, 16 * math.ceil(np.quantile(lengths, 0.99) / 16))


def _is_categorical(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return pa.types.is_dictionary(dtype.pyarrow_dtype)
    return isinstance(dtype, pd.CategoricalDtype)


def _measured_kind(counts: pd.Series) -> Kind | None:
    """The kind that most cells look like, unless that is text. `counts` is indexed by cell."""
    texts = list(counts.index)
    # 18.00.00 has the form of a date too, but no day or month is 00.
    are_times = not np.isnan(_times(texts)).any()
    if are_times and not counts.index.str.fullmatch(_DOTTED_DATE).all():
        return "time"
    looks = {
        "date": counts.index.str.fullmatch(f"{_ISO_DATE}|{_DATE_LIKE}"),
        "number": ~np.isnan(_numbers(texts)) | counts.index.str.fullmatch(_NUMBER_LIKE),
    }
    kind: Any = guess_kind(counts.to_numpy(), looks)
    return kind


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
