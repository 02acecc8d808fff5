"""Deciding how a column of text cells is read, by ruling out the notations that fail on it."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp.inputs.clock import seconds_of_day
from torchcdp.inputs.columns import guess_kind
from torchcdp.inputs.notices import quoted
from torchcdp.tables import cells as spellings
from torchcdp.tables.cells import HEAD, compact, matches, nulled, raw_bytes
from torchcdp.tables.problems import ColumnProblem

_FEW = 20  # distinct cells: so few may be listed as missing, or be labels such as 2WD and 4WD
_SAMPLE = 20_000  # Cells enough to see that a column is text.
_FRACTION = re.compile(r"-?(0[.,]\d+|\d+[.,](\d\d?|\d{4,}))")  # whose mark cannot be for thousands
_ANY_UNIT = re.compile(r"[-+]?[\d.,]*\d ?((?:[^\W\d]|[°$€£])\D{0,11}(?:(?<=m)[23])?)")
_UNIT = r"^[-+]?[\d.,]*\d( [^\d\s]+|[kKM]|[kcm]?m[²³]?|[km]?g|lbs?|m?[lLs]|h|°[CF]?)$"  # for sure
_SHORT_YEAR = r"^\d\d-\d\d-\d\d($|[ T])"  # as in 24-01-31, where it may stand at either end
_ZERO = r"^0([.,]0+)?$"

Note = Callable[[str, np.ndarray], bool]  # Keeps the first marked cell, and says if there is one.
Refusal = tuple[np.ndarray, ColumnProblem | None]  # A mark on each cell that is refused, and why.
_ACCEPTED: Refusal = np.zeros(0, bool), None


class Notation(NamedTuple):
    """One way to write values: a kind, and the decimal mark or whether the day comes first."""

    kind: str
    style: Any

    def read(self, cells: pa.Array) -> np.ndarray:
        if self.kind == "time":
            return seconds_of_day(cells)
        read: Callable = spellings.read_numbers if self.kind == "number" else spellings.read_dates
        return read(cells, self.style)

    def style_is_moot(self, cells: pa.Array) -> bool:
        """Whether each style reads the cells alike: whole numbers, or dates with the year first."""
        if self.kind == "date":
            return pc.all(pc.equal(pc.find_substring(cells, "-"), 4)).as_py()
        return b"." not in (raw := raw_bytes(cells)) and b"," not in raw and raw.isascii()

    def fails_on(self, cells: pa.Array) -> bool:
        """Whether one of a few cells cannot be read."""
        if self.kind == "number":
            found = (_FRACTION.fullmatch(cell or "") for cell in cells.to_pylist())
            if any(match and self.style not in match[0] for match in found):
                return True
        return np.isnan(self.read(cells)).sum() > cells.null_count


class ColumnProfile:
    """What one column has shown so far: the notations that read all of it, and its oddities.

    With `complete`, the first chunk is all of the column, which may then be text or have a unit.
    With `coerce`, a cell that cannot be read counts as missing, where it would be refused.
    """

    def __init__(
        self, name: str, notations: list[Notation], unit: str | None, complete: bool, coerce: bool
    ) -> None:
        self.name, self.unit, self._complete, self._coerce = name, unit, complete, coerce
        self._notations = self.fitting = notations
        self._needs_unit = False  # Where the column itself shows its unit, each cell must have it.
        self._values: dict[Notation, np.ndarray] = {}  # of a complete column, to spare a pass
        self.examples: dict[str, str] = {}  # the first cell of each odd sort, with its place
        self.signs: set[str] = set()  # of currencies, and % if most cells have it
        self.strays: Counter[str] = Counter()  # the cells that `coerce` has made missing
        self.filled = False
        self.is_mixed = False  # whether it is text that has some numbers or dates

    def add(self, cells: pa.Array, places: np.ndarray, place: str) -> None:
        """Take in cleaned cells. Raises ColumnProblem if they are neither values nor text."""

        def note(key: str, marked: np.ndarray) -> bool:
            if marked.any() and key not in self.examples:
                self.examples[key] = f"{quoted(cells[i := marked.argmax()])} on {place} {places[i]}"
            return bool(marked.any())

        while cells.null_count < len(cells):
            strays, problem = self._try(cells, note)
            if problem is None:
                return
            if not self._coerce:
                self.fitting = []
                raise problem
            self.strays.update(cells.filter(strays).to_pylist())
            cells = nulled(cells, strays)

    def read(self, notation: Notation, clean: Callable[[], pa.Array]) -> np.ndarray:
        """The values of a chunk that was added, whose cells `clean` gives if they are needed."""
        if notation in self._values:
            return self._values[notation]
        cells = clean()
        if self.strays:
            cells = nulled(cells, np.asarray(pc.is_in(cells, pa.array(self.strays))))
        return notation.read(self._bare(cells))

    def choose(self, hints: dict[str, list], trust_points: bool, year_last: bool) -> Notation:
        """The column's notation. Where two read it differently, `hints` has each kind's styles."""
        kind, example = self.fitting[0].kind, self.examples.get("ambiguous")
        if "short year" in self.examples and not year_last:
            raise ColumnProblem(
                f"has {self.examples['short year']}, whose year may come first or last; write it "
                "with four digits, or set `day_first` to true or false if it comes last"
            )
        if len(self.fitting) == 1 or example is None:
            return self.fitting[0]
        if len(hints[kind]) == 1:
            return Notation(kind, hints[kind][0])
        if kind == "number" and trust_points and "." in example:
            return Notation(kind, ".")
        start = f"has {example}, which is ambiguous; "
        if hints[kind]:  # An option would hold for the other columns too, and break some.
            raise self._unusable(f"{start}rewrite it, as other columns are written in both ways")
        if kind == "date":
            raise ColumnProblem(start + "set `day_first` to true, or else to false", day_first=True)
        mark, other = ("point", "comma") if "," in example else ("comma", "point")
        raise ColumnProblem(
            f"{start}set `decimal` to {mark} if it is a whole number, or else to {other}",
            decimal=mark,
        )

    def _try(self, cells: pa.Array, note: Note) -> Refusal:
        """Keep the notations that read all cells, unless some cells must be refused."""
        if self._complete and not self.unit:
            self.unit = _shared_unit(cells.drop_null())
            self._needs_unit = self.unit is not None
        filled = np.asarray(cells.is_valid())
        bare, values = self._bare(cells), dict[Notation, np.ndarray]()
        head = compact(bare[: filled.argmax() + HEAD])
        for notation in self.fitting:
            if values and notation.kind != next(iter(values)).kind:
                break
            # A few cells rule most notations out, and far sooner than all of them would.
            if notation.fails_on(head):
                continue
            if values and notation.style_is_moot(bare):
                values[notation] = next(iter(values.values()))
            elif np.isnan(read := notation.read(bare)).sum() == cells.null_count:
                values[notation] = read
        if not values:
            return self._diagnose(cells, bare, note)
        if next(iter(values)).kind == "date":
            if 2 in np.asarray(pc.find_substring(cells, "-")):
                note("short year", matches(cells, _SHORT_YEAR))
        elif (refusal := self._take_signs(cells, note))[1]:
            return refusal
        self.fitting, self._values = list(values), values if self._complete else {}
        self.filled, (first, *others) = True, values.values()
        if others and others[0] is not first:
            note("ambiguous", (first != others[0]) & filled)
        return _ACCEPTED

    def _bare(self, cells: pa.Array) -> pa.Array:
        """The cells without the column's unit. Zero is the same in any unit, so it needs none."""
        bare = spellings.without_unit(cells, self.unit) if self.unit else cells
        if not self._needs_unit:
            return bare
        lacking = np.asarray(pc.equal(bare, cells).fill_null(False)) & ~matches(cells, _ZERO)
        return pc.if_else(
            lacking, pc.binary_join_element_wise("?", compact(cells), ""), compact(bare)
        )

    def _take_signs(self, cells: pa.Array, note: Note) -> Refusal:
        raw = b"" if spellings.only_digits(cells) else raw_bytes(cells)
        if b"$" not in raw and b"%" not in raw and raw.isascii():
            return _ACCEPTED
        shares = {sign: pc.mean(pc.match_substring(cells, sign)).as_py() for sign in "$€£¥₹%"}
        signs = self.signs | {sign for sign in shares if shares[sign] > (0.5 if sign == "%" else 0)}
        if len(currencies := sorted(signs - {"%"})) <= 1:
            self.signs = signs
            return _ACCEPTED
        usual = max(currencies, key=lambda sign: (sign in self.signs, shares[sign]))
        note("stray", strays := matches(cells, f"[{''.join(currencies).replace(usual, '')}]"))
        text = f"mixes the currencies {' and '.join(currencies)}, as in {self.examples['stray']}"
        return strays, self._coercing(text, strays)

    def _diagnose(self, cells: pa.Array, bare: pa.Array, note: Note) -> Refusal:
        """No notation reads every cell. Accept the column as text, or say what is wrong."""
        kind = self.fitting[0].kind if self.filled else ""
        for part in (bare.take(np.arange(0, len(bare), 1 + len(bare) // _SAMPLE)), bare):
            distinct, counts = pc.value_counts(part.drop_null()).flatten()
            counts = np.asarray(counts)
            reads = {notation: ~np.isnan(notation.read(distinct)) for notation in self._notations}
            fits = {kind: np.zeros(len(counts), bool) for kind in ("number", "date", "time")}
            for notation, read in reads.items():
                # A new column that has 25:10 among its times holds durations, and is text.
                if not (self._complete and not self._coerce and notation.kind == "time"):
                    fits[notation.kind] |= read
            with_unit = matches(distinct, _UNIT) & (not _are_labels(counts))
            likely = fits | {"number": fits["number"] | with_unit}
            kinds = [notation.kind for notation in self.fitting]
            kind = kind or max(kinds, key=lambda kind: counts[likely[kind]].sum())
            may_be_text = self._complete and not self._coerce and not self._needs_unit
            if may_be_text and not guess_kind(counts, {kind: likely["number"] | likely["date"]}):
                self.fitting, self.is_mixed = [], bool(np.any(fits["number"] | fits["date"]))
                return _ACCEPTED
        best = max(
            (reads[n] for n in self.fitting if n.kind == kind), key=lambda r: counts[r].sum()
        )
        strays, unlike = (
            np.asarray(pc.is_in(bare, distinct.filter(marked)))
            for marked in (~best, fits[kind] & ~best)
        )
        if note("stray", unlike):
            text = f"writes {kind}s in two ways, and {self.examples['stray']} is unlike most"
            # Where both ways are common, cells that suit either would be read wrongly.
            if unlike.sum() > max(1, counts.sum() / 100):
                return strays, self._unusable(f"{text}; use one")
            return strays, self._coercing(text, strays)
        note("stray", strays)
        unit = f" in {self.unit}" if self.unit else ""
        text = f"has {self.examples['stray']}, which is not a {kind}{unit}"
        return strays, self._advice(text, cells, strays, counts)

    def _advice(
        self, text: str, cells: pa.Array, strays: np.ndarray, counts: np.ndarray
    ) -> ColumnProblem:
        """The remedy that loses least. `counts` says how often each distinct cell occurs."""
        words = pc.unique(cells.filter(strays))
        or_text = ", or list the column in `text` if it holds categories" * self._complete
        if matches(words, r"\d").any():
            # Among a few whole numbers, a cell such as "4+" is one more label.
            if self._complete and _are_labels(counts) and not matches(cells, r"\d\W\d").any():
                return ColumnProblem(f"{text}; correct it{or_text}", text=[self.name])
            if strays.sum() == counts.sum():
                return self._unusable(f"{text}; correct it{or_text}")
        # A number in `missing` would match other cells too, such as the same with the unit.
        numbers = any(not np.isnan(spellings.read_numbers(words, mark)).all() for mark in ".,")
        if numbers or len(words) > _FEW or matches(words, ".{40}").any():
            return self._coercing(text, strays, or_text)
        return ColumnProblem(
            f"{text}; correct it, or use `missing` to empty its {_cells(strays)}{or_text}",
            missing={self.name: words.to_pylist()},
        )

    def _coercing(self, text: str, strays: np.ndarray, otherwise: str = "") -> ColumnProblem:
        remedy = f"list the column in `coerce` to empty its {_cells(strays)}"
        return ColumnProblem(f"{text}; correct it, or {remedy}{otherwise}", coerce=[self.name])

    def _unusable(self, message: str) -> ColumnProblem:
        return ColumnProblem(message, **{"drop": [self.name]} if self._complete else {})


def _cells(strays: np.ndarray) -> str:
    return "one such cell" if strays.sum() == 1 else f"{strays.sum():,} such cells"


def _are_labels(counts: np.ndarray) -> bool:
    """Whether a few cells keep recurring, as "1 room" and "2 halls" would."""
    return bool(len(counts) <= _FEW and counts.mean() >= 3)


def _shared_unit(cells: pa.Array) -> str | None:
    """The unit that most of a column's numbers have, as in `22.3 kmpl`."""
    found = (_ANY_UNIT.fullmatch(cell) for cell in cells[:HEAD].to_pylist())
    units = Counter(match[1] for match in found if match and match[1].strip("$€£"))
    if not units:
        return None
    distinct, counts = pc.value_counts(cells).flatten()
    counts, is_number = np.asarray(counts), matches(distinct, r"^[-+]?[\d.,]*\d")
    having = {
        unit: is_number & np.asarray(pc.not_equal(spellings.without_unit(distinct, unit), distinct))
        for unit, _ in units.most_common(3)
    }
    unit, has_unit = max(having.items(), key=lambda item: counts[item[1]].sum())
    others = is_number & ~has_unit & ~matches(distinct, _ZERO)
    if others.any() and (_are_labels(counts) or counts[others].sum() >= counts[has_unit].sum()):
        return None
    is_sure = has_unit.sum() > _FEW or matches(distinct.filter(has_unit), _UNIT).all()
    return unit if is_sure and guess_kind(counts, {"number": is_number}) else None
