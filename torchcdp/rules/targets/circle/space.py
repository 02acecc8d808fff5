"""Scores and sets for a bearing, a time of day or any other target that repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcdp._pieces import Dial, merge_arcs
from torchcdp.dp.chain import Chain
from torchcdp.dp.grids import quantiles_at, sorted_rows
from torchcdp.dp.levels import GridLevels
from torchcdp.rules.targets.base import Breach, Space
from torchcdp.rules.targets.circle.cutting import cut_at_optimum, cut_at_widest, onto_circle
from torchcdp.rules.targets.lattice import between_points
from torchcdp.rules.targets.spreading import spread_points
from torchcdp.sets import IntervalSet

# How far, as a share of the period, float32 arithmetic may leave a label from its point.
_SINGLE_SLACK = 2.0**-22
# With more points than this, they would be only a few ticks apart.
_MOST_POINTS = 2**32


@dataclass(frozen=True)
class Circle(Space):
    """Values that repeat after `period`, and with a `step` only its multiples. Sets are arcs.

    The chain sees each row's circle as a line, cut where that row's smallest set has a gap. Labels
    and ends are rounded to *points*: those of the step, or else the ticks of a `Dial`. Moving a
    point by a turn is exact, so a set holds y exactly when y scores at most its threshold.

    >>> grid = torch.tensor([[1.0, 3, 6, 90, 355, 358]])
    >>> Circle(period=360.0).sets(Chain(k=1, anchor=4), grid, [0.8])[0, 0]
    IntervalSet([355, 366], period=360)
    """

    period: float = math.tau
    slack: float = 0.0  # A label this near to a multiple of the step, in periods, is that point.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is not None:
            raise ValueError(f"a circle has no ends: pass period or bounds={self.bounds}, not both")
        dial = Dial.of(self.period)
        spacing, turn = dial.tick, dial.turn
        if self.step is not None:
            spacing, turn = 1.0, float(round(self.period / self.step))
            if abs(turn * self.step - self.period) > dial.tick / 4 or turn > _MOST_POINTS:
                raise ValueError(
                    f"step={self.step} must divide period={self.period} into a whole number of "
                    f"parts, at most {_MOST_POINTS:,}"
                )
        self._dial: Dial
        self._spacing: float  # Of the points, as the chain sees them.
        self._turn: float  # The period, as the chain sees it.
        vars(self).update(_dial=dial, _spacing=spacing, _turn=turn)

    def rounded_like(self, y: Tensor | None) -> Self:
        if y is None or self.step is None:
            return self
        y = y.detach().cpu().double()
        trials = [replace(self, slack=slack) for slack in (0.0, _SINGLE_SLACK)]
        return min(trials, key=lambda trial: int(trial.breaches(y)[0].where.sum()))

    def unroll(self, grid: Tensor, levels: GridLevels) -> Tensor:
        dial, rows = self._dial, grid.flatten(0, -2)
        if levels.levels is None or levels.even:
            rows = cut_at_widest(onto_circle(rows, dial), dial.turn)
            middle = (rows[:, (rows.shape[1] - 1) // 2] + rows[:, rows.shape[1] // 2])[:, None] / 2
        else:
            # Cells of unequal mass cannot trade places, so these grids keep their own start.
            rows = dial.encode(sorted_rows(rows, "quantiles"))
            middle = quantiles_at(rows, levels.levels, rows.new_full((1,), 0.5))
        return (rows - dial.round(middle - middle.remainder(dial.turn))).view(grid.shape)

    def lift(self, y: Tensor, grid: Tensor) -> Tensor:
        dial = self._dial
        start = _window(grid, dial.turn, dial.tick)[..., 0]
        return start + (dial.position(y.to(start)) - start).remainder(dial.turn)

    def edges(self, edges: Tensor, backend: str) -> Tensor:
        edges = cut_at_widest(onto_circle(edges, self._dial), self._dial.turn)
        if self.step is None:
            return edges
        # Spreading needs a line on which no point occurs at both ends.
        indices = edges / self.step
        start = (indices[:, :1] + 0.5).floor() - 0.5
        indices = start + (indices - start).remainder(self._turn)
        spread = spread_points(indices, 1.0, 0.0, 4 * self._turn, backend)
        return cut_at_widest(spread.clamp(start, start + self._turn), self._turn)

    def score(self, chain: Chain, edges: Tensor, y: Tensor) -> Tensor:
        edges, start = self._line(chain, edges)
        ticks = self._dial.position(y.detach().to(edges.device, torch.float64))
        points = ticks[..., None] if self.step is None else torch.stack(self._neighbours(ticks), -1)
        lifted = start + (points.flatten(1) - start).remainder(self._turn)
        return chain.score(edges, lifted).view(points.shape).amax(-1)

    def sets(
        self, chain: Chain, edges: Tensor, thresholds: Sequence[float] | Tensor
    ) -> IntervalSet:
        edges, start = self._line(chain, edges)
        sets, spacing, start = chain.sets(edges, thresholds), self._spacing, start[..., None]
        first = ((sets.lower / spacing).ceil() * spacing).maximum(start)
        last = ((sets.upper / spacing).floor() * spacing).minimum(start + (self._turn - spacing))
        return self._join_points(first, last)

    def cut(self, sets: IntervalSet) -> IntervalSet:
        arcs = IntervalSet.union(sets.lower, sets.upper, self.period)
        if self.step is None:
            return arcs
        lower, upper = (self._neighbours(self._dial.encode(e)) for e in (arcs.lower, arcs.upper))
        return self._join_points(lower[1], upper[0])

    def nearest(self, y: Tensor) -> Tensor:
        position = self._dial.position(y)
        if self.step is None:
            return position
        return (position / self.step).round().remainder(self._turn) * self.period / self._turn

    def size(self, sets: IntervalSet) -> Tensor:
        return sets.volume if self.step is None else sets.count_points(self.step)

    def breaches(self, y: Tensor) -> list[Breach]:
        if self.step is None:
            return []
        return [between_points(torch.lt(*self._neighbours(self._dial.position(y))), self.step)]

    def _line(self, chain: Chain, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The grids `(B, n)` that the chain sees, and the first point `(B, 1)` of their turn."""
        edges = self.edges(edges, chain.backend)
        edges = cut_at_optimum(edges, self._turn, chain.anchor, chain.k, chain.backend)
        return edges, _window(edges, self._turn, self._spacing)

    def _join_points(self, first: Tensor, last: Tensor) -> IntervalSet:
        """Arcs of the points from `first` to `last` `(*, k)`, of any turn, neighbours joined."""
        # Reaching one point further makes neighbouring pieces touch, and so merge.
        first, stop = merge_arcs(
            first.where(first <= last, math.nan), last + self._spacing, self._turn
        )
        lower, upper = first, stop - self._spacing
        if self.step is not None:
            lower, upper = self._span(lower)[0], self._span(upper)[1]
        upper = self._dial.decode(upper).masked_fill(stop - first >= self._turn, self.period)
        return IntervalSet(lower, upper, self.period)

    def _span(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest tick `(*,)` that count as each multiple of the step."""
        assert self.step is not None
        dial, own = self._dial, index.remainder(self._turn)
        turns = ((index - own) / self._turn).round() * dial.turn
        point = own * (self.step / dial.tick)
        margin = min(self.slack * self.period, self.step / 4) // dial.tick
        least, greatest = (point.floor() - margin).clamp(min=0), point.ceil() + margin
        return least * dial.tick + turns, greatest * dial.tick + turns

    def _neighbours(self, ticks: Tensor) -> tuple[Tensor, Tensor]:
        """The indices `(*,)` of the multiples below and above; equal where a tick counts as one."""
        assert self.step is not None
        nearest = (ticks / self.step).round()
        least, greatest = self._span(nearest)
        return nearest - (ticks < least).double(), nearest + (ticks > greatest).double()


def _window(edges: Tensor, turn: float, spacing: float) -> Tensor:
    """The first point `(*, 1)` of the turn that has each grid `(*, n)` in its middle."""
    return ((edges[..., :1] + edges[..., -1:] - turn) / (2 * spacing)).ceil() * spacing
