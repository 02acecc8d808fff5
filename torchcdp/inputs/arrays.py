"""Any container of numbers as a NumPy array, with NaN for its own kind of missing value."""

import sys
from typing import Any

import numpy as np


def is_sparse(value: Any) -> bool:
    """Whether this is a SciPy sparse matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_array(value: Any) -> np.ndarray:
    """A dense array. Whole numbers keep their type unless one of them is missing."""
    if is_sparse(value):
        return value.toarray()
    if isinstance(value, (list, tuple)) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.is_masked(value):
        holds_nan = {"f": value.dtype, "O": object, "U": object}.get(value.dtype.kind, float)
        return value.astype(holds_nan).filled(np.nan)
    array = np.asarray(value)
    if array.dtype == object and "pandas" in sys.modules:
        return np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return array
