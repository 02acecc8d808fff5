"""Turning one table's cells into values: first survey every column, then parse."""

from collections.abc import Iterable, Mapping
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

Chunk = tuple[np.ndarray, pa.Table]  # each row's line or number, and the cells


class Parser:
    """Reads cells as the user's options, the file itself and then `like` say, in that order."""

    def __init__(
        self, decimal: str | None, day_first: bool | None, missing: list[str], like: Mapping
    ) -> None:
        self._decimal, self._day_first, self._like = decimal, day_first, like
        self._missing = [*missing, *like.get("missing", [])]
        point, comma = (read_numbers(pa.array(self._missing, "string"), mark) for mark in ".,")
        self._codes = np.where(np.isnan(point), comma, point)  # the numbers among those words
        self._notations = [Notation("number", mark) for mark in decimal or ".,"]
        self._notations += [Notation("date", d) for d in (True, False) if day_first in (None, d)]
        self._notations += [Notation("time", None)]
        self._chosen: dict[str, tuple[ColumnProfile, Notation]] = {}

    def survey(
        self, columns: dict[str, str], chunks: Iterable[Chunk], file: Any, complete: bool
    ) -> dict[str, Any]:
        """Settle how the `columns` (the file's name for each) are written; return conventions."""
        like, units, problems = self._like, self._like.get("units", {}), {}
        profiles = {
            name: ColumnProfile(name, self._notations, units.get(name), complete)
            for name in columns
        }
        for places, chunk in chunks:
            for name, profile in list(profiles.items()):
                try:
                    if (cells := chunk[columns[name]]).type == pa.string():
                        profile.add(clean(cells, self._missing), places, file.place)
                except ColumnProblem as problem:
                    problems[name] = problem
                if not profile.fitting:
                    del profiles[name]

        proven = {profile.fitting[0] for profile in profiles.values() if len(profile.fitting) == 1}
        hints = {"number": like.get("decimal"), "date": like.get("day_first")}
        for kind in hints:
            if len(styles := [style for other, style in proven if other == kind]) == 1:
                hints[kind] = styles[0]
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

        signs = {name: "".join(sorted(s.signs)) for name, s in profiles.items() if s.filled}
        for name, now in signs.items():
            before = like.get("signs", {}).get(name, now)
            if now != before and ((now and before) or "%" in now + before):
                change = f"has {now or 'no sign'}, but had {before or 'no sign'} in training"
                note = "; 50% is read as 0.5" if "%" in change else ""
                warn(f"{file.path}: column {quoted(name)} {change}{note}")
        return {
            "decimal_commas": Notation("number", ",") in proven,
            "decimal": self._decimal,
            "day_first": hints["date"] if self._day_first is None else self._day_first,
            "year_last": any("short year" in profile.examples for profile in profiles.values()),
            "missing": self._missing,
            "units": {name: profile.unit for name, profile in profiles.items() if profile.unit},
            "signs": signs,
        }

    def parse(self, name: str, cells: pa.ChunkedArray, is_text: bool) -> Any:
        """A column's values, as an array that pandas takes."""
        stored = cells.type
        try:
            if is_text or (stored == pa.string() and name not in self._chosen):
                cells = clean(cells.cast(pa.string()), self._missing)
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
            kind, values = notation.kind, profile.values.get(notation, np.empty(0))
            if not len(values):
                values = notation.read(profile.bare(clean(cells, self._missing)))
        if kind == "time":
            micros = pa.array((values * 1e6).round(), from_pandas=True).cast(pa.int64())
            return pd.arrays.ArrowExtensionArray(micros.cast(pa.time64("us")))
        if kind == "number" and np.isinf(values).any():
            raise ValueError(f"column {name!r} holds an infinite value")
        codes = self._codes.astype(np.float32) if stored == pa.float32() else self._codes
        coded = kind == "number" and len(codes)
        return np.where(np.isin(values, codes), np.nan, values) if coded else values
