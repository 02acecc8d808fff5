"""Deciding how a column of text cells is read, from all of its cells and never from one chunk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from torchcdp.tables.cells import currencies, has_short_year, has_unit, read_dates, read_numbers

_DISTINCT = 1000  # Enough different cells to tell a measurement from a list of labels.


@dataclass(frozen=True)
class Cell:
    """A cell to show in a message, such as ``'n.a.' on line 7``."""

    text: str
    place: str

    def __str__(self) -> str:
        return f"{self.text[:40]!r} on {self.place}"


@dataclass
class Notation:
    """The evidence for each way to write one kind of value, such as the two decimal marks."""

    kind: str
    read: Callable[[pa.Array, Any], np.ndarray]
    styles: Sequence[Any]
    question: str
    readable: int = 0
    proof: dict[Any, Cell] = field(default_factory=dict)  # Cells that only one style reads.
    ambiguous: Cell | None = None  # The styles read it differently.
    stray: Cell | None = None  # No style reads it.

    def add(self, cells: pa.Array, cell_at: Callable[[int], Cell]) -> np.ndarray:
        """Take in cells that are not missing, and mark those that some style reads."""

        def first(mask: np.ndarray) -> Cell | None:
            return cell_at(int(mask.argmax())) if mask.any() else None

        values = [self.read(cells, style) for style in self.styles]
        fits = ~np.isnan(values)
        for style, fit in zip(self.styles, fits, strict=True):
            if cell := first(fit & ~fits.all(0)):
                self.proof.setdefault(style, cell)
        self.ambiguous = self.ambiguous or first(fits.all(0) & (values[0] != values[-1]))
        readable = np.asarray(fits.any(0))
        self.stray = self.stray or first(~readable)
        self.readable += int(readable.sum())
        return readable

    def style(self, elsewhere: set[Any]) -> Any:
        """Choose by the column's own cells, then by the styles proven ``elsewhere`` in the file."""
        if len(self.proof) > 1:
            one, other = self.proof.values()
            raise ValueError(f"writes {self.kind}s in two ways, {one} and {other}; use one")
        if self.proof or self.ambiguous is None:
            return next(iter(self.proof), self.styles[0])
        if len(elsewhere) == 1:
            return next(iter(elsewhere))
        raise ValueError(f"has {self.ambiguous}, which is ambiguous; {self.question}")


def numbers(decimal: str | None) -> Notation:
    """Numbers with the given decimal mark, or with either."""
    question = "set `decimal` to point or comma"
    return Notation("number", read_numbers, [decimal] if decimal else [".", ","], question)


def dates(day_first: bool | None) -> Notation:
    """Dates in the given order of day and month, or in either."""
    styles = [True, False] if day_first is None else [day_first]
    return Notation("date", read_dates, styles, "set `day_first` to true or false")


class Survey:
    """What one column has held so far."""

    def __init__(self, numbers: Notation, dates: Notation) -> None:
        self.numbers, self.dates = numbers, dates
        self._filled = self._units = 0
        self._short_year: Cell | None = None
        self._currencies: set[str] = set()
        self._values: set[str] = set()
        self._words: set[str] = set()

    def add(self, cells: pa.Array, places: Sequence[int], unit: str) -> None:
        """Take in a chunk of cleaned cells, with the line or row number of each."""
        filled = np.flatnonzero(cells.is_valid())
        cells = cells.drop_null()

        def cell_at(i: int) -> Cell:
            return Cell(cells[i].as_py(), f"{unit} {places[filled[i]]}")

        self._filled += len(cells)
        self._currencies |= currencies(cells)
        is_value = self.numbers.add(cells, cell_at)
        if is_value.all():
            self.dates.stray = self.dates.stray or (cell_at(0) if len(cells) else None)
        else:
            units = has_unit(cells) & ~is_value
            self._units += int(units.sum())
            if self._short_year is None and (short := has_short_year(cells)).any():
                self._short_year = cell_at(int(short.argmax()))
            is_value = is_value | units | self.dates.add(cells, cell_at)
        for seen, mask in ((self._values, is_value), (self._words, ~is_value)):
            if len(seen) < _DISTINCT:
                seen.update(cells.filter(mask).unique()[:_DISTINCT].to_pylist())

    @property
    def has_values(self) -> bool:
        """Whether any cell is a number or a date."""
        return self.numbers.readable + self.dates.readable > 0

    def notation(self, may_be_text: bool) -> Notation | None:
        """Return the column's notation, or ``None`` for text; refuse a mixture."""
        numeric = self.numbers.readable + self._units
        best = self.numbers if numeric >= self.dates.readable else self.dates
        if best.stray is None:
            if len(self._currencies) > 1:
                raise ValueError(f"mixes the currencies {' and '.join(sorted(self._currencies))}")
            if self._short_year and len(self.dates.styles) > 1:
                raise ValueError(
                    f"has {self._short_year}, whose year may come first or last; write it with "
                    "four digits, or set `day_first` to true or false if it comes last"
                )
            return best
        # Counting distinct cells as well catches measurements among many copies of "unknown".
        by_cells = 2 * max(numeric, self.dates.readable) >= self._filled
        by_distinct = min(len(self._values), _DISTINCT) > len(self._words)
        if may_be_text and not by_cells and not by_distinct:
            return None
        as_text = ", or list the column in `text` if it holds categories" if may_be_text else ""
        raise ValueError(
            f"has {best.stray}, which is not a {best.kind}; correct it, "
            f"or list it in `missing` if it marks a missing value{as_text}"
        )
