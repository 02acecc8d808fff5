"""Names for the kinds of input that the public calls take."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from torch import Tensor
from torch.utils.data import DataLoader, Dataset


class Shaped(Protocol):
    """A NumPy array, a SciPy sparse matrix, or a pandas, polars or Arrow frame."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Convertible(Protocol):
    """Anything else that NumPy can read, such as an Arrow column."""

    def __array__(self) -> Any: ...


# Values with one entry, or one row, for each example.
Values: TypeAlias = Tensor | Shaped | Convertible | Sequence[Any]
# What a network is called with: a tensor, or mappings and tuples that hold tensors.
Nest: TypeAlias = Tensor | Mapping[Any, Any] | tuple[Any, ...] | list[Any]
# The argument x.
Inputs: TypeAlias = Values | Mapping[Any, Any] | Dataset | DataLoader
# The argument y: the labels, the key under which x holds them, or None if x gives (x, y) pairs.
Labels: TypeAlias = Values | str | None
# One probability, or several.
Probabilities: TypeAlias = float | Sequence[float] | Tensor
