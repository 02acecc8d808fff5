"""The spellings of numbers and dates. A cell that cannot be read gives NaN or NaT."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp.inputs.clock import seconds_of_day
from torchcdp.inputs.columns import MISSING

HEAD = 64  # Trying so many cells first spares a slow failure on all of them.
SHEET_ERROR = "#¡?[A-Z][A-Z/0]+[!?]"  # Such as #DIV/0! or #NAME?, in any language.
_CURRENCY = "[$€£¥₹]"

_NULL = pa.scalar(None, pa.string())
_SPACE = " \t\r\n\0"
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUP = {".": "[, '\u2019]", ",": "[. '\u2019]"}
_GROUPED = {
    # Groups of two before the last one are the Indian style.
    ".": rf"^[-+]?[1-9]\d?\d?(,\d\d)*({_GROUP['.']}\d{{3}})+(\.\d*)?$",
    ",": rf"^[-+]?[1-9]\d?\d?({_GROUP[',']}\d{{3}})+(,\d*)?$",
}
_WORDLESS = r"(?i)^(true|false|[^a-z]*(e[^a-z]*)?)$"
_SIGNS = (
    ("[\u2212\u2013]", "-"),
    (rf"^([-+(]?)\s*{_CURRENCY}\s*|\s*{_CURRENCY}$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    (" ?%$", ""),
    ("(?i)^true$", "1"),
    ("(?i)^false$", "0"),
)
_ISO = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?([ T]\d.*)?|\d{8}T\d.*|\d{4}-\d\d)$"
_DATE = (
    r"^(?P<day>\d{1,4}[-/.]\d\d?[-/.]\d\d+|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d+"
    r"|[A-Za-z]{3,9} \d\d?,? \d{4})(?:(?:,? |T)(?P<clock>\d\d?:.*))?$"
)
_DECORATION = r" (UTC|GMT)$|^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*, "
_DAYS = "%Y %m %d|%d.%m.%Y|%d.%m.%y|%d %b %Y|%d %B %Y|%d %b %y|%b %d %Y|%B %d %Y"
_ORDERED = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def compact(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A copy in one piece, which holds no memory of other cells."""
    return pa.concat_arrays([pa.array([], "string"), *getattr(cells, "chunks", [cells])])


def raw_bytes(cells: pa.Array) -> bytes:
    """The memory that holds the cells' text. It is far quicker to search than each cell."""
    return b"".join(part.buffers()[2] or b"" for part in getattr(cells, "chunks", [cells]))


def only_digits(cells: pa.Array) -> bool:
    """Whether all characters lie from "," to "9", which NumPy finds quickly and with no copy."""
    parts = (part.buffers()[2] or b"0" for part in getattr(cells, "chunks", [cells]))
    codes = (np.frombuffer(part, np.uint8) for part in parts)
    return all(ord(",") <= part.min() and part.max() <= ord("9") for part in codes)


def is_blank(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.binary_length(pc.utf8_trim_whitespace(cells))) == 0


def clean(cells: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Trim the cells, compose their accents, and turn the marks of a missing value into nulls."""
    if not missing and only_digits(cells) and pc.min(pc.binary_length(cells)).as_py():
        return cells
    raw = raw_bytes(cells)
    if not raw.isascii():
        cells = _normalize(pc.utf8_trim(cells, _SPACE + "\xa0\u200b\u202f\u3000"), "NFC")
    elif any(space in raw for space in _SPACE.encode()):
        cells = pc.ascii_trim(cells, _SPACE)
    words, marked = [*MISSING, *missing], np.zeros(len(cells), bool)
    if (pc.min(pc.binary_length(cells)).as_py() or 0) <= max(len(word.encode()) for word in words):
        marked = np.asarray(pc.is_in(cells, pa.array(words)))
    return nulled(cells, marked | matches(cells, f"^{SHEET_ERROR}$") if b"#" in raw else marked)


def read_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Read cells whose decimal mark is `decimal`; the other mark may group thousands."""
    values = _convert(cells, decimal)
    # Each step is slower than the one before, and sees only the cells that are still unread.
    for pattern, read in ((_GROUPED[decimal], _read_grouped), (_WORDLESS, _read_signed)):
        if len(rest := np.flatnonzero(np.isnan(values))) > cells.null_count:
            rest = rest[matches(cells.take(rest), pattern)]
            values[rest] = read(cells.take(rest), decimal) if len(rest) else []
    values[np.isinf(values)] = np.nan
    return values


def read_dates(cells: pa.Array, day_first: bool) -> np.ndarray:
    """Read dates, with or without a time. Those with a time zone are moved to UTC."""
    for unit, zone in product(("us", "ns"), (None, "UTC")):
        with suppress(pa.ArrowInvalid):
            return _cast(cells, pa.timestamp(unit, zone)).astype("datetime64[us]", copy=False)
    if b"T" in (raw := raw_bytes(cells)) or b"," in raw:
        cells = pc.replace_substring_regex(cells, _DECORATION, "")
    days, clocks = pc.extract_regex(cells, _DATE).flatten()
    seconds = np.where(np.asarray(pc.binary_length(clocks)) > 0, seconds_of_day(clocks), 0)
    values = _once_each(days, partial(_read_days, day_first=day_first))
    values += (seconds * 1e6).round().astype("timedelta64[us]")
    rest = np.flatnonzero(np.isnat(values))
    rest = rest[matches(cells.take(rest), _ISO)]
    values[rest] = _to_datetime(cells.take(rest), "ISO8601")
    return values


def without_unit(cells: pa.Array, unit: str) -> pa.Array:
    """Drop the unit from the cells that end in it, in the plural too, and whatever its case."""
    stem = re.escape(unit) if len(unit) < 4 else re.escape(unit.removesuffix("s")) + "s?"
    case = "" if unit[0] in "mM" else "(?i)"  # Milli and mega differ only in case.
    return pc.replace_substring_regex(cells, rf"{case}(\d) ?{stem}$", r"\1")


def nulled(cells: pa.Array, where: np.ndarray) -> pa.Array:
    # In many releases of Arrow, `if_else` with a null garbles the text of a slice; a copy is safe.
    return pc.if_else(where, _NULL, compact(cells)) if where.any() else cells


def _read_grouped(cells: pa.Array, decimal: str) -> np.ndarray:
    return _convert(pc.replace_substring_regex(cells, _GROUP[decimal], ""), decimal)


def _read_signed(cells: pa.Array, decimal: str) -> np.ndarray:
    """Read numbers with signs or brackets around their digits."""

    def read(cells: pa.Array) -> np.ndarray:
        if not raw_bytes(cells).isascii():  # NFKC alone would turn 10² into 102.
            cells = _normalize(pc.replace_substring_regex(cells, r"\p{No}", "?"), "NFKC")
        percent = matches(cells, "%")
        for pattern, replacement in _SIGNS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        grouped = matches(cells, _GROUPED[decimal])
        values = np.where(grouped, _read_grouped(cells, decimal), _convert(cells, decimal))
        return values / np.where(percent, 100, 1)

    return _once_each(cells, read)


def _read_days(days: pa.Array, day_first: bool) -> np.ndarray:
    days = pc.replace_substring_regex(days, r"[-/, ]+", " ")
    values = np.full(len(days), np.datetime64("NaT", "us"))
    for spelling in (*_ORDERED[day_first], *_DAYS.split("|")):
        if len(rest := np.flatnonzero(np.isnat(values) & np.asarray(days.is_valid()))):
            values[rest] = _to_datetime(days.take(rest), spelling)
    return values


def _once_each(cells: pa.Array, read: Callable[[pa.Array], Any]) -> Any:
    """Apply a slow function to the distinct cells only."""
    distinct = pc.unique(cells)
    return read(distinct).take(np.asarray(pc.index_in(cells, distinct)))


def _normalize(cells: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    # Arrow's own utf8_normalize does not compose accents.
    def each(cells: pa.Array) -> pa.Array:
        return pa.array([c and unicodedata.normalize(form, c) for c in cells.to_pylist()], "string")

    return _once_each(cells, each)


def _convert(cells: pa.Array, decimal: str) -> np.ndarray:
    if decimal == ",":
        cells = compact(cells)
        swapped = pa.py_buffer(raw_bytes(cells).translate(_SWAP_MARKS))
        cells = pa.Array.from_buffers(cells.type, len(cells), [*cells.buffers()[:2], swapped])
    with suppress(pa.ArrowInvalid):
        return _cast(cells, pa.float64())
    return _cast(nulled(cells, ~matches(cells, _PLAIN)), pa.float64())


def _cast(cells: pa.Array, kind: pa.DataType) -> np.ndarray:
    cells[:HEAD].cast(kind)
    parts = getattr(cells, "chunks", None) or [compact(cells)]
    return np.concatenate([np.asarray(part.cast(kind)) for part in parts])


def _to_datetime(cells: pa.Array, spelling: str) -> np.ndarray:
    dates = pd.to_datetime(cells.to_pylist(), format=spelling, errors="coerce", utc=True)
    return dates.tz_localize(None).to_numpy("datetime64[us]")
