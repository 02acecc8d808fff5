"""The options `bounds`, `step` and `period`: their checks, and what training labels imply."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torchcdp.inputs.brief import brief
from torchcdp.rules.targets.base import Space
from torchcdp.rules.targets.target import Target, make_space
from torchcdp.sets import check_period

_Bounds = Sequence[float | None] | Literal["auto"] | None
_Step = float | Literal["auto"] | None
BoundsOption = _Bounds | Sequence[_Bounds]
StepOption = _Step | Sequence[_Step]

# A few labels may all be positive, or whole, by chance.
_FEWEST_LABELS = 30
# Across more whole numbers than this, one point more or less is nothing to a set's size.
_WIDEST_LATTICE = 10_000
# From here on, floats are whole because they have no bits left for a fraction.
_LARGEST_WHOLE = 2**40


class LabelSummary(NamedTuple):
    """What inference needs to know of the labels. Each field has a number for each output."""

    labels: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    integral: np.ndarray

    @classmethod
    def of(cls, y: Tensor) -> "LabelSummary":
        """Summarise labels `(n, *shape)`, passing over NaN. An image's count as one output."""
        values = y.numpy(force=True).reshape(-1, y.shape[1] if y.ndim == 2 else 1)
        seen = values == values
        return cls(
            seen.sum(0),
            values.min(0, where=seen, initial=math.inf),
            values.max(0, where=seen, initial=-math.inf),
            (values == values.round()).all(0, where=seen),
        )

    @classmethod
    def from_json(cls, saved: list[list]) -> "LabelSummary":
        return cls(*map(np.array, saved))

    def to_json(self) -> list[list]:
        return [field.tolist() for field in self]

    def merge(self, other: "LabelSummary") -> "LabelSummary":
        """The summary of both parts together. Rows of different lengths count as one output."""
        both = (
            (self, other)
            if len(self.labels) == len(other.labels)
            else (self.pooled(), other.pooled())
        )
        return LabelSummary(*(join(a, b) for join, a, b in zip(_JOINS, *both, strict=True)))

    def pooled(self) -> "LabelSummary":
        """All outputs as one."""
        fields = zip(_JOINS, self, strict=True)
        return LabelSummary(*(join.reduce(field, keepdims=True) for join, field in fields))


_JOINS = np.add, np.minimum, np.maximum, np.logical_and  # Of a summary's fields.


def check_bounds(bounds: Any, name: str = "bounds") -> BoundsOption:
    """Check the option, and make it plain: a pair is a tuple, one entry an output is a list."""
    bounds = _plain(bounds)
    # Two Nones are read as a pair, which means the same as one entry for each of two outputs.
    if not bounds or not isinstance(bounds, list) or _is_pair(bounds) or _is_number(bounds[0]):
        return _check_one_bounds(bounds)
    return [_check_one_bounds(entry) for entry in bounds]


def check_step(step: Any, name: str = "step") -> StepOption:
    """Check the option, and make it plain: one entry an output is a list."""
    step = _plain(step)
    if isinstance(step, list) and step:
        return [_check_one_step(entry) for entry in step]
    return _check_one_step(step)


def check_period_or_none(period: Any, name: str = "period") -> float | None:
    return None if period is None else check_period(period)


def choose_target(
    options: Mapping[str, Any], outputs: int = 1, seen: LabelSummary | None = None
) -> Target:
    """The target under these options. Without a summary of training labels, `"auto"` means none.

    Raises:
        ValueError: If an option is malformed, or does not list one entry for each output.
    """
    all_bounds = _entries(check_bounds(options["bounds"]), "bounds", outputs)
    steps = _entries(check_step(options["step"]), "step", outputs)
    period = check_period_or_none(options.get("period"))
    facts: tuple[Any, ...] = False, False, False
    if seen is not None:
        enough = seen.labels >= _FEWEST_LABELS
        coarse = (seen.greatest <= seen.least + _WIDEST_LATTICE) & (
            abs(seen.least) < _LARGEST_WHOLE
        )
        bounded = enough & (seen.least >= 0)
        if period is not None:
            bounded = np.array(False)
            coarse = np.array(period.is_integer() and period <= _WIDEST_LATTICE)
        facts = bounded, seen.greatest <= 1, enough & seen.integral & coarse
    cases = np.stack(np.broadcast_arrays(range(len(all_bounds)), range(len(steps)), *facts), 1)
    distinct, index = np.unique(cases, axis=0, return_inverse=True)
    spaces = [_space(all_bounds[i], steps[j], period, *own) for i, j, *own in distinct.tolist()]
    return Target.of(spaces, index.ravel())


def _space(
    bounds: Any, step: Any, period: float | None, never_negative: bool, up_to_1: bool, counts: bool
) -> Space:
    if bounds == "auto":
        bounds = (0.0, 1.0 if up_to_1 else None) if never_negative else None
    if step == "auto":
        step = 1.0 if counts else None
    low, high = bounds or (None, None)
    return make_space(low=low, high=high, step=step, period=period).rounded_like(None)


def _entries(option: Any, name: str, outputs: int) -> list:
    """An option's one value, or its value for each output."""
    if not isinstance(option, list):
        return [option]
    if len(option) != outputs:
        raise ValueError(
            f"{name} must be one value for all outputs or one for each of the {outputs}, "
            f"got {len(option)}"
        )
    return option


def _plain(option: Any) -> Any:
    """Arrays and sequences of any kind as nested lists."""
    if hasattr(option, "tolist"):
        return option.tolist()
    if isinstance(option, Sequence) and not isinstance(option, (str, bytes)):
        return [_plain(entry) for entry in option]
    return option


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_pair(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) == 2
        and all(end is None or _is_number(end) for end in value)
    )


def _check_one_bounds(bounds: Any) -> _Bounds:
    if bounds is None:
        return None
    if isinstance(bounds, str) and bounds == "auto":
        return "auto"
    if _is_pair(bounds):
        low = -math.inf if bounds[0] is None else float(bounds[0])
        high = math.inf if bounds[1] is None else float(bounds[1])
        if low < high:
            return None if low == -math.inf else low, None if high == math.inf else high
    raise ValueError(
        "bounds must be 'auto', None, (low, high) with low below high and None for an open end, "
        f"or a list of these with one for each output, got {brief(bounds)}"
    )


def _check_one_step(step: Any) -> _Step:
    if step is None:
        return None
    if isinstance(step, str) and step == "auto":
        return "auto"
    if _is_number(step) and 0 < step < math.inf:
        return float(step)
    raise ValueError(
        "step must be 'auto', None, a positive number, or a list of these with one for each "
        f"output, got {brief(step)}"
    )
