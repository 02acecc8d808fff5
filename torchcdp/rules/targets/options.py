"""The options `bounds` and `step`: checking them, and inferring them from training labels."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torchcdp.rules.targets.sets import Support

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
    """What inference needs to know of one output's labels. The default stands for no labels."""

    labels: int = 0
    least: float = math.inf
    greatest: float = -math.inf
    whole: bool = True

    @classmethod
    def of(cls, y: Tensor) -> "LabelSummary":
        """Summarise labels `(n,)`, passing over NaN."""
        y = y[~y.isnan()]
        if not len(y):
            return cls()
        return cls(len(y), y.min().item(), y.max().item(), bool((y == y.round()).all()))

    def merge(self, other: "LabelSummary") -> "LabelSummary":
        """The summary of both parts together."""
        least, greatest = min(self.least, other.least), max(self.greatest, other.greatest)
        return LabelSummary(self.labels + other.labels, least, greatest, self.whole and other.whole)


def check_bounds(bounds: Any) -> BoundsOption:
    """Check the option, and make it plain: a pair is a tuple, one entry an output is a list."""
    bounds = _plain(bounds)
    # Two Nones are read as a pair, which means the same as one entry for each of two outputs.
    if not bounds or not isinstance(bounds, list) or _is_pair(bounds) or _is_number(bounds[0]):
        return _check_one_bounds(bounds)
    return [_check_one_bounds(entry) for entry in bounds]


def check_step(step: Any) -> StepOption:
    """Check the option, and make it plain: one entry an output is a list."""
    step = _plain(step)
    if isinstance(step, list) and step:
        return [_check_one_step(entry) for entry in step]
    return _check_one_step(step)


def choose_supports(
    bounds: Any, step: Any, outputs: int, summaries: Sequence[LabelSummary] | None = None
) -> list[Support]:
    """One support for each output. Without summaries of training labels, `"auto"` means none.

    Raises:
        ValueError: If an option is malformed, or does not list one entry for each output.
    """
    columns = zip(
        _for_each_output(check_bounds(bounds), "bounds", outputs),
        _for_each_output(check_step(step), "step", outputs),
        summaries or [LabelSummary()] * outputs,
        strict=True,
    )
    return [_choose(*column) for column in columns]


def _choose(bounds: Any, step: Any, seen: LabelSummary) -> Support:
    enough = seen.labels >= _FEWEST_LABELS
    if bounds == "auto":
        never_negative = enough and seen.least >= 0
        bounds = (0.0, 1.0 if seen.greatest <= 1 else None) if never_negative else None
    if step == "auto":
        coarse = seen.greatest - seen.least <= _WIDEST_LATTICE and abs(seen.least) < _LARGEST_WHOLE
        step = 1.0 if enough and seen.whole and coarse else None
    low, high = bounds or (None, None)
    return Support(low, high, step).rounded_like(None)


def _for_each_output(option: Any, name: str, outputs: int) -> list:
    if not isinstance(option, list):
        return [option] * outputs
    if len(option) != outputs:
        raise ValueError(
            f"{name} must be one value for all outputs or one for each of the {outputs}, "
            f"got {len(option)}: {option}"
        )
    return option


def _plain(option: Any) -> Any:
    """Arrays and sequences of any kind as nested lists."""
    if isinstance(option, (Tensor, np.ndarray, np.generic)):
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
        f"or a list of these with one for each output, got {bounds!r}"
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
        f"output, got {step!r}"
    )
