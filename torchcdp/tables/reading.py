"""Reading tables as people save them, whole or in chunks."""

import os
import re
import shutil
import tempfile
import unicodedata
import warnings
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcdp._warnings import warn
from torchcdp.inputs.brief import brief
from torchcdp.inputs.encoding import MAX_COLUMNS
from torchcdp.inputs.names import match_names, near_names
from torchcdp.inputs.notices import listed, quoted
from torchcdp.tables.archives import unpacked
from torchcdp.tables.formats import open_file
from torchcdp.tables.parsing import Chunk, Parser
from torchcdp.tables.problems import ColumnProblems

LAYOUT_OPTIONS = ("encoding", "separator", "header_line", "sheet")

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

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder, "sales.csv")).write_text("town;price\\nAyr;1,5\\nEly;tbd\\n")
    ...     read_table(path, missing={"price": ["tbd"]})["price"].tolist()
    [1.5, nan]
    """
    table = Table(path, **options)
    dropped = set(map(table.find, drop))
    return table.read([name for name in table.columns if name not in dropped], text=text)[0]


class Table:
    """A table on disk. Every option that is left out is detected.

    Args:
        path: Delimited text, JSON Lines, a workbook, Parquet (a file or a folder), Feather, Stata,
            SPSS, ARFF or libsvm. It may be compressed, or be the one table in a zip.
        encoding: A Python codec name.
        separator: One character, `"tab"`, or `"spaces"` for any run of spaces and tabs.
        header_line: The line that holds the column names, counted from 1, or 0 if none does.
            A pair is the first and the last of several lines, which are joined.
        decimal: The decimal mark.
        day_first: Whether 01/02/2024 is in February.
        missing: Further words or numbers that mark a missing cell: a list for all columns, or a
            mapping such as `{"age": [-9]}`. The list may hold such mappings, or their items.
        coerce: Columns in which a cell that cannot be read counts as missing, with a warning.
        sheet: A workbook's sheet, by name or counted from 1.
        like: The `conventions` of a related table, which settle what this one leaves open.

    Attributes:
        columns: The names of the columns. One with no name is found as `column_1` and so on.
        conventions: How the columns that were read are written, as plain data for JSON.
        decimal_commas: Whether decimal commas are in use, so that `1.234` may be a thousand.
            Reading a file that has them sets it.

    Raises:
        FileNotFoundError: If there is nothing at `path`.
        ImportError: If the format needs the extra `formats`.
        ValueError: If an option is wrong, or the file does not begin like a table.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        separator: str | None = None,
        header_line: int | Sequence[int] | None = None,
        decimal: Literal["point", "comma", ".", ","] | None = None,
        day_first: bool | None = None,
        missing: Sequence[Any] | Mapping[str, Any] = (),
        coerce: Sequence[str] = (),
        sheet: str | int | None = None,
        like: Mapping[str, Any] | None = None,
    ) -> None:
        separator = "\t" if separator in ("tab", "\\t") else separator
        if separator not in (None, "spaces") and not re.fullmatch(r'[^"\r\n]', str(separator)):
            got = brief(separator)
            raise ValueError(f"`separator` must be one character, tab or spaces; got {got}")
        if decimal not in _DECIMALS:
            raise ValueError(f"`decimal` must be 'point' or 'comma'; got {brief(decimal)}")
        if day_first not in (None, True, False):
            raise ValueError(f"`day_first` must be true or false; got {brief(day_first)}")
        _check_header_line(header_line)
        self.path = Path(path).expanduser()
        if not self.path.exists():
            raise FileNotFoundError(f"there is no file at {self.path.absolute()}")
        self._mark, self._day_first, self._like = _DECIMALS[decimal], day_first, dict(like or {})
        self.decimal_commas = self._mark == "," or bool(self._like.get("decimal_commas"))
        self.conventions: dict[str, Any] = {}
        given = zip(LAYOUT_OPTIONS, (encoding, separator, header_line, sheet), strict=True)
        self._options = {key: value for key, value in given if value is not None}
        with self._named():
            file = unpacked(self.path, self._scratch_folder)
            self._fall_back(file)
            self._open(file, self._options)

        self._missing: dict[str | None, list[str]] = {}  # by column, and under None for all
        for required, entries in (True, missing), (False, self._like.get("missing")):
            for name, word in _missing_words(entries):
                for column in [None] if name is None else self._found([name], required):
                    self._missing.setdefault(column, []).append(word)
        self._coerce = self._found(coerce, True) + self._found(self._like.get("coerce", ()), False)

    def find(self, name: str) -> str:
        """Return the file's spelling of a name; case, spaces and underscores do not count."""
        if len(found := self._matches(name := str(name))) == 1:
            return found[0]
        if found:
            raise ValueError(f"{self.path}: {name!r} could be any of the columns {found}")
        names = list(self._positions)
        near, advice = near_names(name, names), f"it has {listed(map(quoted, names))}"
        advice = f"did you mean {listed(map(quoted, near), ' or ')}?" if near else advice
        if any(re.fullmatch(r"[-+]?[\d.,]+", column) for column in self.columns):
            advice += "; if those are data and not names, set `header_line=0`"
        elif self._file.unsplit:
            advice = f"it came out as the one column {quoted(names[0])}: {self._file.unsplit}"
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
        if detect_text:
            labels |= {*self._found(self._file.categorical, False)}
        needed = list(dict.fromkeys([*parsed.values(), *copied.values()]))
        size = rows or max(1, _CHUNK_CELLS // max(10, len(needed)))
        with self._named():
            complete = list(self._regrouped(needed, None)) if detect_text else []
            unlabelled = {name: column for name, column in parsed.items() if column not in labels}
            parser = self._parser(parsed)
            first_pass = complete or self._regrouped(needed, size)
            self.conventions = parser.survey(unlabelled, first_pass, self._file, detect_text)
            self.conventions |= self._settings()
            self.decimal_commas |= self.conventions["decimal_commas"]
            for _, chunk in complete or self._regrouped(needed, size):
                values = parser.parse(parsed, chunk, labels)
                if self._file.unsplit and (values[list(unlabelled)].dtypes == "category").any():
                    raise ValueError(
                        f"it came out as one column of text, {quoted(self.columns[0])}: "
                        f"{self._file.unsplit}. If that is right, list the column in `text`"
                    )
                arrays = {n: pd.arrays.ArrowExtensionArray(chunk[c]) for n, c in copied.items()}
                copies = pd.DataFrame(arrays, values.index)
                for start in range(0, len(chunk), step := rows or len(chunk)):
                    yield values[start : start + step], copies[start : start + step]

    def _scratch_folder(self) -> Path:
        folder = tempfile.mkdtemp(prefix="torchcdp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def _open(self, file: Path, options: dict[str, Any]) -> None:
        self._file = open_file(self.path, file, self._mark or ".", self._like, **options)
        names = [unicodedata.normalize("NFC", name.strip()) for name in self._file.names]
        self.columns = [name for name in names if name]
        if repeated := [name for name, n in Counter(self.columns).items() if n > 1]:
            raise ValueError(f"more than one column is named {quoted(repeated[0])}; rename one")
        self._positions = {f"column_{i + 1}": i for i, name in enumerate(names) if not name}
        self._positions |= {name: i for i, name in enumerate(names) if name}

    def _fall_back(self, file: Path) -> None:
        """Take the options of the related table, if detection misses the columns that they find."""

        def count_found(options: dict[str, Any]) -> int:
            with warnings.catch_warnings(action="ignore"), suppress(ValueError):
                self._open(file, options | self._options)
                return len(self._found(self._like["columns"], False))
            return 0

        earlier = self._like.get("options", {})
        if earlier.keys() - self._options.keys() and count_found({}) < 2:
            header = {key: value for key, value in earlier.items() if key == "header_line"}
            if options := max(({}, header, earlier), key=count_found):
                shown = ", ".join(f"`{key}={value}`" for key, value in options.items())
                warn(f"{self.path}: read with the training file's {shown}")
                self._options = options | self._options

    def _matches(self, name: str) -> list[str]:
        """The columns that a name may mean: by their own names, or else by their aliases."""
        if name in self._positions:
            return [name]
        at = {i: column for column, i in self._positions.items()}
        for positions in self._positions, self._file.aliases:
            places = list(positions.values())
            if found := {places[i] for i in match_names([name], list(positions))[name]}:
                return [at[i] for i in sorted(found)]
        return []

    def _found(self, names: Iterable[str], required: bool) -> list[str]:
        names = map(str, _as_list(names))
        return [self.find(name) for name in names if required or len(self._matches(name)) == 1]

    def _parser(self, columns: dict[str, str]) -> Parser:
        everywhere = self._missing.get(None, [])
        missing = {name: everywhere + self._missing.get(own, []) for name, own in columns.items()}
        coerce = [name for name, own in columns.items() if own in self._coerce]
        like = self._like | {"decimal_commas": self.decimal_commas}
        return Parser(self._mark, self._day_first, like, missing, coerce)

    def _settings(self) -> dict[str, Any]:
        """The conventions that come from the options, and not from the cells."""
        own = [{column: words} for column, words in self._missing.items() if column is not None]
        return {
            "missing": self._missing.get(None, []) + own,
            "coerce": self._coerce,
            "options": self._options,
            "columns": self.columns,
        }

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
        except (ValueError, OSError, pa.ArrowException) as error:
            raise ValueError(f"{self.path}: {error}") from None


def _check_header_line(lines: Any) -> None:
    match lines:
        case None:
            return
        case int() if lines >= 0:
            return
        case (int(first), int(last)) if 1 <= first <= last:
            return
    raise ValueError(
        f"`header_line` must be a whole number from 0, or two from 1; got {brief(lines)}"
    )


def _missing_words(entries: Any) -> Iterator[tuple[str | None, str]]:
    """Each word of the option `missing`, after its column, or after None if it is for all."""
    for entry in _as_list(entries):
        match entry:
            case Mapping():
                yield from _missing_words(entry.items())
            case (column, words):
                yield from ((str(column), str(word)) for word in _as_list(words))
            case [*_]:
                raise ValueError(
                    f"a list in `missing` must be [column, [words]]; got {brief(entry)}"
                )
            case _:
                yield None, str(entry)


def _as_list(value: Any) -> list:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float | Mapping) else list(value)
