"""Conversions and checks of the numbers and options that users pass."""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp.inputs.arrays import as_array
from torchcdp.inputs.brief import brief
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.errors import RowError

_MOST_INTERVALS = 1024


def as_real(value: Any, name: str) -> Tensor:
    """Convert to float32 or float64 without losing precision; a tensor keeps its device."""
    if not isinstance(value, Tensor):
        try:
            array = as_array(value)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"got values of type {array.dtype}")
            dtype = np.float32 if array.dtype in (np.float16, np.float32) else np.float64
            # torch takes neither read-only arrays nor negative strides.
            value = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from None
    elif isinstance(value, torch.masked.MaskedTensor):
        value = as_real(value.get_data(), name).where(value.get_mask(), math.nan)
    elif value.layout != torch.strided:
        value = value.to_dense()
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    if not value.is_floating_point():
        return for_float64(value).double()
    return value if value.dtype == torch.float64 else value.float()


def holds_data(tensor: Tensor) -> bool:
    """Whether the values can be read: not so on the meta device or while tracing."""
    return not (
        torch.compiler.is_compiling()
        or tensor.is_meta
        or isinstance(tensor, torch._subclasses.FakeTensor)
    )


def check_finite(tensor: Tensor, name: str, allow_nan: bool = False) -> None:
    """Refuse infinity, and by default NaN."""
    if not holds_data(tensor):
        return
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64):
        # NumPy is several times faster, and makes no copy but the mask.
        array = tensor.numpy(force=True)
        if not np.isinf(array).any() if allow_nan else np.isfinite(array).all():
            return
    if not (bad := tensor.isinf() if allow_nan else ~tensor.isfinite()).any():
        return
    where = tuple(torch.atleast_1d(bad).nonzero()[0].tolist())
    value = torch.atleast_1d(tensor)[where].item()
    kind = "NaN" if value != value else f"an infinite value ({value})"
    raise RowError(f"{name} must be finite, but row ", where[0], f" holds {kind}")


def as_labels(y: Any, name: str = "y", wait: bool = True, widen: bool = True) -> Tensor:
    """Convert to float64 labels `(n,)`, or `(n, *shape)` for several outputs.

    A column `(n, 1)` is one output. Among several outputs, NaN stands for a label that was not
    observed. A row's only label must be finite. Without `wait`, labels on an accelerator go
    unchecked, since reading them would stall it. Without `widen`, images of labels stay in float32.
    """
    if y is None:
        raise TypeError(f"{name} is missing; only a loader of (x, y) batches can do without")
    tensor = for_float64(as_real(y, name).detach())
    if widen or tensor.ndim < 3:
        tensor = _widened(tensor)
    if tensor.ndim == 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    if not tensor.ndim or 0 in tensor.shape[1:]:
        raise ValueError(f"{name} must have shape (n,) or (n, *outputs), got {tuple(tensor.shape)}")
    if wait or tensor.is_cpu:
        check_finite(tensor, name, allow_nan=tensor.ndim > 1)
    return tensor


def _widened(tensor: Tensor) -> Tensor:
    if tensor.is_cpu and holds_data(tensor) and type(tensor) is Tensor:
        # torch would wake its threads, which then spin on the cores that the DP is about to use.
        return torch.from_numpy(tensor.numpy().astype(np.float64, copy=False))
    return tensor.double()


def as_target(y: Any, name: str = "y") -> Tensor:
    """Convert one number a row, `(n,)` or `(n, 1)`, to a finite float64 tensor `(n,)`."""
    tensor = as_labels(y, name)
    if tensor.ndim != 1:
        raise ValueError(f"{name} must have shape (n,) or (n, 1), got {tuple(tensor.shape)}")
    return tensor


def as_weights(weights: Any, name: str = "weights") -> Tensor:
    """Convert one weight a row to a float64 tensor `(n,)` on the CPU."""
    weights = as_target(weights, name).cpu()
    if (weights < 0).any():
        row = int((weights < 0).nonzero()[0])
        raise RowError(f"{name} must not be negative, but row ", row, f" holds {weights[row]}")
    return weights


def same_labels(shape: Sequence[int], other: Sequence[int]) -> bool:
    """Whether two shapes `(rows, ...)` differ only by axes of size 1, such as a single channel."""
    first, second = ([*own[:1], *(size for size in own[1:] if size != 1)] for own in (shape, other))
    return first == second


def check_lengths(rows: int, length: int, name: str) -> None:
    if rows != length:
        raise ValueError(f"x and {name} must have the same length, got {rows} and {length} rows")


def check_alpha(alpha: Any, name: str = "alpha") -> float:
    levels, many = check_levels(alpha, name)
    if many:
        raise ValueError(f"{name} must be one number strictly between 0 and 1, got {brief(alpha)}")
    return levels[0]


def check_levels(levels: Any, name: str, allow_one: bool = False) -> tuple[list[float], bool]:
    """Check one level or a sequence of them; return them, and whether it was a sequence."""
    if type(levels) is float and 0 < levels < 1:
        return [_decimal(levels)], False
    if isinstance(levels, Tensor):
        levels = as_real(levels, name).numpy(force=True)
    many = np.ndim(levels) > 0
    values = list(levels) if many else [np.asarray(levels).ravel()[0]]
    if not values:
        raise ValueError(f"{name} must hold at least one level, got none")
    interval = "above 0 and at most 1" if allow_one else "strictly between 0 and 1"
    for value in values:
        if not isinstance(value, Real) or not (0 < float(value) < 1 or (allow_one and value == 1)):
            raise ValueError(f"{name} must be a number {interval}, got {brief(value)}")
    return [_decimal(value) for value in values], many


@lru_cache(maxsize=256)
def exact(level: float) -> Fraction:
    """The fraction that the user meant: 0.1 and 1 - 0.9 are both 1/10."""
    simple = Fraction(level).limit_denominator(10**12)
    return simple if 0 < simple < 1 else Fraction(level)


def check_count(value: Any, name: str, of: str = "") -> int:
    """Check a whole number from 1; `of` says in the error what it counts."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        unit = f" of {of}" if of else ""
        raise ValueError(f"{name} must be a whole number{unit}, at least 1, got {brief(value)}")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {brief(value)}")
    return bool(value)


def check_k(k: Any) -> int:
    if (k := check_count(k, "k", "intervals")) > _MOST_INTERVALS:
        raise ValueError(
            f"k must be at most {_MOST_INTERVALS:,}, as every set has k slots, got {k}"
        )
    return k


def check_choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}, got {brief(value)}"
        )
    return value


def _decimal(value: Any) -> float:
    # A float32 0.1 means 0.1, and not 0.10000000149, which can give another rank.
    return float(exact(float(str(value)) if isinstance(value, np.floating) else float(value)))
