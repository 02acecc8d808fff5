"""Writing a table in chunks, as CSV, TSV or Parquet."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchcdp.tables.cells import matches

FORMATS = (".csv", ".tsv", ".parquet")

_FORMULA = "^([\\s\\pZ]*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r])"
_NUMBER = r"^[-+]?[\d.,]+([eE][-+]?\d+)?$"


def write_table(chunks: Iterable[pd.DataFrame], path: Path, shown: Path | None = None) -> int:
    """Write chunks with the same columns in the format that the suffix names; count the rows.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    A failure names `shown`, for a caller who writes to a scratch file first, or else `path`.
    """
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"the output's name must end in {', '.join(FORMATS)}; got {path.name!r}")
    rows, separator, writer = 0, "\t" if suffix == ".tsv" else ",", None
    files = ExitStack()
    try:
        with _naming(shown or path):
            stream = files.enter_context(path.open("wb"))
        # Making a chunk may read another file, whose errors are not this one's.
        for i, chunk in enumerate(chunks):
            with _naming(shown or path):
                if suffix == ".parquet":
                    table = pa.Table.from_pandas(chunk, preserve_index=False, nthreads=1)
                    table = table.replace_schema_metadata()
                    writer = writer or files.enter_context(pq.ParquetWriter(stream, table.schema))
                    writer.write_table(table)
                else:
                    if i == 0:
                        stream.write(_lines(pd.DataFrame([map(str, chunk.columns)]), separator))
                    stream.write(_lines(chunk, separator))
            rows += len(chunk)
    finally:
        with _naming(shown or path):
            files.close()
    return rows


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise type(error)(f"cannot write {path}: {cause}") from error


def _lines(chunk: pd.DataFrame, separator: str) -> bytes:
    """Arrow's own writer would quote all text, and write 3.0 and True as 3 and true."""
    columns = [_spelled(cells, separator) for _, cells in chunk.items()]
    rows = pc.binary_join_element_wise(*columns, separator, null_handling="replace")
    return "\r\n".join([*rows.to_pylist(), ""]).encode()


def _spelled(column: pd.Series, separator: str) -> pa.Array:
    if column.dtype.kind in "iuf":
        cells = pa.array(column).cast(pa.string())
        if column.dtype.kind == "f" and (whole := matches(cells, r"^-?\d+$")).any():
            cells = pc.if_else(whole, pc.binary_join_element_wise(cells, ".0", ""), cells)
        return cells
    cells = pa.array(column.astype("string")).cast(pa.string())
    if (risky := matches(cells, _FORMULA) & ~matches(cells, _NUMBER)).any():
        cells = pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
    if (special := matches(cells, f'[{separator}"\r\n]')).any():
        doubled = pc.replace_substring(cells, '"', '""')
        cells = pc.if_else(special, pc.binary_join_element_wise('"', doubled, '"', ""), cells)
    return cells
