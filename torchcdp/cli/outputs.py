"""Writing results so that a failure leaves the earlier ones whole."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from torchcdp.sets import IntervalSet


def write_json(values: dict[str, Any], path: Path) -> None:
    """Write strict JSON, in which the volume of an unbounded set is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    path.write_text(json.dumps(finite(values), indent=2, allow_nan=False) + "\n")


def with_sets(columns: pd.DataFrame, sets: IntervalSet) -> pd.DataFrame:
    """Append the sets' columns. A copied column that has one of their names gets `_id` added."""
    frame = pd.concat([columns, sets.to_frame()], axis=1)
    while (repeated := frame.columns.duplicated(keep="last")).any():
        frame.columns = frame.columns.where(~repeated, frame.columns + "_id")
    return frame
