"""The interface of a space, and its plainest kind: the line, or a stretch of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcdp.dp.chain import Chain
from torchcdp.dp.levels import GridLevels
from torchcdp.inputs.checks import holds_data
from torchcdp.sets import IntervalSet


class Breach(NamedTuple):
    """One way in which labels can break a space."""

    where: Tensor  # Which labels do.
    what: str  # Follows "the labels lie".
    advice: str


@dataclass(frozen=True)
class Space:
    """The values that one output can take: here, all from `low` to `high`. Other kinds extend it.

    None leaves an end open, and with both open the chain's results pass through untouched. The
    fields are what a file saves. A label outside the bounds scores infinity, so the guarantee does
    not rest on them: only an infinite threshold covers it, and that set is the whole line.

    >>> Space(low=0.0).sets(Chain(k=1, anchor=2), torch.tensor([[-1.0, 1, 2]]), [1.0])[0, 0]
    IntervalSet([0, 2])
    """

    low: float | None = None
    high: float | None = None
    step: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        # Worked out once and kept beside the fields, since a compiler cannot trace them.
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        ends = torch.tensor([low, high], dtype=torch.float64, device="cpu")
        self._limits: tuple[float, float]  # The bounds, infinite where open.
        self._fits_float32: bool
        vars(self).update(_limits=(low, high), _fits_float32=ends.float().double().equal(ends))

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """`(low, high)`, as the option is written; None if both ends are open."""
        return None if self.low is None and self.high is None else (self.low, self.high)

    def rounded_like(self, y: Tensor | None) -> Self:
        """The same space, with room for the rounding in training labels, if there are any."""
        return self

    def unroll(self, grid: Tensor, levels: GridLevels) -> Tensor:
        """Grids `(*, n)` as quantiles on a line, for whatever reads them as a distribution."""
        return grid

    def lift(self, y: Tensor, grid: Tensor) -> Tensor:
        """Labels `(*,)` on the line of their unrolled grids `(*, n)`."""
        return y

    def edges(self, edges: Tensor, backend: str) -> Tensor:
        """Equal-mass edges `(B, n)` as the DP should see them: a cell's width is its size."""
        if self.bounds is None:
            return edges
        low, high = self._limits
        edges = edges.detach() if self._fits_float32 else edges.detach().double()
        if free_to_read(edges):
            least, greatest = torch.stack(edges.aminmax()).tolist()
            if math.isfinite(least) and math.isfinite(greatest):
                return edges if low <= least and greatest <= high else edges.clamp(low, high)
        # The difference is NaN where a value is not finite, so that the chain still refuses it.
        return edges.clamp(low, high) + (edges - edges)

    def score(self, chain: Chain, edges: Tensor, y: Tensor) -> Tensor:
        """The scores of `y`, `(B,)` or `(B, m)`, under a network's equal-mass edges `(B, n)`."""
        scores = chain.score(self.edges(edges, chain.backend), y)
        if self.bounds is None:
            return scores
        return scores.masked_fill(self._outside(y.to(scores)), math.inf)

    def sets(
        self, chain: Chain, edges: Tensor, thresholds: Sequence[float] | Tensor
    ) -> IntervalSet:
        """The sets `(B, m)` of all y whose score is within thresholds `(m,)` or `(B, m)`."""
        sets = chain.sets(self.edges(edges, chain.backend), thresholds)
        if self.bounds is None:
            return sets
        # Every piece holds a part of the grid, which is within the bounds, so none can vanish.
        if isinstance(thresholds, Tensor) or math.inf in thresholds:
            return self._within_bounds(sets, sets.lower, sets.upper)
        lower = sets.lower if self.low is None else sets.lower.clamp(min=self.low)
        upper = sets.upper if self.high is None else sets.upper.clamp(max=self.high)
        return IntervalSet(lower, upper)

    def cut(self, sets: IntervalSet) -> IntervalSet:
        """Cut any sets `(*,)` to the space. Every label that keeps to it stays covered."""
        sets, (low, high) = sets.to(torch.float64), self._limits
        inside = IntervalSet.union(sets.lower.clamp(min=low), sets.upper.clamp(max=high))
        return self._within_bounds(sets, inside.lower, inside.upper)

    def nearest(self, y: Tensor) -> Tensor:
        """The value in the space that is nearest to each float64 y."""
        return y.clamp(*self._limits)

    def size(self, sets: IntervalSet) -> Tensor:
        """The size `(*,)` of each set."""
        return sets.volume

    def breaches(self, y: Tensor) -> list[Breach]:
        """The ways in which float64 labels may break the space. NaN breaks nothing."""
        advice = "Each counts as a miss, which enlarges the sets. Pass wider bounds, or bounds=None"
        return [Breach(self._outside(y), f"outside bounds={self.bounds}", advice)]

    def _outside(self, y: Tensor) -> Tensor:
        return (y < self._limits[0]) | (y > self._limits[1])

    def _within_bounds(self, sets: IntervalSet, lower: Tensor, upper: Tensor) -> IntervalSet:
        """New ends for `sets`, clamped. The whole line stays as it is."""
        unbounded = (sets.lower == -math.inf) & (sets.upper == math.inf)
        lower, upper = lower.clamp(*self._limits), upper.clamp(*self._limits)
        return IntervalSet(sets.lower.where(unbounded, lower), sets.upper.where(unbounded, upper))


def free_to_read(values: Tensor) -> bool:
    """Whether looking at the values, to skip work, neither waits for a device nor stops a trace."""
    return values.device.type == "cpu" and holds_data(values) and values.numel() > 0
