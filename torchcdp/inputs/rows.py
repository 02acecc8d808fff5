"""Rows in memory, as the user gave them: all of x, or one item of a loader."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchcdp.inputs.arrays import as_array, is_sparse
from torchcdp.inputs.checks import as_labels, check_lengths
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.loaders import is_dataset
from torchcdp.inputs.nests import holds_key, leaves, row_counts, take_rows, without_key
from torchcdp.inputs.types import Inputs, Labels


class Rows(NamedTuple):
    """x before its encoding, with checked labels or none."""

    x: Any
    y: Tensor | None
    count: int  # type: ignore[assignment]

    @property
    def divisible(self) -> bool:
        """False for a loader's item such as a batch of graphs, whose leaves are not all rows."""
        return all(count == self.count for count in row_counts(self.x))

    def take(self, rows: slice | Tensor) -> "Rows":
        """The rows in a slice, or at indices on the CPU."""
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        return Rows(take_rows(self.x, rows), None if self.y is None else self.y[rows], count)

    def split(self, size: int, first: int = 0) -> list[tuple["Rows", int]]:
        """Parts of at most `size` rows, each with its first row's number, counted from `first`."""
        if self.count <= size:
            return [(self, first)]
        if not self.divisible:
            raise ValueError(
                f"batch_size={size} cannot divide a batch whose parts have {row_counts(self.x)} "
                "rows; set the batch size of the DataLoader instead"
            )
        tops = range(0, self.count, size)
        return [(self.take(slice(top, top + size)), first + top) for top in tops]


def as_source(x: Inputs, y: Labels, labelled: bool) -> Rows | Dataset | DataLoader:
    """Check what the user passed. Data in memory become `Rows`, and the rest is read later."""
    data: Any = x if isinstance(x, Tensor | DataLoader | Dataset) else as_pandas(x)
    if isinstance(data, DataLoader) or is_dataset(data):
        if y is not None and not isinstance(y, str):
            raise ValueError(
                "y must be left out with a DataLoader or a Dataset, which gives (x, y) pairs; "
                "if it gives mappings, y is the key of the labels"
            )
        return data
    if is_sparse(data):
        data = data.tocsr()
    elif not isinstance(data, Tensor | Mapping) and not is_frame(data):
        if not isinstance(data, list | tuple | range) and not hasattr(data, "__array__"):
            raise TypeError(
                "x must be a tensor, an array, a DataFrame, a mapping of tensors, a Dataset or a "
                f"DataLoader, got {type(x).__name__}"
            )
        # An array is converted a batch at a time, since it may be mapped from a large file.
        data = data if hasattr(data, "shape") and hasattr(data, "dtype") else _stacked(data)
    if len(counts := set(row_counts(data))) > 1:
        raise ValueError(f"the parts of x must have the same length, got {sorted(counts)} rows")
    return _with_labels(data, y, labelled)


def split_item(item: Any, label_key: str | None, labelled: bool) -> Rows:
    """Read a loader's item: `(x, y)`, `(x,)`, x alone, or a mapping that holds the labels."""
    parts = item if isinstance(item, list | tuple) else (item,)
    if labelled and label_key is None and len(parts) != 2:
        got = f"batches of {len(parts)} parts"
        if isinstance(item, Mapping):
            got = f"mappings; say which of {list(item)} holds the labels, with y="
        raise ValueError(f"the DataLoader must give (x, y) pairs, got {got}")
    return _with_labels(as_pandas(parts[0]), label_key or parts[-1], labelled)


def as_one_batch(x: Inputs, y: Labels) -> tuple[Any, Any]:
    """x and y of a single batch, in which a list or tuple of tensors may be a loader's nest."""
    # The compiler of torch 2.9 cannot trace `isinstance` with a union.
    if isinstance(x, (DataLoader, Dataset)):
        raise TypeError(f"x must be one batch, got a {type(x).__name__}; loop over it")
    if not isinstance(x, (list, tuple)):
        return _take_labels(as_pandas(x), y)
    if all(isinstance(part, Tensor) and part.shape == x[0].shape for part in x):
        are_rows = y is None or len(x) == len(y)  # type: ignore[arg-type]
        return torch.stack(list(x)) if are_rows else x, y
    holds_tensors = any(isinstance(leaf, Tensor) for leaf in leaves(x))
    return x if holds_tensors else as_array(x), y


def _stacked(rows: Any) -> Any:
    try:
        return as_array(rows)
    except ValueError as error:
        raise ValueError(
            "a list or tuple given as x holds rows, which must all have one shape; pass several "
            f"inputs as a mapping ({error})"
        ) from None


def _take_labels(x: Any, y: Any) -> tuple[Any, Any]:
    """Split the labels off x, if y is their key."""
    if not isinstance(y, str):
        return x, y
    if not holds_key(x, y):
        keyed = isinstance(x, Mapping) or is_frame(x)
        has = f"has {list(x)[:20]}" if keyed else f"is a {type(x).__name__}"
        raise ValueError(f"y={y!r} must be a key or a column of x, but x {has}")
    return without_key(x, y), x[y]


def _with_labels(x: Any, y: Any, labelled: bool) -> Rows:
    x, y = _take_labels(x, y)
    if not (counts := row_counts(x)):
        raise ValueError("x must have an axis of rows, got a single value")
    if not labelled:
        return Rows(x, None, counts[0])
    labels = as_labels(y)
    if len(labels) not in counts:
        check_lengths(counts[0], len(labels), "y")
    return Rows(x, labels, len(labels))
