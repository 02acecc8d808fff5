"""Nests: mappings and tuples, to any depth, whose leaves each hold one entry a row."""

import copy
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.arrays import is_sparse
from torchcdp.inputs.frames import is_frame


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


def holds_key(x: Any, key: str | None) -> bool:
    return key is not None and (isinstance(x, Mapping) or is_frame(x)) and key in x


def without_key(x: Any, key: str | None) -> Any:
    """A mapping or a frame less one key, if it has that key."""
    if not holds_key(x, key):
        return x
    if is_frame(x):
        return x.drop(columns=key)
    return _like(x, {name: x[name] for name in x if name != key})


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
            indices = torch.arange(len(leaf))[rows].to(leaf.device)
            return leaf.to_sparse_coo().index_select(0, indices)
        index = rows if isinstance(rows, slice) else rows.numpy()
        if isinstance(leaf, Sequence) and not isinstance(index, slice):
            return [leaf[i] for i in index]
        return (leaf.tocsr() if is_sparse(leaf) else getattr(leaf, "iloc", leaf))[index]

    return map_nest(take, nest)


def join_rows(nests: Sequence[Any]) -> Any:
    """Join nests of tensors, all of one structure, along their rows."""

    def join(*parts: Any) -> Any:
        if not _has_rows(parts[0]):
            return parts[0]
        if isinstance(parts[0], Tensor):
            return torch.cat(parts)
        return [entry for part in parts for entry in part]

    return map_nest(join, *nests)


def _is_branch(value: Any) -> bool:
    """Whether a list or tuple holds further leaves, and not rows of plain values."""
    if not isinstance(value, (list, tuple)):
        return False
    if hasattr(value, "_fields"):
        return True
    for part in value:
        if part is not None:
            return bool(getattr(part, "shape", ())) or isinstance(part, Mapping) or _is_branch(part)
    return False


def _has_rows(leaf: Any) -> bool:
    if hasattr(leaf, "shape"):
        return len(leaf.shape) > 0
    return hasattr(leaf, "__len__") and not isinstance(leaf, str | bytes)
