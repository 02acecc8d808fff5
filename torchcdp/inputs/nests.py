"""Nests: mappings and tuples, to any depth, whose leaves each hold one entry a row.

A leaf may also be *opaque*: an object that only the network understands, such as a batch of graphs.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.arrays import is_sparse
from torchcdp.inputs.devices import move
from torchcdp.inputs.frames import is_frame


class RowList(list):
    """A list with one entry a row, whatever the entries are: text, images, pairs or mappings."""


def map_nest(function: Callable[..., Any], nest: Any, *others: Any) -> Any:
    """Apply `function` to each leaf, or to the matching leaves of several nests.

    Containers keep their types, so a network sees the structure that the user built.
    """
    if isinstance(nest, Tensor):
        return function(nest, *others)
    if isinstance(nest, Mapping):
        items = {key: map_nest(function, nest[key], *(o[key] for o in others)) for key in nest}
        return _like(nest, items)
    if _is_branch(nest):
        parts = [map_nest(function, *leaves) for leaves in zip(nest, *others, strict=True)]
        return type(nest)(*parts) if hasattr(nest, "_fields") else type(nest)(parts)
    return function(nest, *others)


def map_tensors(function: Callable[[Tensor], Tensor], nest: Any) -> Any:
    """Apply `function` to each tensor, and leave the other leaves, such as text, alone."""
    if isinstance(nest, Tensor):
        return function(nest)
    return map_nest(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, nest)


def _like(mapping: Mapping, items: dict) -> Mapping:
    """A mapping of the same type with other items."""
    if type(mapping) is dict:
        return items
    if not isinstance(mapping, MutableMapping):
        return type(mapping)(items)  # type: ignore[call-arg]
    # A copy keeps the attributes, which a constructor may need and we cannot know.
    result = copy.copy(mapping)
    for key in mapping.keys() - items.keys():
        del result[key]
    for key, value in items.items():
        result[key] = value
    return result


def send(nest: Any, device: torch.device | None) -> Any:
    """Move each tensor, and each opaque leaf that has a method `to`."""

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return move(leaf, device)
        # `to` may work in place, and the original is the user's.
        return copy.copy(leaf).to(device) if is_opaque(leaf) and hasattr(leaf, "to") else leaf

    return nest if device is None else map_nest(moved, nest)


def device_of(x: Any) -> torch.device:
    """The device of x's first tensor; arrays and frames are on the CPU."""
    if isinstance(x, Tensor):
        return x.device
    if is_opaque(x):
        x = dict(x.to_dict() if hasattr(x, "to_dict") else getattr(x, "__dict__", {}))
    return next(
        (leaf.device for leaf in leaves(x) if isinstance(leaf, Tensor)), torch.device("cpu")
    )


def is_opaque(leaf: Any) -> bool:
    if isinstance(leaf, (Tensor, Mapping, list, tuple, type)) or hasattr(leaf, "__array__"):
        return False
    return callable(getattr(leaf, "to", None)) or dataclasses.is_dataclass(leaf)


def holds_key(x: Any, key: str | None) -> bool:
    """Whether x has this key, column or attribute."""
    if key is None or isinstance(x, Tensor):
        return False
    if isinstance(x, Mapping) or is_frame(x):
        return key in x
    if is_opaque(x) or hasattr(x, "_fields"):
        return getattr(x, key, None) is not None
    return key in getattr(x, "column_names", getattr(x, "columns", ()))  # Arrow's, or polars'.


def value_of(x: Any, key: str) -> Any:
    return getattr(x, key) if is_opaque(x) or hasattr(x, "_fields") else x[key]


def without_key(x: Any, key: str | None) -> Any:
    """x less one key or column, or with None for that attribute, if it has one."""
    if key is None or not holds_key(x, key):
        return x
    if isinstance(x, Mapping):
        return _like(x, {name: x[name] for name in x if name != key})
    if hasattr(x, "_fields"):
        return x._replace(**{key: None})
    if not is_opaque(x):
        return x.drop(columns=key) if is_frame(x) else x.drop([key])
    x = copy.copy(x)
    # A frozen dataclass refuses `setattr`.
    (object.__setattr__ if dataclasses.is_dataclass(x) else setattr)(x, key, None)
    return x


def is_divisible(nest: Any, rows: int) -> bool:
    """Whether every leaf is a constant or has this many rows, so that some can be taken."""
    if isinstance(nest, Mapping) or _is_branch(nest):
        parts = nest.values() if isinstance(nest, Mapping) else nest
        return all(is_divisible(part, rows) for part in parts)
    return not hasattr(nest, "to") if is_opaque(nest) else row_counts(nest) in ([], [rows])


def leaves(nest: Any) -> list[Any]:
    """The leaves that have an axis of rows. A single number, text or None is a constant."""
    if isinstance(nest, Tensor):
        return [nest] if nest.ndim else []
    if isinstance(nest, Mapping) or _is_branch(nest):
        parts = nest.values() if isinstance(nest, Mapping) else nest
        return [leaf for part in parts for leaf in leaves(part)]
    return [nest] if _has_rows(nest) else []


def row_counts(nest: Any) -> list[int]:
    """The length of each leaf."""
    return [leaf.shape[0] if hasattr(leaf, "shape") else len(leaf) for leaf in leaves(nest)]


def take_rows(nest: Any, rows: slice | Tensor) -> Any:
    """The same rows of every leaf. `rows` is a slice, or indices on the CPU."""

    def take(leaf: Any) -> Any:
        if not _has_rows(leaf):
            return leaf
        if isinstance(leaf, Tensor):
            if leaf.layout == torch.strided:
                return leaf[rows]
            indices = torch.arange(len(leaf), device="cpu")[rows].to(leaf.device)
            return leaf.to_sparse_coo().index_select(0, indices)
        index = rows if isinstance(rows, slice) else rows.numpy()
        if isinstance(leaf, RowList):
            return RowList(leaf[index] if isinstance(index, slice) else (leaf[i] for i in index))
        if isinstance(leaf, Sequence) and not isinstance(index, slice):
            return [leaf[i] for i in index]
        if hasattr(leaf, "column_names") and not isinstance(index, slice):
            return leaf.take(index)  # An Arrow table.
        return (leaf.tocsr() if is_sparse(leaf) else getattr(leaf, "iloc", leaf))[index]

    return map_nest(take, nest)


def join_rows(nests: Sequence[Any]) -> Any:
    """Join nests of tensors, all of one structure, along their rows."""

    def join(*parts: Any) -> Any:
        if not _has_rows(parts[0]):
            return parts[0]
        if isinstance(parts[0], Tensor):
            return torch.cat(parts)
        entries = [entry for part in parts for entry in part]
        return RowList(entries) if isinstance(parts[0], RowList) else entries

    return map_nest(join, *nests)


def _is_branch(value: Any) -> bool:
    """Whether a list or tuple holds further leaves, and not rows of plain values."""
    if not isinstance(value, (list, tuple)) or isinstance(value, RowList):
        return False
    if hasattr(value, "_fields"):
        return True
    for part in value:
        if part is not None:
            is_leaf = bool(getattr(part, "shape", ())) or is_opaque(part)
            return is_leaf or isinstance(part, (Mapping, RowList)) or _is_branch(part)
    return False


def _has_rows(leaf: Any) -> bool:
    if is_opaque(leaf):
        return False
    if hasattr(leaf, "shape"):
        return len(leaf.shape) > 0
    return hasattr(leaf, "__len__") and not isinstance(leaf, str | bytes)
