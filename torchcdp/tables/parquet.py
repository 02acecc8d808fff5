"""Reading a Parquet file in chunks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


class ParquetFile:
    """A Parquet table, with the same surface as ``DelimitedFile``."""

    unit = "row"
    separator = None

    def __init__(self, path: Path) -> None:
        self._path = path
        stored = pq.read_schema(path).names
        stored = [name for name in stored if not name.startswith("__index_level_")]
        self.columns = [name.strip() for name in stored]
        self._stored = dict(zip(self.columns, stored, strict=True))

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[tuple[list[int], pa.Table]]:
        """Yield the row numbers and the cells of up to ``rows`` rows at a time."""
        start = 1
        with pq.ParquetFile(self._path) as file:
            for batch in file.iter_batches(rows, columns=[self._stored[c] for c in columns]):
                arrays = {name: _plain(batch[self._stored[name]]) for name in columns}
                yield list(range(start, start + len(batch))), pa.table(arrays)
                start += len(batch)


def _plain(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kinds = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null, pa.types.is_time)
    return cells.cast(pa.string()) if any(kind(cells.type) for kind in kinds) else cells
