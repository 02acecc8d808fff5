"""Opening a table in any format."""

import csv
import datetime
import io
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchcdp._warnings import warn
from torchcdp.inputs.brief import brief
from torchcdp.inputs.notices import listed, quoted
from torchcdp.tables.delimited import DelimitedFile
from torchcdp.tables.header import HeaderLine
from torchcdp.tables.libraries import START, open_binary, open_text
from torchcdp.tables.source import Source, plain
from torchcdp.tables.text import Opener, blocks, opener

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET_CELLS = 500_000


def open_file(
    path: Path,
    file: Path,
    decimal: str,
    like: Mapping[str, Any],
    encoding: str | None = None,
    separator: str | None = None,
    header_line: HeaderLine = None,
    sheet: str | int | None = None,
) -> Source:
    """Open `file`, the unpacked `path`. The format shows in its content, or else in its name."""
    start = b"PAR1"
    if file.is_file():
        with file.open("rb") as stream:
            start = stream.read(START)
    if start.startswith(_WORKBOOKS):
        cells = _sheet_as_text(path, file, sheet, decimal)
        return DelimitedFile(path, lambda: io.StringIO(cells, newline=""), "\t", header_line)
    if sheet is not None:
        raise ValueError("`sheet` is for workbooks, and this is not one")
    if start.startswith(b"PAR1"):
        return ParquetFiles(path, file)
    if table := open_binary(path, file, start):
        return table
    text = opener(file, encoding, like.get("options", {}).get("encoding"), path)
    if start.startswith(b'{"') or file.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return JsonLines(path, text, decimal)
    if header_line is separator is None:
        table = open_text(path, text, start, like.get("columns", ()))
    return table or DelimitedFile(path, text, separator, header_line)


class ParquetFiles(Source):
    """A Parquet file, or a folder of them. Subfolders named like `year=2024` add columns."""

    place = "row"

    def __init__(self, path: Path, root: Path) -> None:
        self.path, self._files = path, dict[Path, dict[str, str]]()
        for file in sorted(root.rglob("*")) if root.is_dir() else [root]:
            parts = file.relative_to(root).parts
            if file.is_file() and not any(part.startswith((".", "_")) for part in parts):
                keys = (unquote(part).partition("=") for part in parts[:-1] if "=" in part)
                self._files[file] = {key: value for key, _, value in keys}
        found = {file: [*pq.read_schema(file).names, *keys] for file, keys in self._files.items()}
        names = [
            [n for n in names if not n.startswith("__index_level_")] for names in found.values()
        ]
        if not names or any(set(other) != set(names[0]) for other in names):
            raise ValueError("a folder must hold Parquet files, all with the same columns")
        self.names = list(dict.fromkeys(names[0])) if path.is_dir() else names[0]

    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        names, start = [self.names[i] for i in columns], 1
        for path, keys in self._files.items():
            with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
                stored = [name for name in names if name not in keys]
                for batch in file.iter_batches(_PARQUET_CELLS // (len(names) + 9), columns=stored):
                    cells = {
                        key: pa.repeat(value.replace("__HIVE_DEFAULT_PARTITION__", ""), len(batch))
                        for key, value in keys.items()
                    }
                    yield (
                        start + np.arange(len(batch)),
                        [cells[n] if n in keys else plain(batch[n]) for n in names],
                    )
                    start += len(batch)


class JsonLines(Source):
    """One JSON object a line. A key that an object lacks is a missing cell."""

    def __init__(self, path: Path, text: Opener, decimal: str) -> None:
        self.path, self._text, self._decimal = path, text, decimal
        keys = (key for rows in self._objects() for row in rows.values() for key in row)
        self.names = list(dict.fromkeys(keys))

    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        for rows in self._objects():
            cells = ([row.get(self.names[i]) for row in rows.values()] for i in columns)
            texts = ([_as_text(cell, self._decimal) for cell in column] for column in cells)
            yield np.array(list(rows)), [pa.array(column, pa.string()) for column in texts]

    def _objects(self) -> Iterator[dict[int, dict[str, Any]]]:
        # Arrow's reader refuses a key that holds both numbers and words such as "NA".
        for numbers, text in blocks(self._text):
            rows = {}
            for number, line in enumerate(io.StringIO(text, newline=""), numbers.start):
                try:
                    if line.strip():
                        rows[number] = {**json.loads(line)}
                except (ValueError, TypeError, RecursionError):
                    raise ValueError(
                        f"line {number} is not a JSON object: {quoted(line)}"
                    ) from None
            yield rows


def _sheet_as_text(path: Path, file: Path, sheet: str | int | None, decimal: str) -> str:
    """A sheet as tab-separated text with a line a row, to be read like any other."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        names, shown = book.sheet_names, listed(map(quoted, book.sheet_names))
        choices = {str(i): name for i, name in enumerate(names, 1)} | {n.lower(): n for n in names}
        if sheet is None:  # A sheet of one column is likely to hold notes.
            name = next((n for n in names if book.get_sheet_by_name(n).width > 1), names[0])
            if names[1:]:
                warn(f"{path}: read {name!r} of the sheets {shown}; set `sheet` for another")
        elif not (name := choices.get(str(sheet).lower(), "")):
            raise ValueError(f"`sheet` must be one of {shown}, or its number; got {brief(sheet)}")
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (CalamineError, IndexError) as error:
        raise ValueError(f"this is a damaged workbook, or another document ({error})") from None
    lines = ([re.sub("[\r\n]+", " ", _as_text(cell, decimal)) for cell in row] for row in rows)
    csv.writer(text := io.StringIO(), "excel-tab").writerows(lines)
    return text.getvalue()


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    # A fourth decimal place says that 1.234 is not a thousand and more.
    text = repr(cell).removesuffix(".0").replace(".", decimal)
    return text + "0" if text[-4:-3] == decimal and "e" not in text else text
