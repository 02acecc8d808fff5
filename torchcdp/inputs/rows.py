"""Rows in memory, as the user gave them: all of x, or one item of a loader."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchcdp.inputs.arrays import as_array, is_sparse
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_labels, check_lengths
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.loaders import is_dataset, is_text_or_image, refuse_opaque
from torchcdp.inputs.nests import (
    RowList,
    holds_key,
    is_divisible,
    is_opaque,
    leaves,
    row_counts,
    take_rows,
    value_of,
    without_key,
)
from torchcdp.inputs.types import Inputs, Labels


class Rows(NamedTuple):
    """x before its encoding, with checked labels or none.

    With neither labels nor a divisible x, `count` is a guess: only the network's result tells.
    """

    x: Any
    y: Tensor | None
    count: int  # type: ignore[assignment]

    @property
    def divisible(self) -> bool:
        """False for an x such as a batch of graphs, whose parts do not each have an entry a row."""
        return self.count in row_counts(self.x) and is_divisible(self.x, self.count)

    def take(self, rows: slice | Tensor) -> "Rows":
        """The rows in a slice, or at indices on the CPU."""
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        return Rows(take_rows(self.x, rows), None if self.y is None else self.y[rows], count)

    def split(self, size: int) -> list["Rows"]:
        """Parts of at most `size` rows."""
        if self.count <= size:
            return [self]
        if not self.divisible:
            parts = f"whose parts have {counts} rows" if (counts := row_counts(self.x)) else ""
            raise ValueError(
                f"batch_size={size} cannot divide a batch {parts or 'that is one object'}; "
                "set the batch size of a DataLoader instead"
            )
        return [self.take(slice(top, top + size)) for top in range(0, self.count, size)]


def as_source(x: Inputs, y: Labels, labelled: bool, raw: bool) -> Rows | Dataset | DataLoader:
    """Check what the user passed. Data in memory become `Rows`, and the rest is read later.

    If `raw`, they keep their own container.
    """
    if isinstance(x, Tensor) or (is_opaque(x) and not isinstance(x, Dataset)):
        return _with_labels(x, y, labelled)
    data: Any = x if raw or isinstance(x, DataLoader | Dataset) else as_pandas(x)
    if isinstance(data, DataLoader) or is_dataset(data):
        if y is not None and not isinstance(y, str):
            raise ValueError(
                "y must be left out with a DataLoader or a Dataset, which gives (x, y) pairs; "
                "if it gives mappings, y is the key of the labels"
            )
        return data
    if is_sparse(data):
        data = data.tocsr()
    elif isinstance(data, list | tuple) and (raw or (data and is_text_or_image(data[0]))):
        data = RowList(data)
    elif not isinstance(data, Mapping) and not is_frame(data):
        if not isinstance(data, list | tuple | range) and not hasattr(data, "__array__"):
            raise TypeError(
                "x must be a tensor, an array, a DataFrame, a mapping of tensors, a Dataset or a "
                f"DataLoader, got {type(x).__name__}"
            )
        # An array is converted a batch at a time, since it may be mapped from a large file.
        is_array = hasattr(data, "shape") and (raw or hasattr(data, "dtype"))
        data = data if is_array else _stacked(data)
    return _with_labels(data, y, labelled)


def split_item(item: Any, label_key: str | None, labelled: bool, raw: bool = False) -> Rows:
    """Read a loader's item: `(x, y)`, `(x,)`, x alone, or something that holds the labels."""
    if isinstance(item, list) and item and isinstance(item[0], str):
        item = RowList(item)  # A batch of text, and not x with its labels.
    is_x = isinstance(item, RowList) or holds_key(item, label_key)
    parts = item if isinstance(item, list | tuple) and not is_x else (item,)
    if labelled and label_key is None and len(parts) != 2:
        got = f"batches of {len(parts)} parts"
        if isinstance(item, Mapping):
            got = f"mappings; say which of {brief(list(item))} holds the labels, with y="
        elif is_opaque(item):
            got = f'a {type(item).__name__}; name its labels\' attribute, as in y="y"'
        raise ValueError(f"the DataLoader must give (x, y) pairs, got {got}")
    x = parts[0] if raw or is_opaque(parts[0]) else as_pandas(parts[0])
    return _with_labels(x, label_key or parts[-1], labelled, in_loader=True)


def as_one_batch(x: Inputs, y: Labels, raw: bool) -> tuple[Any, Any]:
    """x and y of a single batch, in which a list or tuple of tensors may be a loader's nest."""
    # The compiler of torch 2.9 cannot trace `isinstance` with a union.
    if isinstance(x, (DataLoader, Dataset)):
        raise TypeError(f"x must be one batch, got a {type(x).__name__}; loop over it")
    if not isinstance(x, (list, tuple)) or holds_key(x, y if isinstance(y, str) else None):
        return _take_labels(x if raw or is_opaque(x) else as_pandas(x), y)
    if raw or (x and is_text_or_image(x[0])):
        return RowList(x), y
    if all(isinstance(part, Tensor) and part.shape == x[0].shape for part in x):
        are_rows = y is None or len(x) == len(y)  # type: ignore[arg-type]
        return torch.stack(list(x)) if are_rows else x, y
    holds_tensors = any(isinstance(leaf, Tensor) for leaf in leaves(x)) or any(map(is_opaque, x))
    return x if holds_tensors else as_array(x), y


def _stacked(rows: Any) -> Any:
    if isinstance(rows, list | tuple) and rows:
        refuse_opaque(rows[0], type(rows).__name__)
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
        raise ValueError(f"y={y!r} must be a key or column, or an attribute, of x, but x {has}")
    return without_key(x, y), value_of(x, y)


def _with_labels(x: Any, y: Any, labelled: bool, in_loader: bool = False) -> Rows:
    x, y = _take_labels(x, y)
    # In these, the network may turn any number of entries into a row, as nodes into a graph.
    counts, free_form = row_counts(x), in_loader or isinstance(x, Mapping) or is_opaque(x)
    if not counts and not free_form:
        raise ValueError("x must have an axis of rows, got a single value")
    if not labelled:
        return Rows(x, None, counts[0] if counts else 1)
    labels = as_labels(y, widen=False)
    if not free_form:
        check_lengths(counts[0], len(labels), "y")
    return Rows(x, labels, len(labels))
