"""Which rows train, which calibrate and which test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from torchcdp._warnings import warn
from torchcdp.cli.data.rows import LabelledRows, Parts
from torchcdp.inputs.checks import check_flag
from torchcdp.inputs.notices import DataWarning
from torchcdp.inputs.splits import split_subjects


@dataclass(frozen=True)
class Splitter:
    """The shares of the last two parts, and whether the parts follow each other in time."""

    calibration: float
    test: float
    in_order: bool
    seed: int

    def __post_init__(self) -> None:
        shares = (self.calibration, self.test)
        if not all(isinstance(share, float) and share > 0 for share in shares) or sum(shares) >= 1:
            raise ValueError(
                "split.calibration and split.test must be positive shares that add up to less "
                f"than 1; got {self.calibration!r} and {self.test!r}"
            )

    def parts(self, data: LabelledRows) -> Parts:
        """Split a table, by its roles `time` and `by` if it has them."""
        places = self.places(len(data), data.roles.get("time"), data.roles.get("by"))
        return Parts(*(data[rows] for rows in places))

    def places(self, rows: int, times: Any = None, subjects: Any = None) -> list[np.ndarray]:
        """The positions of the rows of each part."""
        order = np.arange(rows) if times is None else _in_order_of(times)
        cuts = [round(rows * (1 - self.calibration - self.test)), round(rows * (1 - self.test))]
        if subjects is not None:
            parts = self._by_subject(order, subjects, cuts)
        elif self.in_order:
            parts = np.split(order, cuts)
        else:
            shuffled = np.random.default_rng(self.seed).permutation(rows)
            parts = [np.sort(part) for part in np.split(shuffled, cuts)]
        if not all(map(len, parts)):
            few = f"{rows} rows" if subjects is None else f"{subjects.nunique()} subjects"
            raise ValueError(f"{few} are too few to train, calibrate and test on")
        return parts

    def _by_subject(
        self, order: np.ndarray, subjects: pd.Series, cuts: list[int]
    ) -> list[np.ndarray]:
        """Line the subjects up, and give each to the part in which the middle of its rows falls."""
        if unknown := int(subjects.isna().sum()):
            raise ValueError(f"split.by needs a value in each row, but {unknown:,} have none")
        place, distinct = subjects.iloc[order].factorize()  # In order of first appearance.
        if not self.in_order:
            place = np.random.default_rng(self.seed).permutation(len(distinct))[place]
        part = split_subjects(place, cuts)
        return [order[part == index] for index in range(3)]


def with_duplicates(data: LabelledRows, grouped: bool | None) -> LabelledRows:
    """Make the copies of a row one subject if `grouped`. With None, warn if there are copies."""
    if grouped is not None and not check_flag(grouped, "split.group_duplicates"):
        return data
    if "by" in data.roles or data.x.columns.empty:
        if grouped:
            raise ValueError("split.group_duplicates needs features, and no split.by")
        return data
    x, y = (hash_pandas_object(f, index=False).to_numpy() for f in (data.x, pd.DataFrame(data.y)))
    if grouped:
        return replace(data, roles=data.roles.assign(by=pd.factorize(x + 3 * y)[0]))
    # Discrete rows also tie by chance, and then still do when the labels are shuffled.
    shuffled = np.random.default_rng(0).permutation(y)
    copies, ties = (len(x) - len(pd.unique(x + 3 * labels)) for labels in (y, shuffled))
    if copies >= max(5, len(x) / 50, 4 * ties):
        message = (
            f"{copies:,} of {len(x):,} rows are copies of others. With copies among both training "
            "and test rows, the sets look better than they will be for new rows"
        )
        warn(DataWarning(message, override={"group_duplicates": True}))
    return data


def _in_order_of(times: pd.Series) -> np.ndarray:
    if times.dtype.kind not in "fM":
        example = str(times.dropna().iloc[0])[:40]
        raise ValueError(f"split.time needs dates or numbers, but its column has {example!r}")
    if unknown := int(times.isna().sum()):
        raise ValueError(f"split.time needs a time for each row, but {unknown:,} have none")
    return np.argsort(times.to_numpy(), kind="stable")
