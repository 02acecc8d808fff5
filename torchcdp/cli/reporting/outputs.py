"""What the files of sets and of figures hold."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcdp.cli.data.rows import by_target
from torchcdp.cli.reporting.trial import OURS, Trial
from torchcdp.sets import IntervalSet


def write_json(values: dict[str, Any], path: Path) -> None:
    """Write strict JSON, in which the volume of an unbounded set is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    path.write_text(json.dumps(finite(values), indent=2, allow_nan=False) + "\n")


def with_sets(
    copied: pd.DataFrame,
    sets: IntervalSet,
    median: np.ndarray,
    targets: Sequence[str],
    alphas: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Append the columns of the sets, `(n,)` or `(n, H)` with a last axis for any `alphas`.

    A copied column that has the name of a later one gets `_id` added.
    """
    parts = [copied.reset_index(drop=True)]
    prefixes = _prefixes(targets)
    for index, prefix in enumerate(prefixes):
        own = sets[:, index] if prefix else sets
        if alphas is None:
            parts.append(own.to_frame().add_prefix(prefix))
        for place, alpha in enumerate(alphas or ()):
            parts.append(own[:, place].to_frame().add_prefix(prefix).add_suffix(f"_alpha_{alpha}"))
    medians = median.reshape(len(copied), len(prefixes))
    parts.append(pd.DataFrame(medians, columns=[f"{prefix}median" for prefix in prefixes]))
    frame = pd.concat(parts, axis=1)
    while (repeated := frame.columns.duplicated(keep="last")).any():
        frame.columns = frame.columns.where(~repeated, frame.columns + "_id")
    return frame


def predictions(trial: Trial) -> pd.DataFrame:
    """The test rows, with their labels and the model's sets."""
    test, sets = trial.test, trial.sets[OURS]
    covered = by_target(sets.contains(np.nan_to_num(test.y)).numpy())
    columns: dict[str, Any] = {"row": test.x.index}
    for prefix, y, hits in zip(_prefixes(test.targets), by_target(test.y), covered, strict=True):
        columns[f"{prefix}target"] = y
        columns[f"{prefix}covered"] = pd.arrays.BooleanArray(hits.copy(), np.isnan(y))
    copied = pd.concat([test.ids.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
    return with_sets(copied, sets, trial.median, test.targets)


def _prefixes(targets: Sequence[str]) -> list[str]:
    return [f"{name}_" for name in targets] if len(targets) > 1 else [""]
