"""What the reader needs of a file, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa


class Source(ABC):
    """An open table. `path` is the user's name for it, which for an archive is the archive's."""

    path: Path
    names: list[str]
    place = "line"  # What messages count: lines or rows.
    separator: str | None = None
    aliases: Mapping[str, int] = {}  # Other names for the column at a position.
    categorical: Collection[str] = ()  # The columns that the file declares to be categories.
    unsplit: str | None = None  # The likely cause, if its only column looks like several.

    @abstractmethod
    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        """Yield the lines or rows of some rows at a time, and their cells in `columns`."""


def plain(cells: pa.Array) -> pa.Array:
    """Typed cells, with every kind of text as Arrow's plain string."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kinds = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null, pa.types.is_time)
    return cells.cast(pa.string()) if any(kind(cells.type) for kind in kinds) else cells
