"""Reading CSV, TSV and Parquet files as people save them, whole or in chunks."""

import difflib
import os
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from gzip import BadGzipFile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp.inputs.encoding import MAX_COLUMNS
from torchcdp.tables.cells import clean
from torchcdp.tables.columns import Notation, Survey, dates, numbers
from torchcdp.tables.delimited import DelimitedFile
from torchcdp.tables.parquet import ParquetFile

_CHUNK_CELLS = 500_000
_DECIMALS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}

# For each column that is parsed from text, its notation and the style chosen for this file.
Plan = dict[str, tuple[Notation, Any]]


def read_table(
    path: str | os.PathLike[str], *, text: Sequence[str] = (), **options: Any
) -> pd.DataFrame:
    """Read a whole file into float64, datetime64 and category columns.

    ``text`` names columns that hold categories, whatever their cells look like. ``options`` are
    those of :class:`Table`.
    """
    table = Table(path, **options)
    return table.read(table.columns, text=text)[0]


class Table:
    """A table on disk. Every option that is left out is detected.

    Args:
        path: A CSV, TSV or Parquet file; text files may be gzipped.
        encoding: A Python codec name.
        separator: One character, or ``"tab"``.
        header_line: The line that holds the column names, counted from 1.
        decimal: ``"point"`` or ``"comma"``.
        day_first: Whether 01/02/2024 is in February.
        missing: Further words that mark a missing cell.

    Attributes:
        decimal_commas: Whether decimal commas are in use: set by reading a file that has them.
            Set it beforehand if a related file had them, and `1.234` is no longer taken on trust.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        separator: str | None = None,
        header_line: int | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
        missing: Sequence[str] = (),
    ) -> None:
        if decimal not in _DECIMALS:
            raise ValueError(f"`decimal` must be 'point' or 'comma'; got {decimal!r}")
        if day_first not in (None, True, False):
            raise ValueError(f"`day_first` must be true or false; got {day_first!r}")
        if header_line is not None and not (isinstance(header_line, int) and header_line >= 1):
            raise ValueError(f"`header_line` must be a whole number from 1; got {header_line!r}")
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise FileNotFoundError(f"there is no file at {self.path.absolute()}")
        self._decimal, self._day_first = _DECIMALS[decimal], day_first
        self.decimal_commas = self._decimal == ","
        self._missing = [missing] if isinstance(missing, str) else [str(word) for word in missing]
        with self._named(), self.path.open("rb") as stream:
            self._file: ParquetFile | DelimitedFile = (
                ParquetFile(self.path)
                if stream.read(4) == b"PAR1"
                else DelimitedFile(self.path, encoding, separator, header_line)
            )
            self.columns = self._file.columns
            if repeated := [name for name, n in Counter(self.columns).items() if n > 1]:
                raise ValueError(f"more than one column is named {repeated[0]!r}; rename one")

    def find(self, name: str) -> str:
        """Return the file's spelling of a name; case, spaces and underscores do not count."""
        name = str(name)
        if name in self.columns:
            return name
        matches = [column for column in self.columns if _fold(column) == _fold(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{self.path}: {name!r} could be any of the columns {matches}")
        folded = {_fold(column): column for column in self.columns}
        near = difflib.get_close_matches(_fold(name), folded, n=5)
        near += [key for key in folded if len(name) > 2 and _fold(name) in key and key not in near]
        if near:
            advice = f"did you mean {' or '.join(repr(folded[key]) for key in near[:5])}?"
        else:
            shown = list(map(repr, self.columns))
            if len(shown) > 20:
                shown[10:-10] = ["..."]
            advice = f"it has {', '.join(shown)}"
        raise ValueError(f"{self.path} has no column {name!r}; {advice}")

    def read(
        self, columns: Sequence[str], *, text: Sequence[str] = (), verbatim: Sequence[str] = ()
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Read every row at once, with text as categories. See :meth:`chunks`."""
        chunks = list(self.chunks(columns, text=text, verbatim=verbatim))
        if not chunks:
            raise ValueError(f"{self.path}: there are column names but no rows")
        values, copies = (pd.concat(part, ignore_index=True) for part in zip(*chunks, strict=True))
        labels = [name for name in values if values[name].dtype.kind not in "fM"]
        return values.astype(dict.fromkeys(labels, "category")), copies

    def chunks(
        self,
        columns: Sequence[str],
        *,
        text: Sequence[str] = (),
        verbatim: Sequence[str] = (),
        detect_text: bool = True,
        rows: int | None = None,
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the parsed ``columns`` and the untouched ``verbatim`` columns, a chunk at a time.

        A first pass over the file settles how each column is written, so the values do not depend
        on ``rows`` and a bad cell is reported before the first chunk. Without ``detect_text``,
        every column outside ``text`` must hold numbers or dates. Columns are named as asked for.
        """
        if len(columns) > MAX_COLUMNS:
            raise ValueError(f"{self.path}: {len(columns):,} columns; the limit is {MAX_COLUMNS:,}")
        parsed = {name: self.find(name) for name in columns}
        copied = {name: self.find(name) for name in verbatim}
        for column, uses in Counter(parsed.values()).items():
            if uses > 1:
                names = [name for name in parsed if parsed[name] == column]
                raise ValueError(f"{self.path} has the one column {column!r} for all of {names}")
        labels = {self.find(name) for name in text}
        needed = list(dict.fromkeys([*parsed.values(), *copied.values()]))
        rows = rows or max(1, _CHUNK_CELLS // max(10, len(self.columns)))
        with self._named():
            plan = self._plan([c for c in parsed.values() if c not in labels], rows, detect_text)
            for places, chunk in self._file.chunks(needed, rows):
                index = pd.RangeIndex(len(places))
                values = {
                    name: self._parse(column, chunk[column].combine_chunks(), plan, labels)
                    for name, column in parsed.items()
                }
                copies = {
                    name: pd.arrays.ArrowExtensionArray(chunk[column])
                    for name, column in copied.items()
                }
                yield pd.DataFrame(values, index), pd.DataFrame(copies, index)

    def _plan(self, columns: list[str], rows: int, detect_text: bool) -> Plan:
        surveys: dict[str, Survey] = {}
        for places, chunk in self._file.chunks(columns, rows):
            for name in columns:
                cells = chunk[name].combine_chunks()
                if pa.types.is_string(cells.type):
                    if name not in surveys:
                        surveys[name] = Survey(numbers(self._decimal), dates(self._day_first))
                    surveys[name].add(clean(cells, self._missing), places, self._file.unit)
        notations: dict[str, Notation] = {}
        for name, survey in surveys.items():
            with _prefixed(f"column {name!r} "):
                if notation := survey.notation(detect_text):
                    notations[name] = notation
                elif survey.has_values:
                    warnings.warn(
                        f"{self.path}: column {name!r} is mostly words, so its numbers and dates "
                        "count as categories too",
                        stacklevel=2,
                    )
        plan: Plan = {}
        # Programs that put points between thousands also separate cells by semicolons.
        trust_points = self._file.separator != ";" and not self.decimal_commas
        self.decimal_commas |= any("," in notation.proof for notation in notations.values())
        for name, notation in notations.items():
            proven = {s for n in notations.values() if n.kind == notation.kind for s in n.proof}
            example = notation.ambiguous.text if notation.ambiguous else ""
            if notation.kind == "number" and "." in example and trust_points:
                proven = proven if len(proven) == 1 else {"."}
            with _prefixed(f"column {name!r} "):
                plan[name] = notation, notation.style(proven)
        return plan

    def _parse(self, name: str, cells: pa.Array, plan: Plan, labels: set[str]) -> Any:
        kind = cells.type
        if name in plan:
            notation, style = plan[name]
            return notation.read(clean(cells, self._missing), style)
        try:
            if name in labels or pa.types.is_string(kind):
                return pd.Series(clean(cells.cast(pa.string()), self._missing).to_pandas())
            if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
                return cells.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)
            values = pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            raise ValueError(f"column {name!r} holds {kind}, not numbers, dates or text") from None
        if np.isinf(values).any():
            raise ValueError(f"column {name!r} holds an infinite value")
        return values

    def _named(self) -> AbstractContextManager[None]:
        return _prefixed(f"{self.path}: ")


@contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, BadGzipFile, zlib.error) as error:
        raise ValueError(f"{prefix}{error}") from None


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
