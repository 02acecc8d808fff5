"""Writing a table in chunks, as CSV, TSV or Parquet."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

FORMATS = (".csv", ".tsv", ".parquet")

_FORMULA = re.compile(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")


def write_table(chunks: Iterable[pd.DataFrame], path: Path) -> int:
    """Write chunks with the same columns in the format that the suffix names; count the rows.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"the output's name must end in {', '.join(FORMATS)}; got {path.name!r}")
    if suffix == ".parquet":
        return _write_parquet(chunks, path)
    rows = 0
    with path.open("w", encoding="utf-8", newline="") as stream:
        for i, chunk in enumerate(chunks):
            # With CRLF line ends, a cell that holds either character is quoted.
            _defused(chunk).to_csv(
                stream,
                sep="\t" if suffix == ".tsv" else ",",
                header=i == 0,
                index=False,
                lineterminator="\r\n",
            )
            rows += len(chunk)
    return rows


def _write_parquet(chunks: Iterable[pd.DataFrame], path: Path) -> int:
    rows, writer = 0, None
    try:
        for chunk in chunks:
            table = pa.Table.from_pandas(chunk, preserve_index=False).replace_schema_metadata()
            writer = writer or pq.ParquetWriter(path, table.schema)
            writer.write_table(table)
            rows += len(chunk)
    finally:
        if writer:
            writer.close()
    return rows


def _defused(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype.kind in "OUS":
            frame[name] = frame[name].astype(object).map(_defuse, na_action="ignore")
    return frame.rename(columns=_defuse)


def _defuse(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
