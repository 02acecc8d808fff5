"""Splitting a CSV or TSV file into cells: its encoding, its separator and its header."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO, cast

import charset_normalizer
import pyarrow as pa

# On a tie the earlier one wins: commas also occur in numbers and in prose.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|totale?):?\s*", re.IGNORECASE)
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_DIGITS = re.compile(r"[-+\d.,; ]*\d")

Row = tuple[int, list[str]]


class DelimitedFile:
    """A text table, read in chunks of unparsed cells. ``None`` means: detect it."""

    unit = "line"

    def __init__(
        self, path: Path, encoding: str | None, separator: str | None, header_line: int | None
    ) -> None:
        self._path = path
        self._encoding = encoding or _detect_encoding(path)
        try:
            codecs.lookup(self._encoding)
        except LookupError:
            raise ValueError(
                f"`encoding` must name a codec, such as cp1250; got {encoding!r}"
            ) from None
        sample = list(islice(self._lines(), (header_line or 0) + _SAMPLE_LINES))
        if not any(line.strip() for line in sample):
            raise ValueError("the file is empty")
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0]):
            separator, sample[0] = separator or declared[1], "\n"
        if separator in ("tab", "\\t"):
            separator = "\t"
        if separator is not None and len(separator) != 1:
            raise ValueError(f"`separator` must be one character or 'tab'; got {separator!r}")
        self.separator, (self._header_line, header) = _find_header(sample, separator, header_line)
        self._names = [unicodedata.normalize("NFC", name.strip()) for name in header]
        while not self._names[-1]:
            self._names.pop()
        self.columns = [name for name in self._names if name]
        self._warned: set[str] = set()
        self._gap = 0

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[tuple[list[int], pa.Table]]:
        """Yield the line numbers and the cells of up to ``rows`` rows at a time."""
        positions = {name: self._names.index(name) for name in columns}
        unnamed = [i for i, name in enumerate(self._names) if not name]
        body = self._body()
        width = len(self._names)
        while True:
            # One flat list: keeping a list for each row makes the garbage collector the bottleneck.
            lines, cells = list[int](), list[str]()
            for line, row in islice(body, rows):
                lines.append(line)
                cells += row[:width]
            if not lines:
                return
            for i in unnamed:
                if "".join(cells[i::width]).strip():
                    self._warn(f"column {i + 1} has no name and is left out")
            arrays = {name: pa.array(cells[i::width], pa.string()) for name, i in positions.items()}
            yield lines, pa.table(arrays)

    def _body(self) -> Iterator[Row]:
        width = len(self._names)
        total: Row | None = None
        totals = gap = 0
        for line, cells in _split(self._lines(), self.separator, first=self._header_line + 1):
            if not "".join(cells).strip():
                gap = gap or (line if len(cells) > 1 or width == 1 else 0)
                continue
            if gap and not self._gap:  # Later rows shift, which matters when results are pasted.
                self._gap = gap
                self._warn(f"rows with no filled cell are left out, the first on line {gap}")
            if total:  # More rows follow, so "Total" was an ordinary label.
                yield total
                total = None
            if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, but the header on line "
                    f"{self._header_line} has {width} (separator {self.separator!r}); "
                    "mend the line, or set `separator` or `header_line`"
                )
            if _TOTAL.fullmatch(cells[0]) and (totals := totals + 1) == 1:
                total = line, cells
            else:
                yield line, cells
        if total:
            self._warn(f"line {total[0]} is a totals row and is left out")

    def _lines(self) -> Iterator[str]:
        with io.TextIOWrapper(_open(self._path), self._encoding, newline="") as stream:
            try:
                yield stream.readline().removeprefix("\ufeff")
                yield from stream
            except UnicodeError as error:
                raise ValueError(f"not {self._encoding} text ({error}); set `encoding`") from None

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(f"{self._path}: {message}", stacklevel=2)


def _open(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")


def _detect_encoding(path: Path) -> str:
    with _open(path) as stream:
        head = stream.read(4096)
        if head.startswith(_WORKBOOKS):
            raise ValueError("this is a workbook or an archive; save the table as CSV or Parquet")
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        stream.seek(0)
        valid, invalid, first = 0, list[bytes](), 0
        for number, line in enumerate(stream, 1):
            if line.isascii():
                continue
            try:
                line.decode()
                valid += 1
            except UnicodeDecodeError:
                first = first or number
                invalid.append(line)
                if len(invalid) == _SAMPLE_LINES:
                    break
    if not invalid:
        return "utf-8"
    if valid >= len(invalid):
        raise ValueError(f"line {first} is not UTF-8, though other lines are; retype that line")
    return _code_page(path, b"".join(invalid), first)


def _code_page(path: Path, sample: bytes, line: int) -> str:
    # Western text has its accents one or two at a time. A detector cannot tell the Latin code
    # pages apart from so few, so it only advises on other scripts.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    western = sum(len(run) > 2 for run in runs) <= len(runs) // 10
    if western and "\ufffd" not in sample.decode("cp1252", "replace"):
        warnings.warn(
            f"{path}: not UTF-8, so read as Windows-1252; set `encoding` if that is wrong",
            stacklevel=2,
        )
        return "cp1252"
    guess = charset_normalizer.from_bytes(b" ".join(runs)).best()
    advice = f" (perhaps {guess.encoding})" if guess else ""
    raise ValueError(f"line {line} is neither UTF-8 nor Windows-1252 text; set `encoding`{advice}")


def _split(
    lines: Iterator[str], separator: str, first: int = 1, strict: bool = True
) -> Iterator[Row]:
    """Yield the rows from line ``first`` on, each with its last line."""
    # Strict parsing would refuse a space after a closing quote, so only an open quote is checked.
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from islice(lines, first - 1, None)
        ended = True

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=separator != " ")
    line = first - 1
    try:
        for cells in reader:
            if ended and strict:
                raise csv.Error("it runs to the end of the file")
            line = first - 1 + reader.line_num
            yield line, cells
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {line + 1} has a quote that is not closed ({error})") from None


def _sample_rows(sample: list[str], separator: str, line: int | None) -> list[Row]:
    rows = _split(iter(sample), separator, first=line or 1, strict=False)
    return [row for row in rows if "".join(row[1]).strip()]


def _find_header(sample: list[str], separator: str | None, line: int | None) -> tuple[str, Row]:
    """Choose the separator that gives most rows one width, and the first row that fills it."""
    found: list[tuple[int, str, Row]] = []
    for candidate in separator or _SEPARATORS:
        rows = _sample_rows(sample, candidate, line)
        if not rows:
            continue
        width, agreeing = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        header = rows[0] if line else _first_full_row(rows, width)
        if width > 1 and (line or not _is_data(header[1])) and len(header[1]) > 1:
            found.append((agreeing, candidate, header))
    if found:
        _, separator, header = max(found, key=lambda option: option[0])
        return separator, header
    separator = separator or "\t"
    rows = _sample_rows(sample, separator, line)
    if rows and (line or not _is_data(re.split(f"[{_SEPARATORS}]", ",".join(rows[0][1])))):
        # One column, unless ragged rows hid the separator: reading on then names the bad line.
        text = sample[rows[0][0] - 1]
        separator = next((s for s in _SEPARATORS if s in text), separator)
        return separator, next(iter(_sample_rows(sample, separator, line)), rows[0])
    raise ValueError("found no row of column names; add one, or set `header_line`")


def _first_full_row(rows: list[Row], width: int) -> Row:
    used = {i for _, row in rows if len(row) == width for i, cell in enumerate(row) if cell.strip()}
    for line, cells in rows:
        named = {i for i, cell in enumerate(cells) if cell.strip()}
        # An index column, which comes first, often has no name.
        if len(cells) >= len(used) and 2 * len(named | {0}) > len(used):
            return line, cells
    return rows[0]


def _is_data(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    if names == [str(i) for i in range(len(names))]:  # The names that pandas gives by default.
        return False
    return any(map(_FRACTION.fullmatch, names)) or all(map(_DIGITS.fullmatch, names))
