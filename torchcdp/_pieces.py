"""Arithmetic on the ends `(*, k)` of intervals and of arcs. Unused slots hold NaN."""

import math
from typing import NamedTuple

from torch import Tensor

# Of float64's 53 bits, this leaves 13 for sums over many turns, which then stay exact.
_TICK_BITS = 40


class Dial(NamedTuple):
    """A circle marked in about 2**40 equal ticks, to which labels and ends are rounded.

    Adding a period to a float rounds it, so a label could leave a set by changing its turn. A tick
    is a power of two and `turn` is the period in whole ticks, so adding `turn` never rounds.
    """

    period: float
    tick: float
    turn: float

    @classmethod
    def of(cls, period: float) -> "Dial":
        tick = math.ldexp(1, math.frexp(period)[1] - _TICK_BITS)
        return cls(period, tick, round(period / tick) * tick)

    def round(self, values: Tensor) -> Tensor:
        """The nearest ticks."""
        return (values / self.tick).round() * self.tick

    def divmod(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The whole turns in float64 values, and the ticks that are left, from 0 to `turn`."""
        turns = (values / self.period).floor()
        return turns, self.round(values - turns * self.period)

    def position(self, values: Tensor) -> Tensor:
        """Where float64 values of any turn lie, in `[0, turn)`."""
        return self.divmod(values)[1].remainder(self.turn)

    def encode(self, values: Tensor) -> Tensor:
        """Values as float64 ticks, each in its own turn."""
        turns, rest = self.divmod(values := values.double())
        return (rest + turns * self.turn).where(values.isfinite(), values)

    def decode(self, ticks: Tensor) -> Tensor:
        """The inverse of `encode`, within the first two turns."""
        return ticks.where(ticks < self.turn, ticks - self.turn + self.period)


def merge_intervals(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Merge pieces that are in order of `lower`, but may overlap, touch or be unused."""
    used = lower <= upper
    reach = upper.where(used, -math.inf).cummax(-1).values
    first = used & (used.cumsum(-1) == 1)
    opens = first | (used & (lower > reach.roll(1, -1)))
    # Unused pieces go to a spare last slot.
    slot = (opens.cumsum(-1) - 1).where(used, lower.shape[-1])
    blank = lower.new_full((*lower.shape[:-1], lower.shape[-1] + 1), math.nan)
    return (
        blank.scatter_reduce(-1, slot, lower, "amin", include_self=False)[..., :-1].clone(),
        blank.scatter_reduce(-1, slot, upper, "amax", include_self=False)[..., :-1].clone(),
    )


def sort_and_merge(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """`merge_intervals`, for pieces in any order."""
    order = lower.masked_fill(lower.isnan(), math.inf).argsort(-1)
    return merge_intervals(lower.gather(-1, order), upper.gather(-1, order))


def merge_arcs(lower: Tensor, upper: Tensor, turn: float) -> tuple[Tensor, Tensor]:
    """Merge arcs of any turn and order, whose ends are whole ticks, so that each starts in the
    first turn. The full circle is `[0, turn]`.
    """
    length = (upper - lower).clamp(max=turn)
    start = lower.masked_fill(lower.isinf(), 0).remainder(turn) + 0.0  # The sum turns -0 into 0.
    lower, upper = sort_and_merge(start, start + length)
    # The last arc may run on into the first ones.
    overrun = upper.masked_fill(upper.isnan(), 0).amax(-1, keepdim=True) - turn
    shift = (lower <= overrun).double() * turn
    lower, upper = sort_and_merge(lower + shift, upper + shift)
    full = upper - lower >= turn
    return lower.masked_fill(full, 0), upper.masked_fill(full, turn)
