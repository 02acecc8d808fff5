"""Splitting text into cells: the separator, the header, and the rows that hold no data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchcdp._warnings import warn
from torchcdp.tables.cells import is_blank, matches
from torchcdp.tables.text import MAX_LINE, Opener, blocks, count_lines

_SEPARATORS = ("\t", ";", "|", ",")  # On a tie the first wins: commas also occur in numbers.
_SAMPLE_LINES = 200
_TOTAL = r"(?i)^\s*((grand |sub)?totals?|sum|summe|gesamt|totale?):?\s*$"
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_DIGITS = re.compile(r"[-+\d.,; ]*\d")

Row = tuple[int, list[str]]  # its first line and its cells


class DelimitedFile:
    """A text table. A separator or header line of None is detected; line 0 means no header."""

    place = "line"

    def __init__(self, path: Path, text: Opener, separator: str | None, header: int | None) -> None:
        self.path, self._text, self._warned = path, text, set[str]()
        first = header or 1
        block = next((block for _, block in blocks(text, first)), "")
        sample = list(islice(io.StringIO(block, newline=""), _SAMPLE_LINES))
        opening = next(blocks(text))[1] if block and first > 1 else block
        declared = re.match(r'"?sep=(.)"?[ \t]*[\r\n]', opening)
        if declared and first == 1:
            sample[0] = "\n"
        if not "".join(sample).strip():
            raise ValueError(f"the file is empty from line {first} on")
        separator = separator or (declared[1] if declared else None)
        self.separator, (line, cells) = _find_header("".join(sample), first, separator, header)
        self._width = len(cells)
        self._start = line if header == 0 else line + 1 + count_lines("".join(cells))
        self.names = [f"column_{i + 1}" if header == 0 else cell for i, cell in enumerate(cells)]
        while not self.names[-1].strip():
            self.names.pop()

    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        """Yield the line numbers of some rows at a time, and their cells in `columns`."""
        gap, totals, held = np.inf, 0, None
        for lines, table in self._rows():
            blank = np.ones(len(lines), bool)
            for cells in table.columns:
                blank = blank & is_blank(cells) if blank.any() else blank
            if blank.any():
                gap, lines, table = min(gap, lines[blank][0]), lines[~blank], table.filter(~blank)
            if not len(lines):
                continue
            if gap < lines[-1]:  # Later rows shift, which matters when results are pasted.
                self._warn(f"rows with no filled cell are left out, the first on line {gap}")
            for i, name in enumerate(self.names):
                if not name.strip() and i not in columns and not is_blank(table[i]).all():
                    self._warn(f"column {i + 1} has no name and is left out; it is column_{i + 1}")
            if held:  # More rows follow, so "Total" was an ordinary label.
                yield held
            totals += (is_total := matches(table[0], _TOTAL)).sum()
            end = len(lines) - int(is_total[-1] and totals == 1)
            held = (lines[end:], [table[i][end:] for i in columns]) if end < len(lines) else None
            yield lines[:end], [table[i][:end] for i in columns]
        if held:
            self._warn(f"line {held[0][0]} is a totals row and is left out")

    def _rows(self) -> Iterator[tuple[np.ndarray, pa.Table]]:
        line, unfinished = self._start, ""
        for lines, text in blocks(self._text, self._start):
            if not unfinished and (table := self._split_regular(text, len(lines))) is not None:
                yield np.arange(lines.start, lines.stop), table
                continue
            first, text = line if unfinished else lines.start, unfinished + text
            *rows, (line, _) = _split(text, first, self.separator)
            unfinished = "".join(islice(io.StringIO(text, newline=""), line - first, None))
            yield self._even_out(rows)
        if unfinished:
            raise ValueError(f"line {line} has a quote that is not closed")

    def _split_regular(self, text: str, lines: int) -> pa.Table | None:
        """Let Arrow split a block that has one full row on each line, as nearly all have."""
        padded = self.separator != " " and self.separator + " " in text
        # Arrow takes a quote after a space for an ordinary character.
        if self.separator == "spaces" or (
            padded and re.search(re.escape(self.separator) + ' +"', text)
        ):
            return None
        names, width = [str(i) for i in range(self._width)], len(self.names)
        with suppress(ValueError):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data := text.encode()),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data), column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, "string"), check_utf8=False
                ),
            )
            # A quote that the last line leaves open takes that line's end into the last cell.
            regular = len(table) == lines and not count_lines(table[-1][-1].as_py())
            if regular and all(is_blank(cells).all() for cells in table.columns[width:]):
                kept = [pc.ascii_ltrim(c, " ") if padded else c for c in table.columns[:width]]
                return pa.table(kept, names[:width])
        return None

    def _even_out(self, rows: list[Row]) -> tuple[np.ndarray, pa.Table]:
        lines, flat, width = list[int](), list[str](), len(self.names)
        for line, cells in rows:
            if not "".join(cells).strip():
                if len(cells) <= 1 < width:  # a blank line, not a row of blank cells
                    continue
                cells = [""] * width
            if len(cells) < width or "".join(cells[width:]).strip():
                raise ValueError(
                    f"line {line} has {len(cells)} cells, but the header has {width} (separator "
                    f"{self.separator!r}); mend the line, or set `separator` or `header_line`"
                )
            lines.append(line)
            flat += cells[:width]
        columns = {str(i): pa.array(flat[i::width], pa.string()) for i in range(width)}
        return np.array(lines), pa.table(columns)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self.path}: {message}")


def _split(text: str, line: int, separator: str) -> list[Row]:
    """The rows of any text. The last one has no cells, unless its quote is still open."""
    if spaced := separator == "spaces":
        text, separator = text.replace("\t", " "), " "
    lines = [*io.StringIO(text, newline=""), "\n"]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced or separator != " ")
    first, rows, usual_limit = line, [], csv.field_size_limit(MAX_LINE)
    try:
        for cells in reader:
            rows.append((line, cells[:-1] if spaced and cells[-1:] == [""] else cells))
            line = first + reader.line_num
    except csv.Error:
        limit = f"the limit of {MAX_LINE:,} characters"
        raise ValueError(f"line {line} has a cell over {limit}, or an open quote") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows


def _find_header(text: str, first: int, separator: str | None, line: int | None) -> tuple[str, Row]:
    """Choose the separator that gives most rows one width, and the first row that fills it."""
    found: list[tuple[int, str, Row]] = []
    splits: dict[str, Row] = {}  # the first row under each separator
    for candidate in [separator] if separator else [*_SEPARATORS, "spaces"]:
        if candidate == "spaces" and found:
            break
        if not (rows := [row for row in _split(text, first, candidate) if "".join(row[1]).strip()]):
            continue
        width, agreeing = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        header = rows[0] if line is not None else _first_full_row(rows, width)
        if candidate == "spaces" != separator:
            # Words have spaces too, so here they must part numbers, under as many names.
            if agreeing < 2 or len(header[1]) != width or not _has_number(rows[-1]):
                continue
            if line is None and header is not rows[0] and _has_number(header):
                continue
        splits[candidate] = rows[0]
        if min(width, len(header[1])) > 1 and (line is not None or not _is_data(header[1])):
            found.append((agreeing, candidate, header))
    if found:
        return max(found, key=lambda option: option[0])[1:]
    if splits and (line is not None or not any(_is_data(cells) for _, cells in splits.values())):
        # One column, unless ragged rows hid the separator: reading on then names the bad line.
        ragged = (s for s, (_, cells) in splits.items() if len(cells) > 1 and s != "spaces")
        return (separator := next(ragged, next(iter(splits)))), splits[separator]
    raise ValueError(
        "found no row of column names; set `header_line=0` if there is none, which names the "
        "columns column_1, column_2 and so on, or set `header_line` to its line"
    )


def _first_full_row(rows: list[Row], width: int) -> Row:
    used = {i for _, row in rows if len(row) == width for i, cell in enumerate(row) if cell.strip()}
    for line, cells in rows:
        named = {i for i, cell in enumerate(cells) if cell.strip()}
        # An index column, which comes first, often has no name.
        if len(cells) >= len(used) and 2 * len(named | {0}) > len(used):
            return line, cells
    return rows[0]


def _has_number(row: Row) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in row[1])


def _is_data(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    if names == [str(i) for i in range(len(names))]:  # The names that pandas gives by default.
        return False
    return any(map(_FRACTION.fullmatch, names)) or all(map(_DIGITS.fullmatch, names))
