"""Reading tables as people save them, whole or in chunks."""

import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcdp.inputs.encoding import MAX_COLUMNS
from torchcdp.inputs.names import match_names, near_names
from torchcdp.inputs.notices import listed, quoted
from torchcdp.tables.formats import open_file
from torchcdp.tables.parsing import Chunk, Parser
from torchcdp.tables.problems import ColumnProblems

_CHUNK_CELLS = 500_000
_DECIMALS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Sequence[str] = (),
    drop: Sequence[str] = (),
    **options: Any,
) -> pd.DataFrame:
    """Read a whole file into columns of numbers, dates, times of day and categories.

    Args:
        path: The file; see `Table` for the formats.
        text: Columns that hold categories, whatever their cells look like.
        drop: Columns to leave out.
        **options: Those of `Table`.

    Returns:
        A frame of float64, datetime64, Arrow time64 and category columns.

    Raises:
        ValueError: If the file is malformed or ambiguous. One error covers all columns.
    """
    table = Table(path, **options)
    dropped = set(map(table.find, drop))
    return table.read([name for name in table.columns if name not in dropped], text=text)[0]


class Table:
    """A table on disk. Every option that is left out is detected.

    Args:
        path: Delimited text or JSON Lines, gzipped or not; a workbook; a Parquet file or folder.
        encoding: A Python codec name.
        separator: One character, `"tab"`, or `"spaces"` for any run of spaces and tabs.
        header_line: The line that holds the column names, counted from 1, or 0 if none does.
        decimal: The decimal mark.
        day_first: Whether 01/02/2024 is in February.
        missing: Further words or numbers that mark a missing cell.
        sheet: A workbook's sheet, by name or counted from 1.
        like: The `conventions` of a related table, which settle what this one leaves open.

    Attributes:
        columns: The names of the columns. One with no name is found as `column_1` and so on.
        conventions: How the columns that were read are written, as plain data for JSON.
        decimal_commas: Whether decimal commas are in use, so that `1.234` may be a thousand.
            Reading a file that has them sets it.

    Raises:
        FileNotFoundError: If there is nothing at `path`.
        ValueError: If an option is wrong, or the file does not begin like a table.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        separator: str | None = None,
        header_line: int | None = None,
        decimal: Literal["point", "comma", ".", ","] | None = None,
        day_first: bool | None = None,
        missing: Sequence[str | float] = (),
        sheet: str | int | None = None,
        like: Mapping[str, Any] | None = None,
    ) -> None:
        separator = "\t" if separator in ("tab", "\\t") else separator
        if separator not in (None, "spaces") and not re.fullmatch(r'[^"\r\n]', str(separator)):
            raise ValueError(f"`separator` must be one character, tab or spaces; got {separator!r}")
        if decimal not in _DECIMALS:
            raise ValueError(f"`decimal` must be 'point' or 'comma'; got {decimal!r}")
        if day_first not in (None, True, False):
            raise ValueError(f"`day_first` must be true or false; got {day_first!r}")
        if header_line is not None and not (isinstance(header_line, int) and header_line >= 0):
            raise ValueError(f"`header_line` must be a whole number from 0; got {header_line!r}")
        self.path = Path(path).expanduser()
        if not self.path.exists():
            raise FileNotFoundError(f"there is no file at {self.path.absolute()}")
        words = [missing] if isinstance(missing, str | int | float) else missing
        mark = _DECIMALS[decimal]
        self._new_parser = partial(Parser, mark, day_first, list(map(str, words)))
        self._like = dict(like or {})
        self.decimal_commas = mark == "," or bool(self._like.get("decimal_commas"))
        self.conventions: dict[str, Any] = {}
        with self._named():
            self._file = open_file(self.path, encoding, separator, header_line, sheet, mark or ".")
            names = [unicodedata.normalize("NFC", name.strip()) for name in self._file.names]
            self.columns = [name for name in names if name]
            if repeated := [name for name, n in Counter(self.columns).items() if n > 1]:
                raise ValueError(f"more than one column is named {quoted(repeated[0])}; rename one")
        self._positions = {f"column_{i + 1}": i for i, name in enumerate(names) if not name}
        self._positions |= {name: i for i, name in enumerate(names) if name}

    def find(self, name: str) -> str:
        """Return the file's spelling of a name; case, spaces and underscores do not count."""
        if (name := str(name)) in self._positions:
            return name
        names = list(self._positions)
        if len(found := [names[i] for i in match_names([name], names)[name]]) == 1:
            return found[0]
        if found:
            raise ValueError(f"{self.path}: {name!r} could be any of the columns {found}")
        near, advice = near_names(name, names), f"it has {listed(map(quoted, names))}"
        advice = f"did you mean {listed(map(quoted, near), ' or ')}?" if near else advice
        if any(re.fullmatch(r"[-+]?[\d.,]+", column) for column in self.columns):
            advice += "; if those are data and not names, set `header_line=0`"
        raise ValueError(f"{self.path} has no column {name!r}; {advice}")

    def read(
        self, columns: Sequence[str], *, text: Sequence[str] = (), verbatim: Sequence[str] = ()
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Read every row at once. `columns`, `text` and `verbatim` are as for `chunks`."""
        for values, copies in self.chunks(columns, text=text, verbatim=verbatim):
            return values, copies
        raise ValueError(f"{self.path}: there are column names but no rows")

    def chunks(
        self,
        columns: Sequence[str],
        *,
        text: Sequence[str] = (),
        verbatim: Sequence[str] = (),
        detect_text: bool = True,
        rows: int | None = None,
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the parsed `columns` and the untouched `verbatim` ones, named as asked for.

        With `detect_text`, the whole table is held in memory, to find out which columns are text.
        Without, only those in `text` are, and memory holds one chunk of `rows` rows: a first pass
        settles how each column is written, so values and errors do not depend on the chunks.
        """
        if len(columns) > MAX_COLUMNS:
            raise ValueError(f"{self.path}: {len(columns):,} columns; the limit is {MAX_COLUMNS:,}")
        parsed, copied = ({name: self.find(name) for name in part} for part in (columns, verbatim))
        for column, uses in Counter(parsed.values()).items():
            if uses > 1:
                names = [name for name in parsed if parsed[name] == column]
                raise ValueError(f"{self.path} has the one column {column!r} for all of {names}")
        labels = set(map(self.find, text))
        needed = list(dict.fromkeys([*parsed.values(), *copied.values()]))
        size = rows or max(1, _CHUNK_CELLS // max(10, len(needed)))
        with self._named():
            complete = list(self._regrouped(needed, None)) if detect_text else []
            unlabelled = {name: column for name, column in parsed.items() if column not in labels}
            parser = self._new_parser(self._like | {"decimal_commas": self.decimal_commas})
            first_pass = complete or self._regrouped(needed, size)
            self.conventions = parser.survey(unlabelled, first_pass, self._file, detect_text)
            self.decimal_commas |= self.conventions["decimal_commas"]
            for places, chunk in complete or self._regrouped(needed, size):
                index = pd.RangeIndex(len(places))
                values = {n: parser.parse(n, chunk[c], c in labels) for n, c in parsed.items()}
                copies = {n: pd.arrays.ArrowExtensionArray(chunk[c]) for n, c in copied.items()}
                frames = pd.DataFrame(values, index), pd.DataFrame(copies, index)
                for start in range(0, len(index), step := rows or len(index)):
                    yield frames[0][start : start + step], frames[1][start : start + step]

    def _regrouped(self, columns: list[str], rows: int | None) -> Iterator[Chunk]:
        """The file's cells in chunks of `rows` rows, or all in one."""
        parts: list[pa.Table] = []
        for places, cells in self._file.chunks([self._positions[name] for name in columns]):
            parts.append(pa.table([places, *cells], ["", *columns]))
            while rows and sum(map(len, parts)) >= rows:
                table = pa.concat_tables(parts, promote_options="permissive")
                yield np.asarray(table[""][:rows]), table[:rows]
                parts = [table[rows:]]
        if any(map(len, parts)):
            table = pa.concat_tables(parts, promote_options="permissive")
            yield np.asarray(table[""]), table

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except (ColumnProblems, FileNotFoundError, PermissionError):
            raise
        except (ValueError, EOFError, OSError, zlib.error, pa.ArrowException) as error:
            raise ValueError(f"{self.path}: {error}") from None
