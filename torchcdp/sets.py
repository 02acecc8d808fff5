"""Batches of unions of intervals, the value that every prediction returns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.devices import float64_device, for_float64

if TYPE_CHECKING:
    import pandas as pd

_PRINTED_ROWS = 8


@dataclass(frozen=True, eq=False, repr=False)
class IntervalSet:
    """A batch of unions of at most k closed intervals.

    `lower` and `upper` have shape `(*, k)`. The pieces of a set are ascending and disjoint, and
    unused slots come last and hold NaN. A point is a piece of length zero, the whole line is
    `[-inf, inf]`, and the empty set has no piece.

    The batch shape is `(B,)`, or `(B, H)` for H outputs, with one more axis for several alphas.
    Sets are indexed like a tensor of that shape, and also by a Series or an array, by position.

    Args:
        lower, upper: The ends of the pieces, `(*, k)`.

    Raises:
        TypeError, ValueError: If they are not tensors of one shape.

    >>> sets = IntervalSet(torch.tensor([0.0, 2.0]), torch.tensor([0.0, 3.5]))
    >>> sets
    IntervalSet({0} U [2, 3.5])
    >>> sets.volume.item(), sets.contains(1.0).item()
    (1.5, False)
    """

    lower: Tensor
    upper: Tensor

    def __post_init__(self) -> None:
        if not isinstance(self.lower, Tensor) or not isinstance(self.upper, Tensor):
            raise TypeError("lower and upper must be tensors")
        if self.lower.shape != self.upper.shape or self.lower.ndim == 0:
            raise ValueError(
                "lower and upper must share one shape (..., k), "
                f"got {tuple(self.lower.shape)} and {tuple(self.upper.shape)}"
            )

    @classmethod
    def union(cls, lower: Tensor, upper: Tensor) -> "IntervalSet":
        """Merge pieces that are in order of `lower` but may overlap, touch or be NaN.

        Args:
            lower, upper: The ends of the pieces, `(*, k)`.

        Returns:
            Sets `(*,)` with k slots.
        """
        used = lower <= upper
        reach = upper.where(used, -math.inf).cummax(-1).values
        first = used & (used.cumsum(-1) == 1)
        opens = first | (used & (lower > reach.roll(1, -1)))
        # Unused pieces go to a spare last slot.
        slot = (opens.cumsum(-1) - 1).where(used, lower.shape[-1])
        blank = lower.new_full((*lower.shape[:-1], lower.shape[-1] + 1), math.nan)
        return cls(
            blank.scatter_reduce(-1, slot, lower, "amin", include_self=False)[..., :-1].clone(),
            blank.scatter_reduce(-1, slot, upper, "amax", include_self=False)[..., :-1].clone(),
        )

    @classmethod
    def cat(cls, batches: Sequence["IntervalSet"]) -> "IntervalSet":
        """Join batches along their first axis.

        Args:
            batches: Sets that agree in their other axes and their number of slots.

        Returns:
            All their sets, in order.

        Raises:
            ValueError: If one is a single set, with no axis to join along.
        """
        if any(not batch.shape for batch in batches):
            raise ValueError("cat needs batches of sets; give a single set an axis with sets[None]")
        return cls(torch.cat([b.lower for b in batches]), torch.cat([b.upper for b in batches]))

    @property
    def shape(self) -> torch.Size:
        """The batch shape `(*,)`."""
        return self.lower.shape[:-1]

    @property
    def device(self) -> torch.device:
        return self.lower.device

    @property
    def volume(self) -> Tensor:
        """The total length of each set, `(*,)`."""
        return (self.upper - self.lower).nansum(-1)

    @property
    def count(self) -> Tensor:
        """The number of pieces in each set, `(*,)`."""
        return (self.lower <= self.upper).sum(-1)

    def count_points(self, step: float = 1) -> Tensor:
        """How many multiples of `step` each set holds: its size, for a target on that lattice.

        Args:
            step: The distance between neighbouring points.

        Returns:
            Float64 counts `(*,)`, infinite for an unbounded set.

        Raises:
            ValueError: If `step` is not a positive number.

        >>> IntervalSet(torch.tensor([0.0, 2.5]), torch.tensor([0.0, 5.0])).count_points().item()
        4.0
        """
        if not isinstance(step, Real) or not 0 < float(step) < math.inf:
            raise ValueError(f"step must be a positive number, got {step!r}")
        lower, upper = (
            for_float64(ends).double() / float(step) for ends in (self.lower, self.upper)
        )
        # 0.3 / 0.1 falls just short of 3, yet 0.3 is that point.
        rounding = 4 * torch.finfo(torch.promote_types(self.lower.dtype, torch.float32)).eps
        first = (lower - (rounding * lower.abs()).clamp(max=0.25)).ceil()
        last = (upper + (rounding * upper.abs()).clamp(max=0.25)).floor()
        return (last - first + 1).nansum(-1)

    def contains(self, y: Any) -> Tensor:
        """Whether each set holds its `y`, ends included.

        Args:
            y: Labels whose axes line up with the leading batch axes, so `(B,)` or `(B, H)` labels
                also go with sets for several alphas. A column `(B, 1)` counts as `(B,)`. A single
                set takes any shape.

        Returns:
            Booleans in the broadcast shape.

        Raises:
            ValueError: If the shapes do not match, or a label is NaN.
        """
        device = float64_device(self.device)
        y = as_real(y, "y").to(device).double()
        if holds_data(y) and y.isnan().any():
            raise ValueError(
                "y must not hold NaN: a missing label is neither in nor out of a set. "
                "Among several outputs, torchcdp.metrics leaves such labels out"
            )
        given, axes = tuple(y.shape), len(self.shape)
        if axes and y.ndim == axes + 1 and y.shape[-1] == 1:
            y = y[..., 0]
        y = y.reshape(y.shape + (1,) * (axes - y.ndim))
        if axes and (
            y.ndim > axes
            or any(a != b and 1 not in (a, b) for a, b in zip(y.shape, self.shape, strict=True))
        ):
            raise ValueError(f"y of shape {given} does not match sets of shape {tuple(self.shape)}")
        y = y[..., None]
        return ((self.lower.to(device) <= y) & (y <= self.upper.to(device))).any(-1)

    def hull(self) -> "IntervalSet":
        """The single interval that encloses each set; an empty set stays empty."""
        last = (self.count[..., None] - 1).clamp(min=0)
        return IntervalSet(self.lower[..., :1], self.upper.gather(-1, last))

    def to(self, *args: Any, **kwargs: Any) -> "IntervalSet":
        """Move or cast, as `Tensor.to` does."""
        return IntervalSet(self.lower.to(*args, **kwargs), self.upper.to(*args, **kwargs))

    def numpy(self) -> np.ndarray:
        """The ends as one array `(*, k, 2)`; `np.asarray(sets)` gives the same."""
        return torch.stack([self.lower, self.upper], -1).numpy(force=True)

    def tolist(self) -> list:
        """Nested lists, in which each set is a list of `(lower, upper)` pairs."""

        def strip(ends: list, axes: int) -> list:
            if axes:
                return [strip(part, axes - 1) for part in ends]
            return [(low, high) for low, high in ends if low <= high]

        return strip(self.numpy().tolist(), len(self.shape))

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """The sets as a pandas DataFrame, one set a row.

        Args:
            index: Labels `(B,)` for the first axis, such as `x.index`, so that the result joins
                back to `x`. By default, positions.

        Returns:
            Columns `lower_1`, `upper_1` ... and `volume`. Each further batch axis adds a level of
            positions to the index.

        Raises:
            ValueError: If `index` has another length.
        """
        import pandas as pd

        slots = range(1, self.lower.shape[-1] + 1)
        columns = [f"{end}_{slot}" for slot in slots for end in ("lower", "upper")]
        rows, *others = self.shape or (1,)
        if not isinstance(index, pd.Index):
            index = index.numpy(force=True) if isinstance(index, Tensor) else index
            index = pd.RangeIndex(rows) if index is None else pd.Index(index)
        if len(index) != rows:
            raise ValueError(f"index must have a label for each of {rows} rows, got {len(index)}")
        if others:
            row, *places = np.indices(self.shape).reshape(len(self.shape), self.shape.numel())
            labels = [index.get_level_values(level)[row] for level in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays([*labels, *places])
        frame = pd.DataFrame(self.numpy().reshape(-1, len(columns)), index, columns)
        return frame.assign(volume=self.volume.numpy(force=True).ravel())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("an IntervalSet cannot become an array without a copy")
        return np.asarray(self.numpy(), dtype)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single set has no length; `count` gives its number of pieces")
        return self.shape[0]

    def __iter__(self) -> Iterator["IntervalSet"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> "IntervalSet":
        index = (*map(_as_index, index if isinstance(index, tuple) else (index,)), slice(None))
        return IntervalSet(self.lower[index], self.upper[index])

    def __repr__(self) -> str:
        if not holds_data(self.lower) or 0 in self.shape:
            return f"IntervalSet(shape={tuple(self.shape)}, device='{self.device}')"
        if not self.shape:
            return f"IntervalSet({self._text()})"
        total = self.shape.numel()
        places = [np.unravel_index(i, self.shape) for i in range(min(total, _PRINTED_ROWS))]
        lines = [f"  {', '.join(map(str, at))}: {self[at]._text()}" for at in places]
        if total > _PRINTED_ROWS:
            lines.append(f"  ... and {total - _PRINTED_ROWS} more")
        return "\n".join([f"IntervalSet(shape={tuple(self.shape)},", *lines, ")"])

    def _text(self) -> str:
        pieces = []
        for low, high in self.tolist():
            # Narrow pieces far from zero need more digits to tell their ends apart.
            digits = next((d for d in range(4, 17) if f"{low:.{d}g}" != f"{high:.{d}g}"), 6)
            ends = [f"{end:.{max(digits + 1, 6)}g}" for end in (low, high)]
            pieces.append(f"{{{ends[0]}}}" if low == high else f"[{ends[0]}, {ends[1]}]")
        return " U ".join(pieces) or "{}"


def stack_sets(batches: Sequence[IntervalSet], axis: int) -> IntervalSet:
    """Stack sets of one shape along a new batch axis, with as many slots as the widest has."""
    slots = max(batch.lower.shape[-1] for batch in batches)

    def stacked(ends: list[Tensor]) -> Tensor:
        padded = [pad(end, (0, slots - end.shape[-1]), value=math.nan) for end in ends]
        return torch.stack(padded, axis - (axis < 0))

    return IntervalSet(stacked([b.lower for b in batches]), stacked([b.upper for b in batches]))


def _as_index(index: Any) -> Any:
    """A Series or an array as a tensor of booleans or positions; any other index as it is."""
    if isinstance(index, (Tensor, np.generic)) or not hasattr(index, "__array__"):
        return index
    array = np.array(index)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind not in "biu" or np.ma.is_masked(index):
        raise IndexError(
            "an index of sets must hold booleans or positions, none of them missing, "
            f"got values of type {array.dtype}"
        )
    return torch.from_numpy(array if array.dtype == bool else array.astype(np.int64))
