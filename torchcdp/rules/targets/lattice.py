"""The multiples of a step, numbered by whole indices, in spite of floating point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import torch
from torch import Tensor

from torchcdp.dp.chain import Chain
from torchcdp.rules.targets.base import Breach, Space, free_to_read
from torchcdp.rules.targets.spreading import spread_points
from torchcdp.sets import IntervalSet

# Indices are float64. Up to here they, and the points that they stand for, are all distinct.
_LARGEST_INDEX = 2.0**48
# How far, relative to its size, arithmetic in each precision may leave a label from its point.
_DOUBLE_SLACK, _SINGLE_SLACK = 2.0**-51, 2.0**-22


@dataclass(frozen=True)
class Lattice(Space):
    """The points `index * step` within the bounds. A set's size is its number of points.

    A label within `slack` of a point, relatively, is that point. With a step of 0.1, point 3 is
    written 0.3 in a file, 0.30000000000000004 as `3 * 0.1`, and 0.30000001192092896 in float32.
    A label between two points scores the larger of their scores, as a set joins neighbours.

    >>> grid, counts = torch.tensor([[-1.0, 0, 1, 1, 1, 2, 2, 2, 7]]), Lattice(low=0.0, step=1.0)
    >>> counts.sets(Chain(k=2, anchor=7), grid, [0.85])[0, 0]
    IntervalSet([0, 2])
    """

    step: float = 1.0
    slack: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fraction: tuple[float, float]  # That the step stands for, such as 1/10.
        self._indices: tuple[float, float]  # Of the first and the last point within the bounds.
        simple = Fraction(self.step).limit_denominator(10**9)
        ratio = simple.as_integer_ratio() if float(simple) == self.step else (self.step, 1)
        vars(self).update(_fraction=tuple(map(float, ratio)))
        ends = torch.tensor(self._limits, dtype=torch.float64, device="cpu")
        below, above = self._neighbours(ends)
        first, last = max(above[0].item(), -_LARGEST_INDEX), min(below[1].item(), _LARGEST_INDEX)
        if first > last:
            raise ValueError(f"bounds={self.bounds} hold no multiple of step={self.step}")
        vars(self).update(_indices=(first, last))

    def rounded_like(self, y: Tensor | None) -> Self:
        if y is None:
            # Floats hold the multiples of a step like 3 or 0.25 exactly.
            exact = math.ldexp(self.step, 20).is_integer()
            return replace(self, slack=0.0 if exact else _DOUBLE_SLACK)
        y = y.detach().cpu().double()
        trials = [replace(self, slack=slack) for slack in (0.0, _DOUBLE_SLACK, _SINGLE_SLACK)]
        points = [int(torch.eq(*trial._neighbours(y)).sum()) for trial in trials]
        return trials[points.index(points[-1])]

    def edges(self, edges: Tensor, backend: str) -> Tensor:
        return spread_points(edges, self.step, *self._indices, backend)

    def score(self, chain: Chain, edges: Tensor, y: Tensor) -> Tensor:
        y = y.detach().to(edges.device, torch.float64)
        below, above = (index.clamp(*self._indices) for index in self._neighbours(y))
        on_points = free_to_read(y) and below.equal(above)
        indices = below[..., None] if on_points else torch.stack([below, above], -1)
        scores = chain.score(self.edges(edges, chain.backend), indices.flatten(1))
        return scores.view(indices.shape).amax(-1).masked_fill(self._outside(y), math.inf)

    def sets(
        self, chain: Chain, edges: Tensor, thresholds: Sequence[float] | Tensor
    ) -> IntervalSet:
        sets = chain.sets(self.edges(edges, chain.backend), thresholds)
        return self._join_points(sets, sets.lower.ceil(), sets.upper.floor())

    def cut(self, sets: IntervalSet) -> IntervalSet:
        sets = sets.to(torch.float64)
        first, last = self._neighbours(sets.lower)[1], self._neighbours(sets.upper)[0]
        return self._join_points(sets, first, last)

    def nearest(self, y: Tensor) -> Tensor:
        return replace(self, slack=0.0)._span((y / self.step).round().clamp(*self._indices))[0]

    def size(self, sets: IntervalSet) -> Tensor:
        return sets.count_points(self.step)

    def breaches(self, y: Tensor) -> list[Breach]:
        (outside,) = super().breaches(y)
        between = torch.lt(*self._neighbours(y)) & ~outside.where
        return [outside, between_points(between, self.step)]

    def _outside(self, y: Tensor) -> Tensor:
        below, above = self._neighbours(y)
        return super()._outside(y) | (below < self._indices[0]) | (above > self._indices[1])

    def _span(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest label `(*,)` that count as each point `(*,)`."""
        numerator, denominator = self._fraction
        point = index * numerator + 0.0  # The sum turns -0 into 0.
        if denominator != 1:
            # On a GPU, division by a constant becomes a product, which rounds differently.
            point = point / index.clamp(denominator, denominator)
        if not self.slack:
            return point, point
        margin = (point.abs() * self.slack).clamp(max=self.step / 4)
        return point - margin, point + margin

    def _neighbours(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The indices `(*,)` of the points below and above float64 `y`; equal if y is a point."""
        nearest = (y / self.step).round()
        least, greatest = self._span(nearest)
        return nearest - (y < least).double(), nearest + (y > greatest).double()

    def _join_points(self, sets: IntervalSet, first: Tensor, last: Tensor) -> IntervalSet:
        """Sets of the points with indices `first` to `last` `(*, k)`, neighbours joined."""
        first, last = first.clamp(min=self._indices[0]), last.clamp(max=self._indices[1])
        # Reaching one point further makes neighbouring pieces touch, and so merge.
        joined = IntervalSet.union(first.where(first <= last, math.nan), last + 1)
        lower, upper = self._span(joined.lower)[0], self._span(joined.upper - 1)[1]
        return self._within_bounds(sets, lower, upper)


def between_points(where: Tensor, step: float) -> Breach:
    advice = (
        "Each is covered only with both its neighbours, which enlarges the sets. Round the labels "
        "in float64, or pass a finer step or step=None"
    )
    return Breach(where, f"between the multiples of step={step}", advice)
