"""The spellings of numbers and dates. A cell that cannot be read gives NaN or NaT."""

import unicodedata
from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp.inputs.columns import MISSING

_NULL = pa.scalar(None, pa.string())
_CURRENCY = "[$€£¥₹]"
_TIDY = (
    ("[\u2212\u2013]", "-"),
    (rf"^([-+(]?)\s*{_CURRENCY}\s*|\s*{_CURRENCY}$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    ("(?i)^true$", "1"),
    ("(?i)^false$", "0"),
)
_GROUP = {".": "[, '\u2019]", ",": "[. '\u2019]"}
_GROUPED = {
    # Groups of two before the last one are the Indian style.
    ".": rf"^[-+]?[1-9]\d?\d?(,\d\d)*({_GROUP['.']}\d{{3}})+(\.\d*)?$",
    ",": rf"^[-+]?[1-9]\d?\d?({_GROUP[',']}\d{{3}})+(,\d*)?$",
}
_UNGROUPED = r"^-?(0[.,]\d*|\d{4,}[.,]\d*|\d*[.,](\d{0,2}|\d{4,}))$"
_UNIT = r"^[-+]?\d[\d.,]*( [^\d\s]+|[kKM]|[kcm]?m[²³]?|[km]?g|lbs?|m?[lLs]|h|°[CF]?)$"

_ISO = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?([ T]\d.*)?|\d{8}T\d.*|\d{4}-\d\d)$"
_DATE = (
    r"^(\d{1,4}[-/.]\d\d?[-/.]\d\d+|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d+|[A-Za-z]{3,9} \d\d?,? \d{4})"
    r"(,? \d\d?:.*|T\d\d?:.*)?$"
)
_DAYS = ("%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")
_ORDERED = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}
_TIMES = ("", " %H:%M:%S", " %H:%M", " %H:%M:%S.%f", " %I:%M:%S %p", " %I:%M %p")


def clean(cells: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Trim the cells, compose their accents, and turn the marks of a missing value into nulls."""
    cells = pc.utf8_trim(cells, " \t\r\n\0\xa0\u200b\u202f\u3000")
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        cells = _normalize(cells, "NFC")
    return pc.if_else(pc.is_in(cells, pa.array([*MISSING, *missing])), _NULL, cells)


def read_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Read cells whose decimal mark is ``decimal``; the other mark may group thousands."""
    values = _convert(cells, decimal)
    rest = np.flatnonzero(np.isnan(values))
    cells = cells.take(rest)
    # Most cells that are left are words, or plain numbers with the other mark.
    hopeful = _matches(cells, r"(?i)\p{Nd}|^(true|false)$") & ~_matches(cells, _UNGROUPED)
    if hopeful.any():
        values[rest[hopeful]] = _read_dressed(cells.filter(hopeful), decimal)
    return np.where(np.isinf(values), np.nan, values)


def _read_dressed(cells: pa.Array, decimal: str) -> np.ndarray:
    """Read numbers with signs, brackets or groups around their digits."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        # NFKC would also turn 10² into 102.
        cells = _normalize(pc.replace_substring_regex(cells, r"\p{No}", "?"), "NFKC")
    for pattern, replacement in _TIDY:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    percent = _matches(cells, "%$")
    cells = pc.replace_substring_regex(cells, " ?%$", "")
    ungrouped = pc.replace_substring_regex(cells, _GROUP[decimal], "")
    cells = pc.if_else(_matches(cells, _GROUPED[decimal]), ungrouped, cells)
    return _convert(cells, decimal) / np.where(percent, 100, 1)


def read_dates(cells: pa.Array, day_first: bool) -> np.ndarray:
    """Read dates and times. Those with a time zone are moved to UTC."""
    values = np.full(len(cells), np.datetime64("NaT", "us"))
    cells = pc.replace_substring_regex(
        cells, r" (UTC|GMT)$|^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*, ", ""
    )
    iso = _matches(cells, _ISO)
    values[iso] = _to_datetime(cells.filter(iso), "ISO8601")
    rest = np.flatnonzero(np.isnat(values) & _matches(cells, _DATE))
    cells = pc.replace_substring_regex(cells.take(rest), r"[-/, ]+", " ")
    cells = pc.replace_substring_regex(cells, r"(\d)T(\d)", r"\1 \2")
    for time, day in product(_TIMES, (*_ORDERED[day_first], "%Y %m %d", *_DAYS)):
        if not len(rest):
            break
        # Counting colons spares most formats a slow pass that is bound to fail.
        fits = np.flatnonzero(pc.count_substring(cells, ":").to_numpy() == time.count(":"))
        values[rest[fits]] = _to_datetime(cells.take(fits), day + time)
        unread = np.isnat(values[rest])
        rest, cells = rest[unread], cells.filter(unread)
    return values


def has_unit(cells: pa.Array) -> np.ndarray:
    """Mark cells such as ``12 kg``, which are neither numbers nor likely to be categories."""
    return _matches(cells, _UNIT)


def has_short_year(cells: pa.Array) -> np.ndarray:
    """Mark dates such as ``24-01-31``, whose year may stand at either end."""
    return _matches(cells, r"^\d\d-\d\d-\d\d($|[ T])")


def currencies(cells: pa.Array) -> set[str]:
    """Return the currency signs that occur in the cells."""
    signs = pc.extract_regex(cells.filter(_matches(cells, _CURRENCY)), f"(?P<sign>{_CURRENCY})")
    return set(signs.field("sign").unique().to_pylist())


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _normalize(cells: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    return pa.array(
        [cell and unicodedata.normalize(form, cell) for cell in cells.to_pylist()], pa.string()
    )


def _convert(cells: pa.Array, decimal: str) -> np.ndarray:
    plain = rf"^[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?$"
    cells = pc.if_else(_matches(cells, plain), cells, _NULL)
    if decimal != ".":
        cells = pc.replace_substring(cells, decimal, ".")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def _to_datetime(cells: pa.Array, spelling: str) -> np.ndarray:
    dates = pd.to_datetime(cells.to_pylist(), format=spelling, errors="coerce", utc=True)
    return dates.tz_localize(None).to_numpy("datetime64[us]")
