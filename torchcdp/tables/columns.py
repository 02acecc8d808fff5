"""Deciding how a column of text cells is read, by ruling out the notations that fail on it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp._warnings import warn
from torchcdp.inputs.clock import seconds_of_day
from torchcdp.inputs.columns import guess_kind
from torchcdp.inputs.notices import quoted
from torchcdp.tables import cells as spellings
from torchcdp.tables.cells import HEAD, compact, matches, raw_bytes
from torchcdp.tables.problems import ColumnProblem

_FEW = 20  # distinct cells: so few may be listed as missing, or be labels such as 2WD and 4WD
_SAMPLE = 20_000  # Cells enough to see that a column is text.
_FRACTION = re.compile(r"-?(0[.,]\d+|\d+[.,](\d\d?|\d{4,}))")  # whose mark cannot be for thousands
_ANY_UNIT = re.compile(r"[-+]?[\d.,]*\d ?((?:[^\W\d]|[°$€£])\D{0,11}(?:(?<=m)[23])?)")
_UNIT = r"^[-+]?[\d.,]*\d( [^\d\s]+|[kKM]|[kcm]?m[²³]?|[km]?g|lbs?|m?[lLs]|h|°[CF]?)$"  # for sure
_SHORT_YEAR = r"^\d\d-\d\d-\d\d($|[ T])"  # as in 24-01-31, where it may stand at either end


class Notation(NamedTuple):
    """One way to write values: a kind, and the decimal mark or whether the day comes first."""

    kind: str
    style: Any

    def read(self, cells: pa.Array) -> np.ndarray:
        if self.kind == "time":
            return seconds_of_day(cells)
        read: Callable = spellings.read_numbers if self.kind == "number" else spellings.read_dates
        return read(cells, self.style)

    def fails_on(self, cells: pa.Array) -> np.ndarray:
        """Mark at least one of a few cells, if there is one that this notation cannot read."""
        if self.kind == "number":
            found = (_FRACTION.fullmatch(cell or "") for cell in cells.to_pylist())
            if any(other := [match is not None and self.style not in match[0] for match in found]):
                return np.array(other)
        return np.isnan(self.read(cells)) & np.asarray(cells.is_valid())


class ColumnProfile:
    """What one column has shown so far: the notations that read all of it, and its oddities."""

    def __init__(
        self, name: str, notations: list[Notation], unit: str | None, complete: bool
    ) -> None:
        """With `complete`, the first chunk is all of the column; it may be text or have a unit."""
        self.name, self.unit, self._complete = name, unit, complete
        self._notations = self.fitting = notations
        self.values: dict[Notation, np.ndarray] = {}  # of the whole column, to spare a second pass
        self.examples: dict[Any, str] = {}  # the first "ambiguous" cell, or one a notation fails on
        self.signs: set[str] = set()  # of currencies, and % if most cells have it
        self.filled = False

    def add(self, cells: pa.Array, places: np.ndarray, place: str) -> None:
        """Take in cleaned cells. Raises ColumnProblem if they are neither values nor text."""

        def note(key: Any, marked: np.ndarray) -> bool:
            if marked.any() and key not in self.examples:
                self.examples[key] = f"{quoted(cells[i := marked.argmax()])} on {place} {places[i]}"
            return bool(marked.any())

        if not (filled := np.asarray(cells.is_valid())).any():
            return
        self.unit = self.unit or (_shared_unit(cells.drop_null()) if self._complete else None)
        bare, values, kind = self.bare(cells), dict[Notation, np.ndarray](), self.fitting[0].kind
        head = compact(bare[: filled.argmax() + HEAD])
        for notation in self.fitting:
            if values and notation.kind != next(iter(values)).kind:
                break
            # A few cells rule most notations out, and far sooner than all of them would.
            if not note(notation, notation.fails_on(head)):
                read = notation.read(bare)
                if not note(notation, np.isnan(read) & filled):
                    values[notation] = read
        self.fitting, self.values = list(values), values if self._complete else {}
        if not values:
            return self._diagnose(bare, kind if self.filled else "", note)
        self.filled, (first, *others) = True, values.values()
        if others:
            note("ambiguous", (first != others[0]) & filled)
        raw = raw_bytes(cells)
        if self.fitting[0].kind == "date" and 2 in np.asarray(pc.find_substring(cells, "-")):
            note("short year", matches(cells, _SHORT_YEAR))
        elif b"$" in raw or b"%" in raw or not raw.isascii():
            shares = {sign: pc.mean(pc.match_substring(cells, sign)).as_py() for sign in "$€£¥₹%"}
            self.signs |= {sign for sign in shares if shares[sign] > (0.5 if sign == "%" else 0)}

    def bare(self, cells: pa.Array) -> pa.Array:
        return spellings.without_unit(cells, self.unit) if self.unit else cells

    def choose(self, hints: dict[str, Any], trust_points: bool, year_last: bool) -> Notation:
        """The column's notation. Where two read it differently, `hints` gives a kind's style."""
        kind, example = self.fitting[0].kind, self.examples.get("ambiguous")
        if len(currencies := sorted(self.signs - {"%"})) > 1:
            raise self._problem(f"mixes the currencies {' and '.join(currencies)}")
        if "short year" in self.examples and not year_last:
            raise ColumnProblem(
                f"has {self.examples['short year']}, whose year may come first or last; write it "
                "with four digits, or set `day_first` to true or false if it comes last"
            )
        if len(self.fitting) == 1 or example is None:
            return self.fitting[0]
        if hints.get(kind) is not None:
            return Notation(kind, hints[kind])
        if kind == "number" and trust_points and "." in example:
            return Notation(kind, ".")
        start = f"has {example}, which is ambiguous; set "
        if kind == "date":
            raise ColumnProblem(start + "`day_first` to true, or else to false", day_first=True)
        mark, other = ("point", "comma") if "," in example else ("comma", "point")
        raise ColumnProblem(
            f"{start}`decimal` to {mark} if it is a whole number, or else to {other}", decimal=mark
        )

    def _diagnose(self, bare: pa.Array, kind: str, note: Callable) -> None:
        """No notation reads every cell. Return if the column is text, or else say what is wrong.

        `kind` is that of earlier chunks, if any had a filled cell.
        """
        for part in (bare.take(np.arange(0, len(bare), 1 + len(bare) // _SAMPLE)), bare):
            distinct, counts = pc.value_counts(part.drop_null()).flatten()
            counts = np.asarray(counts)
            fits = {notation.kind: np.zeros(len(counts), bool) for notation in self._notations}
            for notation in self._notations:
                # A new column that has 25:10 among its times holds durations, and is text.
                if not (self._complete and notation.kind == "time"):
                    fits[notation.kind] |= ~np.isnan(notation.read(distinct))
            # A few cells that keep recurring, such as "1 room" and "2 halls", are labels.
            are_labels = len(counts) <= _FEW and counts.mean() >= 3
            likely = fits | {
                "number": fits["number"] | (matches(distinct, _UNIT) & (not are_labels))
            }
            kind = kind or max(likely, key=lambda kind: counts[likely[kind]].sum())
            values = likely["number"] | likely["date"]
            if self._complete and not guess_kind(counts, {kind: values}):
                if np.any(fits["number"] | fits["date"]):
                    name = quoted(self.name)
                    warn(f"column {name} has many words, so its numbers count as categories too")
                return
        strays = distinct.filter(~fits[kind])
        if not note("stray", np.asarray(pc.is_in(bare, strays))):
            one, other = (self.examples[n] for n in self._notations if n.kind == kind)
            raise self._problem(f"writes {kind}s in two ways, {one} and {other}; use one")
        as_text = ", or list the column in `text` if it holds categories" if self._complete else ""
        unit = f" in {self.unit}" if self.unit else ""
        message = (
            f"has {self.examples['stray']}, which is not a {kind}{unit}; "
            f"correct it, or list it in `missing` if it marks a missing value{as_text}"
        )
        if len(strays) <= _FEW and not matches(strays, r"\d|.{40}").any():
            raise ColumnProblem(message, missing=strays.to_pylist())
        raise self._problem(message, "text" if len(counts) <= 5 * _FEW else "drop")

    def _problem(self, message: str, option: str = "drop") -> ColumnProblem:
        return ColumnProblem(message, **{option: [self.name]} if self._complete else {})


def _shared_unit(cells: pa.Array) -> str | None:
    """The unit of a column in which every number has the same one, as in `22.3 kmpl`."""
    found = (_ANY_UNIT.fullmatch(cell) for cell in cells[:HEAD].to_pylist())
    if not (unit := next((match[1] for match in found if match), "")).strip("$€£"):
        return None
    numbers = pc.unique(cells.filter(matches(cells, r"^[-+]?[\d.,]*\d")))
    alike = pc.all(pc.not_equal(spellings.without_unit(numbers, unit), numbers)).as_py()
    return unit if alike and (len(numbers) > _FEW or matches(numbers, _UNIT).all()) else None
