"""Splitting a text table's rows into cells, and leaving out those that hold no data."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchcdp._warnings import warn
from torchcdp.inputs.notices import quoted
from torchcdp.tables.cells import SHEET_ERROR, is_blank, matches, only_digits, raw_bytes
from torchcdp.tables.footnotes import MAX_NOTES, count_notes
from torchcdp.tables.header import HeaderLine, read_header
from torchcdp.tables.source import Source
from torchcdp.tables.text import Opener, Row, blocks, count_lines, span, split_rows
from torchcdp.tables.threads import in_threads

_TOTAL = r"(?i)^\s*((grand |sub)?totals?|sum|summe|gesamt|totale?):?\s*$"


class DelimitedFile(Source):
    """A text table. A separator or header line of None is detected; line 0 means no header."""

    separator: str

    def __init__(self, path: Path, text: Opener, separator: str | None, lines: HeaderLine) -> None:
        self.path, self._text, self._warned = path, text, set[str]()
        self._header = header = read_header(text, separator, lines)
        self.separator, self.aliases = header.separator, header.aliases
        self.unsplit = header.unsplit
        self.names, self._marker = list(header.names), header.marker or "#"
        while not self.names[-1].strip():
            self.names.pop()

    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        for notice in self._header.notices:
            self._warn(notice)
        gap, comment, totals, held = np.inf, np.inf, 0, None
        for lines, table in self._rows():
            if (marked := self._comments(table)).any():
                comment, lines = min(comment, lines[marked][0]), lines[~marked]
                table = table.filter(~marked)
                self._warn(f"comments among the rows are left out, the first on line {comment}")
            if (blank := _all_blank(table.columns, len(lines))).any():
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
            is_total = np.zeros(1, bool) if only_digits(table[0]) else matches(table[0], _TOTAL)
            totals += is_total.sum()
            end = len(lines) - int(is_total[-1] and totals == 1)
            held = (lines[end:], [table[i][end:] for i in columns]) if end < len(lines) else None
            yield lines[:end], [table[i][:end] for i in columns]
        if held:
            self._warn(f"line {held[0][0]} is a totals row and is left out")

    def _comments(self, table: pa.Table) -> np.ndarray:
        """Mark the comments. In a file that opens with none, "# of rooms" may label a row."""
        if len(self.names) == 1 or self._marker.encode() not in raw_bytes(table[0]):
            return np.zeros(len(table), bool)
        marked = matches(table[0], f"^({self._marker})+( |$)")
        if self._header.marker or self.separator == "spaces":
            return marked
        return marked & _all_blank(table.columns[1:], len(table))

    def _blocks(self) -> Iterator[tuple[range, str]]:
        """The text of the rows, up to any notes under them."""
        held: list[tuple[range, str]] = []
        for block in blocks(self._text, self._header.start):
            held.append(block)
            while sum(len(lines) for lines, _ in held[1:]) >= MAX_NOTES:
                yield held.pop(0)
        last = [line for _, text in held for line in io.StringIO(text, newline="")]
        count = count_notes(last[-MAX_NOTES:], self._header)
        end = held[-1][0].stop - count if held else 0
        for lines, text in held:
            if lines.stop > end:
                lines = lines[: max(0, end - lines.start)]
                text = "".join(islice(io.StringIO(text, newline=""), len(lines)))
            if lines:
                yield lines, text
        if count:
            opening = quoted(last[-count].strip('",;\t\r\n'))
            self._warn(f"the notes on {span(end, end + count - 1)} are left out: {opening}")

    def _rows(self) -> Iterator[tuple[np.ndarray, pa.Table]]:
        line, unfinished = self._header.start, ""
        tried = in_threads(lambda block: (*block, self._split_regular(*block)), self._blocks())
        for lines, text, table in tried:
            if not unfinished and table is not None:
                yield np.arange(lines.start, lines.stop), table
                continue
            first, text = line if unfinished else lines.start, unfinished + text
            *rows, (line, _) = split_rows(text, first, self.separator)
            unfinished = "".join(islice(io.StringIO(text, newline=""), line - first, None))
            yield self._even_out(rows)
        if unfinished:
            raise ValueError(f"line {line} has a quote that is not closed")

    def _split_regular(self, lines: range, text: str) -> pa.Table | None:
        """Let Arrow split a block that has one full row on each line, as nearly all have."""
        padded = self.separator != " " and self.separator + " " in text
        # Arrow takes a quote after a space for an ordinary character.
        if self.separator == "spaces" or (
            padded and re.search(re.escape(self.separator) + ' +"', text)
        ):
            return None
        names, width = [str(i) for i in range(len(self._header.names))], len(self.names)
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
            regular = len(table) == len(lines) and not count_lines(table[-1][-1].as_py())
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
                if not re.match(f"(?!#N/A|{SHEET_ERROR}){self._marker}", cells[0]):
                    raise ValueError(
                        f"line {line} has {len(cells)} cells, but the header has {width} "
                        f"(separator {self.separator!r}); mend the line, or set `separator` or "
                        "`header_line`"
                    )
                cells = [self._marker, *[""] * width]
            lines.append(line)
            flat += cells[:width]
        columns = {str(i): pa.array(flat[i::width], pa.string()) for i in range(width)}
        return np.array(lines), pa.table(columns)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self.path}: {message}")


def _all_blank(columns: list[pa.Array], rows: int) -> np.ndarray:
    blank = np.ones(rows, bool)
    for cells in columns:
        blank = blank & is_blank(cells) if blank.any() else blank
    return blank
