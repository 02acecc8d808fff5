"""Batches of unions of intervals, the value that every prediction returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp._pieces import Dial, merge_arcs, merge_intervals, sort_and_merge
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import as_real, holds_data, same_labels
from torchcdp.inputs.devices import float64_device, for_float64
from torchcdp.inputs.errors import RowError

if TYPE_CHECKING:
    import pandas as pd

_PRINTED_ROWS = 8
# A monotone function may step back by this share of its value, through float32 rounding.
_MAP_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class IntervalSet:
    """A batch of unions of at most k closed intervals.

    `lower` and `upper` have shape `(*, k)`. The pieces of a set are ascending and disjoint, and
    unused slots come last and hold NaN. A point is a piece of length zero, the whole line is
    `[-inf, inf]`, and the empty set has no piece.

    On a circle the pieces are arcs. Each `lower` is in `[0, period)`, an arc that crosses zero has
    its `upper` past the period, and the full circle is `[0, period]`.

    The batch shape is that of the labels, `(B,)` or `(B, *shape)`, with one more axis for several
    alphas. Sets are indexed like a tensor of that shape, and also by a Series or an array, by
    position.

    Args:
        lower, upper: The ends of the pieces, `(*, k)`.
        period: The length of the circle, or None for a line.

    Raises:
        TypeError, ValueError: If the ends are not tensors of one shape, or the period is not
            positive.

    >>> sets = IntervalSet(torch.tensor([0.0, 2.0]), torch.tensor([0.0, 3.5]))
    >>> sets
    IntervalSet({0} U [2, 3.5])
    >>> sets.volume.item(), sets.contains(1.0).item()
    (1.5, False)
    >>> north = IntervalSet(torch.tensor([350.0]), torch.tensor([370.0]), period=360)
    >>> north.contains([5, -5, 180]).tolist()
    [True, True, False]
    """

    lower: Tensor
    upper: Tensor
    period: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lower, Tensor) or not isinstance(self.upper, Tensor):
            raise TypeError("lower and upper must be tensors")
        if self.lower.shape != self.upper.shape or self.lower.ndim == 0:
            raise ValueError(
                "lower and upper must share one shape (..., k), "
                f"got {tuple(self.lower.shape)} and {tuple(self.upper.shape)}"
            )
        if self.period is not None:
            object.__setattr__(self, "period", check_period(self.period))

    @classmethod
    def union(cls, lower: Tensor, upper: Tensor, period: float | None = None) -> "IntervalSet":
        """Merge pieces that are in order of `lower` but may overlap, touch or be NaN.

        Args:
            lower, upper: The ends of the pieces, `(*, k)`.
            period: Wraps them round a circle. They may then be in any order and any turn.

        Returns:
            Sets `(*,)` with k slots.
        """
        if period is None:
            return cls(*merge_intervals(lower, upper))
        dial = Dial.of(check_period(period))
        start, end = (dial.encode(for_float64(ends)) for ends in (lower, upper))
        start, end = merge_arcs(start, end, dial.turn)
        return cls(start, dial.decode(end), period)

    @classmethod
    def cat(cls, batches: Sequence["IntervalSet"]) -> "IntervalSet":
        """Join batches along their first axis.

        Args:
            batches: Sets with the same number of axes. Where a further axis differs in length, as
                for sequences or images of several sizes, its end is padded with empty sets.

        Returns:
            All their sets, in order.

        Raises:
            ValueError: If one is a single set, or they differ in their number of axes or period.
        """
        if any(not batch.shape for batch in batches):
            raise ValueError("cat needs batches of sets; give a single set an axis with sets[None]")
        if len(axes := {len(batch.shape) for batch in batches}) != 1:
            raise ValueError(f"cat needs batches with one number of axes, got {sorted(axes)}")
        if any(batch.period != batches[0].period for batch in batches):
            periods = list(dict.fromkeys(batch.period for batch in batches))
            raise ValueError(f"cat needs batches with one period, got {periods}")
        lower = _cat_padded([batch.lower for batch in batches])
        return cls(lower, _cat_padded([batch.upper for batch in batches]), batches[0].period)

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
            raise ValueError(f"step must be a positive number, got {brief(step)}")
        lower, upper = (
            for_float64(ends).double() / float(step) for ends in (self.lower, self.upper)
        )
        # 0.3 / 0.1 falls just short of 3, yet 0.3 is that point.
        rounding = 4 * torch.finfo(torch.promote_types(self.lower.dtype, torch.float32)).eps
        first = (lower - (rounding * lower.abs()).clamp(max=0.25)).ceil()
        last = (upper + (rounding * upper.abs()).clamp(max=0.25)).floor()
        points = (last - first + 1).nansum(-1)
        # The two ends of a full circle are one point.
        return points if self.period is None else points.clamp(max=round(self.period / float(step)))

    def contains(self, y: Any) -> Tensor:
        """Whether each set holds its `y`, ends included.

        Args:
            y: Labels whose axes line up with the leading batch axes, so `(B,)` or `(B, H)` labels
                also go with sets for several alphas. A column `(B, 1)` counts as `(B,)`. A single
                set takes any shape. On a circle they may be in any turn.

        Returns:
            Booleans in the broadcast shape.

        Raises:
            ValueError: If the shapes do not match, or a label is NaN. Only an empty set, such
                as the padding of a shorter row, takes a NaN label.
        """
        device = float64_device(self.device)
        y = as_real(y, "y").to(device).double()
        given, axes = tuple(y.shape), len(self.shape)
        if axes and y.ndim == axes + 1 and y.shape[-1] == 1:
            y = y[..., 0]
        elif 0 < axes < y.ndim and same_labels(y.shape, self.shape):
            y = y.reshape(self.shape)
        y = y.reshape(y.shape + (1,) * (axes - y.ndim))
        if axes and (
            y.ndim > axes
            or any(a != b and 1 not in (a, b) for a, b in zip(y.shape, self.shape, strict=True))
        ):
            raise ValueError(f"y of shape {given} does not match sets of shape {tuple(self.shape)}")
        y, lower, upper = y[..., None], self.lower.to(device), self.upper.to(device)
        if holds_data(y) and y.isnan().any() and (y.isnan() & (lower <= upper)).any():
            raise ValueError(
                "y must not hold NaN: a missing label is neither in nor out of a set. "
                "Among several outputs, torchcdp.metrics leaves such labels out"
            )
        if self.period is None:
            return ((lower <= y) & (y <= upper)).any(-1)
        dial = Dial.of(self.period)
        start, end = dial.encode(lower), dial.encode(upper)
        return ((dial.position(y) - start).remainder(dial.turn) <= end - start).any(-1)

    def hull(self) -> "IntervalSet":
        """The shortest single interval or arc that encloses each set; an empty set stays empty."""
        line, last = unroll_arcs(self), (self.count[..., None] - 1).clamp(min=0)
        return IntervalSet(line.lower[..., :1], line.upper.gather(-1, last), self.period)

    def map(self, f: Callable[[Tensor], Any]) -> "IntervalSet":
        """The image of each set under a monotone function: it holds `f(y)` if the set holds y.

        Args:
            f: Rising or falling, such as `torch.exp` for a model of log y. It is called several
                times, each on a tensor in the batch shape, so it may differ by row or by output.
                It gets infinity for an unbounded end, and NaN for an empty set. On a circle it
                gets values from 0 to the period, and `|f(period) - f(0)|` is the new period.

        Returns:
            Sets of the same shape. Pieces that come to touch are merged.

        Raises:
            ValueError: If `f` changes the shape, gives NaN, or is seen to change direction. It is
                checked at the ends and the middle of each piece.

        >>> sets = IntervalSet(torch.tensor([1.0, 4.0]), torch.tensor([2.0, 8.0]))
        >>> sets.map(torch.log2)
        IntervalSet([0, 1] U [2, 3])
        >>> sets.map(lambda y: 10 - y)
        IntervalSet([2, 6] U [8, 9])
        """
        middle = self.lower / 2 + self.upper / 2
        middle = middle.where(middle.isfinite(), self.lower)
        points = torch.stack([self.lower, middle, self.upper], -1).flatten(-2)
        # Unused slots repeat the set's last end, since some functions refuse NaN.
        used = ~points.isnan()
        points = points.gather(-1, (used.cumsum(-1) - 1).clamp(min=0))
        if self.period is None:
            images, period = _call(f, points), None
        else:
            images, period = _map_circle(f, points.double(), self.period)
        _check_monotone(points, images)
        pieces = images.where(used, math.nan).unflatten(-1, (-1, 3))
        return IntervalSet.union(*sort_and_merge(pieces.amin(-1), pieces.amax(-1)), period)

    def to(self, *args: Any, **kwargs: Any) -> "IntervalSet":
        """Move or cast, as `Tensor.to` does."""
        lower, upper = self.lower.to(*args, **kwargs), self.upper.to(*args, **kwargs)
        return IntervalSet(lower, upper, self.period)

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
        return IntervalSet(self.lower[index], self.upper[index], self.period)

    def __repr__(self) -> str:
        circle = "" if self.period is None else f", period={self.period:g}"
        if not holds_data(self.lower) or 0 in self.shape:
            return f"IntervalSet(shape={tuple(self.shape)}{circle}, device='{self.device}')"
        if not self.shape:
            return f"IntervalSet({self._text()}{circle})"
        total = self.shape.numel()
        places = [np.unravel_index(i, self.shape) for i in range(min(total, _PRINTED_ROWS))]
        lines = [f"  {', '.join(map(str, at))}: {self[at]._text()}" for at in places]
        if total > _PRINTED_ROWS:
            lines.append(f"  ... and {total - _PRINTED_ROWS} more")
        return "\n".join([f"IntervalSet(shape={tuple(self.shape)}{circle},", *lines, ")"])

    def _text(self) -> str:
        pieces = []
        for low, high in self.tolist():
            # Narrow pieces far from zero need more digits to tell their ends apart.
            digits = next((d for d in range(4, 17) if f"{low:.{d}g}" != f"{high:.{d}g}"), 6)
            ends = [f"{end:.{max(digits + 1, 6)}g}" for end in (low, high)]
            pieces.append(f"{{{ends[0]}}}" if low == high else f"[{ends[0]}, {ends[1]}]")
        return " U ".join(pieces) or "{}"


def check_period(period: Any) -> float:
    if isinstance(period, (Tensor, np.ndarray)) and period.ndim == 0:
        period = period.item()
    if isinstance(period, bool) or not isinstance(period, Real) or not 0 < float(period) < math.inf:
        raise ValueError(
            f"period must be None or one positive number for all outputs, got {brief(period)}"
        )
    return float(period)


def stack_sets(batches: Sequence[IntervalSet], axis: int) -> IntervalSet:
    """Stack sets of one shape along a new batch axis, with as many slots as the widest has."""
    sets = IntervalSet.cat([batch[None] for batch in batches])
    lower, upper = (end.movedim(0, axis - (axis < 0)) for end in (sets.lower, sets.upper))
    return IntervalSet(lower.contiguous(), upper.contiguous(), sets.period)


def split_arcs(sets: IntervalSet) -> IntervalSet:
    """Sets on the line from 0 to the period, with one more slot: an arc across zero is split."""
    if sets.period is None:
        return sets
    dial = Dial.of(sets.period)
    lower, upper = (for_float64(end).double() for end in (sets.lower, sets.upper))
    overrun = (dial.encode(upper) - dial.turn).nan_to_num(-1.0).amax(-1, keepdim=True)
    lower = torch.cat([torch.zeros_like(overrun), lower], -1)
    return IntervalSet.union(lower, torch.cat([overrun, upper.clamp(max=sets.period)], -1))


def unroll_arcs(sets: IntervalSet) -> IntervalSet:
    """Sets on a line, by opening each circle at its set's widest gap. `union` wraps them again."""
    if sets.period is None:
        return sets
    last = (sets.count[..., None] - 1).clamp(min=0)
    before = torch.cat([sets.upper.gather(-1, last) - sets.period, sets.upper[..., :-1]], -1)
    first = (sets.lower - before).nan_to_num(-1.0).argmax(-1, keepdim=True)
    shift = (torch.arange(before.shape[-1], device=sets.device) < first).to(before) * sets.period
    return IntervalSet(*sort_and_merge(sets.lower + shift, sets.upper + shift))


def _cat_padded(ends: list[Tensor]) -> Tensor:
    """Join along the first axis, after padding each other axis with NaN to the longest."""
    if any(end.shape[1:] != ends[0].shape[1:] for end in ends):
        longest = np.max([end.shape[1:] for end in ends], 0)
        missing = [(longest - end.shape[1:])[::-1].tolist() for end in ends]
        ends = [
            pad(end, [n for count in counts for n in (0, count)], value=math.nan)
            for end, counts in zip(ends, missing, strict=True)
        ]
    return torch.cat(ends)


def _call(f: Callable[[Tensor], Any], points: Tensor) -> Tensor:
    """`f` at points `(*, m)`, by m calls, so that it sees the shape that labels have."""
    images = [as_real(f(values.clone()), "the result of f") for values in points.unbind(-1)]
    if images[0].shape != points.shape[:-1]:
        raise ValueError(
            f"f must keep the shape {tuple(points.shape[:-1])}, got {tuple(images[0].shape)}"
        )
    return torch.stack(images, -1).to(points.device)


def _map_circle(f: Callable[[Tensor], Any], points: Tensor, period: float) -> tuple[Tensor, float]:
    """The images of points `(*, m)` in the first two turns, and the new period."""
    turn = _call(f, points.new_tensor([0, period]).expand(*points.shape[:-1], 2)).diff()
    length = turn.abs().flatten()[0].item() if turn.numel() else period
    if not 0 < length < math.inf or not ((turn.abs() - length).abs() <= 1e-9 * length).all():
        raise ValueError("on a circle, |f(period) - f(0)| must be one positive number for all sets")
    second_turn = (points > period).double()
    return _call(f, points - second_turn * period) + second_turn * turn, length


def _check_monotone(points: Tensor, images: Tensor) -> None:
    """Refuse the images `(*, m)` of each set's ascending points, if they are NaN or turn back."""
    if not holds_data(images):
        return
    steps = images.diff()
    rounding = _MAP_ROUNDING * images.abs().nan_to_num(posinf=0).amax(-1, keepdim=True)
    turns = (steps > rounding).any(-1) & (steps < -rounding).any(-1)
    undefined = (images.isnan() & ~points.isnan()).any(-1)
    for faulty, fault in ((undefined, "gives NaN"), (turns, "both rises and falls")):
        if faulty.any():
            row, own = int(torch.atleast_1d(faulty).nonzero()[0, 0]), points[faulty][0]
            raise RowError(
                f"f must be monotone and defined on every set, but it {fault} in row ",
                row,
                f", whose set reaches from {own[0]:g} to {own[-1]:g}",
            )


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
