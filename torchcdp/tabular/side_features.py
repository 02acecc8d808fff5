"""What the default network can read of rows that were meant for another model."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.inputs.arrays import as_array
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.nests import row_counts
from torchcdp.inputs.notices import LeftOutWarning

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding


class SideFeatures(NamedTuple):
    """Maps rows to float64 `(B, width)`: by `encoding`, or without one as the numbers they are."""

    encoding: "Encoding | None"
    width: int

    @classmethod
    def infer(cls, x: Any) -> Self:
        """From training rows. Where they make no table, there are no features."""
        from torchcdp.inputs.encoding import MAX_COLUMNS, Encoding

        try:
            if (width := math.prod(getattr(x, "shape", ())[1:])) > MAX_COLUMNS:
                raise ValueError(f"it has {width:,} values a row, over {MAX_COLUMNS:,}")
            table = _as_table(x)
            # The object still reads a column that is left out here, so there is nothing to mend.
            with warnings.catch_warnings(action="ignore", category=LeftOutWarning):
                encoding = Encoding.infer(table) if is_frame(table) else None
        except (TypeError, ValueError) as error:
            warn(f"errors are learnt from the prediction alone, as x is no plain table: {error}")
            return cls(None, 0)
        return cls(encoding, table.shape[1] if encoding is None else encoding.width)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        from torchcdp.inputs.encoding import Encoding

        columns = saved["columns"]
        return cls(None if columns is None else Encoding.from_json(columns), saved["width"])

    def to_json(self) -> dict[str, Any]:
        columns = None if self.encoding is None else self.encoding.to_json()
        return {"columns": columns, "width": self.width}

    def __call__(self, x: Any) -> np.ndarray:
        if not self.width:
            return np.zeros((row_counts(x)[0], 0))
        table = _as_table(x)
        if self.encoding is not None:
            if is_frame(table):
                return np.array(self.encoding(table))
            if self.encoding.needs_frame:
                raise TypeError(f"x must be as it was in fit, got a {type(x).__name__} of numbers")
        if table.shape[1] != self.width:
            raise ValueError(
                f"x must have {self.width} columns, as it had in fit, got {table.shape[1]}"
            )
        return np.array(table, np.float64)


def _as_table(x: Any) -> Any:
    """A frame, or a matrix of numbers. Infinity, which boosters accept, counts as missing."""
    import pandas as pd

    x = x.cpu().double().numpy(force=True) if isinstance(x, Tensor) else as_pandas(x)
    if isinstance(x, Mapping):
        x = pd.DataFrame({key: as_array(x[key]) for key in x})
    elif not is_frame(x):
        array = as_array(x)
        array = array.reshape(len(array), math.prod(array.shape[1:]))
        if array.dtype.kind in "biuf":
            return np.where(np.isinf(array), np.nan, array)
        has_records = array.size and isinstance(array[0, 0], Mapping)
        x = pd.DataFrame(list(array[:, 0]) if has_records else array).infer_objects()
    floats = x.select_dtypes("floating").to_numpy(np.float64, na_value=np.nan)
    return x.replace([np.inf, -np.inf], np.nan) if np.isinf(floats).any() else x
