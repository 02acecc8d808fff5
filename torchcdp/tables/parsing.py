"""Turning one table's cells into values: first survey every column, then parse."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchcdp._warnings import warn
from torchcdp.inputs.notices import quoted
from torchcdp.tables.cells import clean, read_numbers
from torchcdp.tables.columns import ColumnProfile, Notation
from torchcdp.tables.problems import ColumnProblem, ColumnProblems
from torchcdp.tables.source import Source
from torchcdp.tables.threads import in_threads

Chunk = tuple[np.ndarray, pa.Table]  # each row's line or number, and the cells


class Parser:
    """Reads cells as the user's options, the file itself and then `like` say, in that order."""

    def __init__(
        self,
        decimal: str | None,
        day_first: bool | None,
        like: Mapping,
        missing: dict[str, list[str]],
        coerce: Collection[str],
    ) -> None:
        """`missing` has each column's further marks of a missing cell."""
        self._decimal, self._day_first, self._like = decimal, day_first, like
        self._missing, self._coerce = missing, coerce
        self._notations = [Notation("number", mark) for mark in decimal or ".,"]
        self._notations += [Notation("date", d) for d in (True, False) if day_first in (None, d)]
        self._notations += [Notation("time", None)]
        self._chosen: dict[str, tuple[ColumnProfile, Notation]] = {}

    def survey(
        self, columns: dict[str, str], chunks: Iterable[Chunk], file: Source, complete: bool
    ) -> dict[str, Any]:
        """Settle how the `columns` (the file's name for each) are written; return conventions."""
        # On small chunks, threads would mostly wait for Python's lock.
        self._map: Callable = in_threads if complete else map
        like, profiles, problems = self._like, {}, {}
        for name in columns:
            # Alone in a new file, the time 10.05.12 would pass for a date.
            notations = self._notations[-1:] if name in like.get("times", ()) else self._notations
            unit = like.get("units", {}).get(name)
            profiles[name] = ColumnProfile(name, notations, unit, complete, name in self._coerce)

        def add(places: np.ndarray, chunk: pa.Table, name: str) -> str:
            try:
                if (cells := chunk[columns[name]]).type == pa.string():
                    profiles[name].add(clean(cells, self._missing[name]), places, file.place)
            except ColumnProblem as problem:
                problems[name] = problem
            return name

        for places, chunk in chunks:
            for name in self._map(partial(add, places, chunk), list(profiles)):
                if profiles[name].is_mixed:
                    warn(
                        f"column {quoted(name)} has many words, so its numbers count as categories"
                    )
                if not profiles[name].fitting:
                    del profiles[name]

        proven = {profile.fitting[0] for profile in profiles.values() if len(profile.fitting) == 1}
        hints = {}
        for kind, earlier in ("number", like.get("decimal")), ("date", like.get("day_first")):
            styles = [style for other, style in proven if other == kind]
            hints[kind] = styles if len(styles) == 1 or earlier is None else [earlier]
        # Programs that put points between thousands also separate cells by semicolons.
        trust_points = file.separator != ";" and not like.get("decimal_commas")
        year_last = self._day_first is not None or like.get("year_last", False)
        for name, profile in profiles.items():
            try:
                self._chosen[name] = profile, profile.choose(hints, trust_points, year_last)
            except ColumnProblem as problem:
                problems[name] = problem
        if problems:
            raise ColumnProblems.of(
                file.path, {columns[n]: problems[n] for n in columns if n in problems}
            )

        for name, profile in profiles.items():
            if count := profile.strays.total():
                cells = f"{count:,} of the cells in column {quoted(name)}"
                warn(f"{file.path}: `coerce` empties {cells}, such as {profile.examples['stray']}")
        signs = {name: "".join(sorted(s.signs)) for name, s in profiles.items() if s.filled}
        for name, now in signs.items():
            before = like.get("signs", {}).get(name, now)
            if now != before and ((now and before) or "%" in now + before):
                change = f"has {now or 'no sign'}, but had {before or 'no sign'} in training"
                note = "; 50% is read as 0.5" if "%" in change else ""
                warn(f"{file.path}: column {quoted(name)} {change}{note}")
        day_first = self._day_first
        if day_first is None and len(hints["date"]) == 1:
            (day_first,) = hints["date"]
        return {
            "decimal_commas": Notation("number", ",") in proven,
            "decimal": self._decimal,
            "day_first": day_first,
            "year_last": any("short year" in profile.examples for profile in profiles.values()),
            "times": [name for name, (_, how) in self._chosen.items() if how.kind == "time"],
            "units": {name: profile.unit for name, profile in profiles.items() if profile.unit},
            "signs": signs,
        }

    def parse(
        self, columns: dict[str, str], chunk: pa.Table, text: Collection[str]
    ) -> pd.DataFrame:
        """The values of a chunk's `columns`. Those that the file names in `text` are categories."""

        def of(name: str) -> Any:
            return self._values(name, chunk[columns[name]], columns[name] in text)

        values = dict(zip(columns, self._map(of, columns), strict=True))
        return pd.DataFrame(values, pd.RangeIndex(len(chunk)), copy=False)

    def _values(self, name: str, cells: pa.ChunkedArray, is_text: bool) -> Any:
        stored, missing = cells.type, self._missing[name]
        try:
            if is_text or (stored == pa.string() and name not in self._chosen):
                cells = clean(cells.cast(pa.string()), missing)
                labels = pc.unique(cells).drop_null().sort()
                codes = np.asarray(pc.index_in(cells, labels).fill_null(-1))
                return pd.Categorical.from_codes(codes, pd.Index(labels.to_pandas()))
            if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
                return np.array(cells.cast(pa.timestamp("us"), safe=False))
            if stored != pa.string():
                values, kind = np.array(cells.cast(pa.float64(), safe=False)), "number"
        except pa.ArrowException:
            raise ValueError(f"column {name!r} holds {stored}, not values or text") from None
        if stored == pa.string():
            profile, notation = self._chosen[name]
            kind, values = notation.kind, profile.read(notation, partial(clean, cells, missing))
        if kind == "time":
            micros = pa.array((values * 1e6).round(), from_pandas=True).cast(pa.int64())
            return pd.arrays.ArrowExtensionArray(micros.cast(pa.time64("us")))
        if kind == "number" and np.isinf(values).any():
            raise ValueError(f"column {name!r} holds an infinite value")
        if kind != "number" or not missing:
            return values
        point, comma = (read_numbers(pa.array(missing), mark) for mark in ".,")
        codes = np.where(np.isnan(point), comma, point)  # the numbers among those words
        codes = codes.astype(np.float32) if stored == pa.float32() else codes
        return np.where(np.isin(values, codes), np.nan, values)
