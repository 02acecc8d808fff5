"""The multiples of a step, numbered by whole indices, in spite of floating point."""

import math
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

# Indices are float64. Up to here they, and the points that they stand for, are all distinct.
LARGEST_INDEX = 2.0**48
# How far, relative to its size, arithmetic in each precision may leave a label from its point.
DOUBLE_SLACK, SINGLE_SLACK = 2.0**-51, 2.0**-22


@dataclass(frozen=True)
class Lattice:
    """The points `index * step`. A label within `slack` of a point, relatively, is that point.

    With a step of 0.1, point 3 is written 0.3 in a file, 0.30000000000000004 as `3 * 0.1`, and
    0.30000001192092896 in float32. A set that holds the point has to hold what the labels use.
    """

    step: float
    slack: float
    numerator: float
    denominator: float

    @classmethod
    def of(cls, step: float, slack: float) -> "Lattice":
        """Read the step as the simple fraction that it stands for, such as 1/10, if any."""
        simple = Fraction(step).limit_denominator(10**9)
        if float(simple) != step:
            return cls(step, slack, step, 1.0)
        return cls(step, slack, float(simple.numerator), float(simple.denominator))

    def span(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest label `(*,)` that count as each point `(*,)`."""
        point = index * self.numerator + 0.0  # The sum turns -0 into 0.
        if self.denominator != 1:
            # On a GPU, division by a constant becomes a product, which rounds differently.
            point = point / index.clamp(self.denominator, self.denominator)
        if not self.slack:
            return point, point
        margin = (point.abs() * self.slack).clamp(max=self.step / 4)
        return point - margin, point + margin

    def neighbours(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The indices `(*,)` of the points below and above float64 `y`; equal if y is a point."""
        nearest = (y / self.step).round()
        least, greatest = self.span(nearest)
        return nearest - (y < least).double(), nearest + (y > greatest).double()

    def indices_within(self, low: float, high: float) -> tuple[float, float]:
        """The indices of the first and the last point from `low` to `high`."""
        below, above = self.neighbours(torch.tensor([low, high], dtype=torch.float64, device="cpu"))
        return max(above[0].item(), -LARGEST_INDEX), min(below[1].item(), LARGEST_INDEX)


def slack_for(step: float, y: Tensor | None) -> float:
    """The least slack that the rounding in labels `y` calls for, or a guess without labels."""
    if y is None:
        # Floats hold the multiples of a step like 3 or 0.25 exactly.
        return 0.0 if math.ldexp(step, 20).is_integer() else DOUBLE_SLACK
    y = y.detach().cpu().double()
    slacks, on_lattice = (0.0, DOUBLE_SLACK, SINGLE_SLACK), []
    for slack in slacks:
        below, above = Lattice.of(step, slack).neighbours(y)
        on_lattice.append(int((below == above).sum()))
    return slacks[on_lattice.index(on_lattice[-1])]
