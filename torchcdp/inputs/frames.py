"""Frames of any library, as pandas frames."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor


def is_frame(x: Any) -> bool:
    """Whether x is a pandas DataFrame, without importing pandas."""
    if isinstance(x, Tensor) or "pandas" not in sys.modules:
        return False
    return isinstance(x, sys.modules["pandas"].DataFrame)


def as_pandas(x: Any) -> Any:
    """A polars, Arrow or other frame as a pandas one. Anything else is returned as it is."""
    if isinstance(x, (Tensor, Mapping, list, tuple, np.ndarray)) or is_frame(x):
        return x
    import narwhals

    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(x, arrow.RecordBatch):
        x = arrow.table(x)
    frame = narwhals.from_native(x, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    return frame.to_pandas() if isinstance(frame, narwhals.DataFrame) else x
