"""Recognising a trained object by its predictions for a few rows.

Its attributes would not do: they differ between libraries and versions, and after its own save
and load. The rows are made up, column by column, so that a model's file holds none of the user's.
"""

import base64
import copy
import json
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch

from torchcdp._warnings import warn
from torchcdp.inputs.arrays import is_sparse

_ROWS = 16
_CELLS = 2**16  # Rows as wide as images are fewer, to keep the file small.
_SAMPLE = 16  # real rows that are read for each that is made up
_COMMON = 3  # A value or a word that so many rows share is a category, and may be kept.

Predict = Callable[[Any], np.ndarray]
# From a column's cells to those of the probe.
Choose = Callable[[list[Any]], list[Any]]


class Probe:
    """Rows in the user's kind of container, and what the object predicted for them.

    `saved` is JSON. Predictions within its `tolerance` count as the same.
    """

    def __init__(self, saved: dict[str, Any]) -> None:
        self.saved, self._rows = saved, _from_json(saved["rows"])

    @classmethod
    def of(cls, predict: Predict, x: Any) -> Self | None:
        """A probe of rows like those of x, or None if there can be none."""
        count = max(1, min(_ROWS, _CELLS // max(1, math.prod(getattr(x, "shape", ())[1:]))))
        generator = random.Random(0)
        try:
            rows = _to_json(x, lambda cells: _made_up(cells, count, generator), _SAMPLE * count)
            return cls._on(predict, rows)
        except Exception:  # The object may refuse made-up rows in any way.
            pass
        try:
            probe = cls._on(predict, _to_json(x, list, count))
        except Exception as error:
            warn(
                f"rows like these cannot be kept ({type(error).__name__}), so it will go unnoticed "
                "if net is refitted, or if load is given another"
            )
            return None
        warn(
            f"net refuses made-up rows, so the model and its file keep up to {count} real ones, "
            "by which to recognise it"
        )
        return probe

    @classmethod
    def _on(cls, predict: Predict, rows: dict[str, Any]) -> Self:
        rows = json.loads(json.dumps(rows))
        first, second = (predict(_from_json(rows)) for _ in range(2))
        # Another machine may round differently, and some objects predict at random.
        rounding = 1e-6 if (first == first.astype(np.float32)).all() else 1e-12
        tolerance = 1e-5 * np.ptp(first) + rounding * abs(first).max()
        tolerance += 5 * abs(first - second).max()
        return cls({"rows": rows, "predictions": first.tolist(), "tolerance": float(tolerance)})

    def difference(self, predict: Predict) -> str | None:
        """How `predict` differs from the object that was probed, if it does."""
        then = np.array(self.saved["predictions"])
        try:
            now = predict(copy.deepcopy(self._rows))  # It may work in place.
        except Exception as error:
            return f"it fails on rows that it took then ({type(error).__name__}: {error!s:.200})"
        if now.shape != then.shape:
            return f"its predictions have shape {now.shape}, and had {then.shape}"
        worst = abs(now - then).argmax()
        if abs(now - then).flat[worst] <= self.saved["tolerance"]:
            return None
        return f"it predicts {now.flat[worst]:.8g} where it predicted {then.flat[worst]:.8g}"


def _made_up(cells: list[Any], count: int, generator: random.Random) -> list[Any]:
    """Cells like these: categories as they are, and other values blended from two rows."""
    if all(isinstance(cell, Mapping) for cell in cells):
        keys = dict.fromkeys(key for cell in cells for key in cell)
        parts = {k: _made_up([c[k] for c in cells if k in c], count, generator) for k in keys}
        return [{key: part[row] for key, part in parts.items()} for row in range(count)]
    if all(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        columns = [_made_up(list(part), count, generator) for part in zip(*cells, strict=False)]
        return [[column[row] for column in columns] for row in range(count)]
    known = [cell for cell in cells if cell is not None and cell == cell]
    counts = Counter(known)
    common = [cell for cell in known if counts[cell] >= _COMMON]
    is_text = any(isinstance(cell, str) for cell in known)
    if len(common) >= len(known) / (10 if is_text else 2):
        return generator.choices(common or cells, k=count)
    pairs = zip(*(generator.choices(known, k=count) for _ in range(2)), strict=True)
    if not is_text:
        return [a + ((b - a) // 2 if isinstance(a, int) else (b - a) / 2) for a, b in pairs]
    uses = Counter(word for cell in known for word in dict.fromkeys(cell.split()))
    if words := [word for word, rows in uses.items() if rows >= _COMMON]:
        return [" ".join(generator.choices(words, k=len(a.split()))) for a, _ in pairs]
    # Two halves keep the form of a date or a code.
    return [a[: len(a) // 2] + b[len(b) // 2 :] for a, b in pairs]


def _to_json(x: Any, choose: Choose, most: int) -> dict[str, Any]:
    """The rows that `choose` makes of the first `most`, and what kind of container held them."""
    if isinstance(x, Mapping):
        return {"type": "dict", "cells": {key: _to_json(x[key], choose, most) for key in x}}
    if isinstance(x, list | tuple):
        return {"type": "list", "cells": choose([_plain(row) for row in x[:most]])}
    if is_sparse(x):
        return _sparse_to_json(x.tocsr()[:most], choose)
    if isinstance(x, np.ndarray | torch.Tensor):
        kind = "array" if isinstance(x, np.ndarray) else "tensor"
        # Text goes without its length, which would cut made-up cells short.
        dtype = "str" if isinstance(x, np.ndarray) and x.dtype.kind == "U" else str(x.dtype)
        return {"type": kind, "dtype": dtype, "cells": choose(x[:most].tolist())}
    return _frame_to_json(x, choose, most)


def _plain(row: Any) -> Any:
    return row.tolist() if hasattr(row, "tolist") else row


def _sparse_to_json(x: Any, choose: Choose) -> dict[str, Any]:
    """Only the columns in use are kept, since there may be millions."""
    used = np.unique(x.indices)
    cells = choose(x[:, used].toarray().tolist())
    layout = {"columns": used.tolist(), "width": x.shape[1], "dtype": str(x.dtype)}
    return {"type": "sparse", "cells": cells, **layout}


def _frame_to_json(x: Any, choose: Choose, most: int) -> dict[str, Any]:
    """A frame or a series goes by Arrow's format, which keeps the types of its columns."""
    import pyarrow as pa

    library, is_series = type(x).__module__.partition(".")[0], len(x.shape) == 1
    frame = x.to_frame() if is_series else x
    if library == "polars":
        table = frame.head(most).to_arrow()
    elif library == "pyarrow":
        table = pa.table(frame)[:most]
    else:
        library, table = "pandas", pa.Table.from_pandas(frame.head(most))

    def chosen(column: Any) -> Any:
        if not pa.types.is_dictionary(column.type):
            return pa.array(choose(column.to_pylist()), column.type)
        # Boosters read the codes, so a categorical column keeps its list of categories.
        codes = pa.array(choose(column.indices.to_pylist()), column.type.index_type)
        return pa.DictionaryArray.from_arrays(codes, column.dictionary, ordered=column.type.ordered)

    columns = [chosen(column.combine_chunks()) for column in table.columns]
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(pa.table(columns, schema=table.schema))
    cells = base64.b64encode(sink.getvalue().to_pybytes()).decode()
    return {"type": library, "series": is_series, "cells": cells}


def _from_json(saved: dict[str, Any]) -> Any:
    kind, cells = saved["type"], saved["cells"]
    if kind == "dict":
        return {key: _from_json(part) for key, part in cells.items()}
    if kind == "list":
        return copy.deepcopy(cells)
    if kind == "array":
        return np.array(cells, saved["dtype"])
    if kind == "tensor":
        dtype = getattr(torch, saved["dtype"].removeprefix("torch."))
        return torch.tensor(cells, dtype=dtype, device="cpu")
    if kind == "sparse":
        from scipy.sparse import csr_matrix

        used = csr_matrix(np.array(cells, saved["dtype"]))
        columns = np.array(saved["columns"], int)[used.indices]
        return csr_matrix((used.data, columns, used.indptr), (len(cells), saved["width"]))
    import pyarrow as pa

    table = pa.ipc.open_stream(base64.b64decode(cells)).read_all()
    if kind == "polars":
        import polars

        frame: Any = polars.from_arrow(table)
        return frame.to_series() if saved["series"] else frame
    if kind == "pandas":
        return table.to_pandas().iloc[:, 0] if saved["series"] else table.to_pandas()
    return table
