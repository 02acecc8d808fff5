"""Reading tables as people save them, whole or in chunks."""

import difflib
import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcdp._warnings import warn
from torchcdp.inputs.encoding import MAX_COLUMNS
from torchcdp.inputs.notices import listed, quoted
from torchcdp.tables.cells import clean, read_numbers
from torchcdp.tables.columns import Notation, Survey, as_categories, as_times
from torchcdp.tables.formats import open_file
from torchcdp.tables.problems import ColumnProblem, ColumnProblems

_CHUNK_CELLS = 500_000
_DECIMALS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}

Chunk = tuple[np.ndarray, pa.Table]  # each row's line or number, and the cells
Plan = dict[str, tuple[Survey, Notation]]  # for each column whose text is read as values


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
            raise ValueError(
                f"`separator` must be one character, 'tab' or 'spaces'; got {separator!r}"
            )
        if decimal not in _DECIMALS:
            raise ValueError(f"`decimal` must be 'point' or 'comma'; got {decimal!r}")
        if day_first not in (None, True, False):
            raise ValueError(f"`day_first` must be true or false; got {day_first!r}")
        if header_line is not None and not (isinstance(header_line, int) and header_line >= 0):
            raise ValueError(f"`header_line` must be a whole number from 0; got {header_line!r}")
        self.path = Path(path).expanduser()
        if not self.path.exists():
            raise FileNotFoundError(f"there is no file at {self.path.absolute()}")
        self._like, self._decimal, self._day_first = like or {}, _DECIMALS[decimal], day_first
        self.decimal_commas = self._decimal == "," or self._like.get("decimal_commas", False)
        words = [missing] if isinstance(missing, str | int | float) else missing
        self._missing = [*map(str, words), *self._like.get("missing", [])]
        point, comma = (read_numbers(pa.array(self._missing, "string"), mark) for mark in ".,")
        self._codes = np.where(np.isnan(point), comma, point)  # the numbers among those words
        self.conventions: dict[str, Any] = {}
        with self._named():
            self._file = open_file(
                self.path, encoding, separator, header_line, sheet, self._decimal or "."
            )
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
        folded = {column: _fold(column) for column in self._positions}
        if len(found := [column for column in folded if folded[column] == _fold(name)]) == 1:
            return found[0]
        if found:
            raise ValueError(f"{self.path}: {name!r} could be any of the columns {found}")
        close = difflib.get_close_matches(_fold(name), folded.values(), n=5)
        near = [c for c, key in folded.items() if key in close or (name[2:] and _fold(name) in key)]
        advice = f"it has {listed(map(quoted, folded))}"
        advice = f"did you mean {listed(map(quoted, near), ' or ')}?" if near else advice
        if any(re.fullmatch(r"[-+]?[\d.,]+", column) for column in self.columns):
            advice += "; if those are data and not names, set `header_line=0`"
        raise ValueError(f"{self.path} has no column {name!r}; {advice}")

    def read(
        self, columns: Sequence[str], *, text: Sequence[str] = (), verbatim: Sequence[str] = ()
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Read every row at once, with text as categories. See `chunks`."""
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
            whole = list(self._regrouped(needed, None)) if detect_text else []
            unlabelled = {name: column for name, column in parsed.items() if column not in labels}
            plan = self._plan(unlabelled, whole or self._regrouped(needed, size), detect_text)
            for places, chunk in whole or self._regrouped(needed, size):
                index = pd.RangeIndex(len(places))
                values = {n: self._parse(n, chunk[c], c in labels, plan) for n, c in parsed.items()}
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

    def _plan(self, columns: dict[str, str], chunks: Iterable[Chunk], whole: bool) -> Plan:
        """Settle the notation of each column that is not text, or report all that have none."""
        notations = [Notation("number", mark) for mark in self._decimal or ".,"]
        notations += [
            Notation("date", first) for first in (True, False) if self._day_first in (None, first)
        ]
        units = self._like.get("units", {})
        surveys = {
            n: Survey(n, [*notations, Notation("time", None)], units.get(n), whole) for n in columns
        }
        problems: dict[str, ColumnProblem] = {}
        for places, chunk in chunks:
            for name, survey in list(surveys.items()):
                try:
                    if chunk[columns[name]].type == pa.string():
                        cells = clean(chunk[columns[name]], self._missing)
                        survey.add(cells, lambda i, at=places: f"{self._file.place} {at[i]}")
                except ColumnProblem as problem:
                    problems[name] = problem
                if not survey.fitting:
                    del surveys[name]
        proven = {survey.fitting[0] for survey in surveys.values() if len(survey.fitting) == 1}
        # Programs that put points between thousands also separate cells by semicolons.
        trust_points = self._file.separator != ";" and not self.decimal_commas
        hints = {"number": self._like.get("decimal"), "date": self._like.get("day_first")}
        for kind in hints:
            if len(styles := [style for other, style in proven if other == kind]) == 1:
                hints[kind] = styles[0]
        plan, year_last = {}, self._day_first is not None or self._like.get("year_last", False)
        for name, survey in surveys.items():
            try:
                plan[name] = survey, survey.choose(hints, trust_points, year_last)
            except ColumnProblem as problem:
                problems[name] = problem
        if problems:
            lines = [f"column {quoted(columns[n])} {problems[n]}" for n in columns if n in problems]
            start = f"{len(lines)} columns cannot be read\n  " if lines[1:] else ""
            report = f"{self.path}: {start}" + "\n  ".join(lines)
            raise ColumnProblems(report, [problem.override for problem in problems.values()])
        self.decimal_commas |= Notation("number", ",") in proven
        self.conventions = {
            "decimal_commas": self.decimal_commas,
            "decimal": self._decimal,
            "day_first": hints["date"] if self._day_first is None else self._day_first,
            "year_last": any("short year" in survey.examples for survey in surveys.values()),
            "missing": self._missing,
            "units": {name: survey.unit for name, survey in surveys.items() if survey.unit},
            "signs": {name: "".join(sorted(s.signs)) for name, s in surveys.items() if s.signs},
        }
        for name, survey in surveys.items() if "signs" in self._like else ():
            now, before = self.conventions["signs"].get(name, ""), self._like["signs"].get(name, "")
            if survey.filled and now != before and ((now and before) or "%" in now + before):
                warn(
                    f"{self.path}: column {quoted(name)} has {now or 'no sign'}, but had "
                    f"{before or 'no sign'} in training; note that 50% is read as 0.5"
                )
        return plan

    def _parse(self, name: str, cells: pa.Array, is_label: bool, plan: Plan) -> Any:
        kind = cells.type
        if kind == pa.string() and name in plan:
            survey, notation = plan[name]
            if (values := survey.values.get(notation)) is None:
                values = notation.read(survey.bare(clean(cells, self._missing)))
            if notation.kind != "number":
                return as_times(values) if notation.kind == "time" else values
        else:
            try:
                if is_label or kind == pa.string():
                    return as_categories(clean(cells.cast(pa.string()), self._missing))
                if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
                    return np.array(cells.cast(pa.timestamp("us"), safe=False))
                values = np.array(cells.cast(pa.float64(), safe=False))
            except pa.ArrowException:
                raise ValueError(
                    f"column {name!r} holds {kind}, not numbers, dates or text"
                ) from None
            if np.isinf(values).any():
                raise ValueError(f"column {name!r} holds an infinite value")
        codes = self._codes.astype(np.float32) if kind == pa.float32() else self._codes
        return np.where(np.isin(values, codes), np.nan, values) if len(codes) else values

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except (ColumnProblems, FileNotFoundError, PermissionError):
            raise
        except (ValueError, EOFError, OSError, zlib.error, pa.ArrowException) as error:
            raise ValueError(f"{self.path}: {error}") from None


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
