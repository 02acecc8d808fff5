"""The nested chain of sets through the DP's optimum, and the score that it defines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdp.checks import as_real, check_choice, check_k, holds_data
from torchcdp.dp.backends import BACKENDS, needs_operator, select
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.grids import sort_rows
from torchcdp.dp.scale import MassScale, PriceScale, cell_tick, cell_value, tail_score, ticks_a_cell
from torchcdp.sets import IntervalSet

__all__ = ["OBJECTIVES", "Chain"]

OBJECTIVES = ("conditional", "marginal")

_LABEL_BYTES = 512


class _Walk(NamedTuple):
    """A stretch of the chains of some rows; `Backend.walk` explains `ends` and `cells`."""

    edges: Tensor
    runs: Tensor
    first: int
    ends: Tensor
    cells: Tensor
    scale: MassScale | PriceScale

    def step(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For steps `(B, m)`: the end that moves, and the values that it moves from and to."""
        end = self.ends.gather(1, step - self.first).long()
        cell = self.cells.gather(1, step - self.first).long()
        side = end & 1
        inner, outer = self.edges.gather(1, cell + 1 - side), self.edges.gather(1, cell + side)
        return end, inner.double(), outer.double()

    def top(self) -> Tensor:
        """The score `(B, 1)` of the whole grid."""
        cells = self.edges.shape[1] - 1
        return self.scale.score(torch.full_like(self.runs[:, 0, :1], cells * ticks_a_cell(cells)))


@dataclass(frozen=True)
class Chain:
    """Orders the cells of each grid, so that sets of every size are nested and within k pieces.

    The chain passes through the smallest set of `anchor` cells. `sets(grid, [t])` holds y exactly
    when `score(grid, y) <= t`.

    >>> grid, chain = torch.tensor([[0.0, 1.0, 5.0, 7.0, 15.0]]), Chain(k=2, anchor=2)
    >>> chain.sets(grid, [0.375])[0, 0]
    IntervalSet([0, 1] U [6, 7])
    >>> chain.score(grid, torch.tensor([6.0])).item()
    0.375
    """

    k: int
    anchor: int
    objective: str = "conditional"
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_k(self.k)
        check_choice(self.objective, "objective", OBJECTIVES)
        check_choice(self.backend, "backend", BACKENDS)

    def score(self, grid: Tensor, y: Tensor, first_row: int = 0) -> Tensor:
        """The float64 scores of finite `y`, `(B,)` or `(B, m)`, under grids `(B, L + 1)`.

        Errors number the rows from `first_row`.
        """
        if needs_operator(self.backend):
            return self._call(torch.ops.torchcdp.chain_score, grid, y, first_row)
        cells = grid.shape[1] - 1
        labels = (y[:, None] if y.ndim == 1 else y).detach().to(grid.device, torch.float64)
        scores = torch.empty_like(labels)
        for rows in row_chunks(grid, 64 * cells + _LABEL_BYTES * labels.shape[1]):
            walk = self._walk(grid[rows], 0, cells, first_row + (rows.start or 0))
            for part in row_chunks(labels.T, _LABEL_BYTES * max(walk.edges.shape[0], 1)):
                scores[rows, part] = self._score(walk, labels[rows, part].contiguous())
        return scores.reshape(y.shape)

    def sets(
        self, grid: Tensor, thresholds: Sequence[float] | Tensor, first_row: int = 0
    ) -> IntervalSet:
        """The float64 sets `(B, levels)` for thresholds `(levels,)` or `(B, levels)`."""
        if needs_operator(self.backend):
            if not isinstance(thresholds, Tensor):
                thresholds = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
            ends = self._call(torch.ops.torchcdp.chain_sets, grid, thresholds, first_row)
            return IntervalSet(*ends)
        first, stop = self._stretch(grid.shape[1] - 1, thresholds)
        limits = torch.as_tensor(thresholds, dtype=torch.float64, device=grid.device)
        levels = limits.shape[-1]
        limits = limits.expand(grid.shape[0], levels)
        lower, upper = (limits.new_full((*limits.shape, self.k), math.nan) for _ in range(2))
        row_bytes = 24 * grid.shape[1] + levels * (40 * (stop - first) + 160 * self.k)
        for rows in row_chunks(grid, row_bytes):
            walk = self._walk(grid[rows], first, stop, first_row + (rows.start or 0))
            sets, slots = self._sets(walk, limits[rows]), walk.runs.shape[1]
            lower[rows, :, :slots], upper[rows, :, :slots] = sets.lower, sets.upper
        return IntervalSet(lower, upper)

    def _call(self, operator: Any, grid: Tensor, other: Tensor, first_row: int) -> Any:
        settings = self.k, self.anchor, self.objective, self.backend
        return operator(grid.detach(), other.detach(), *settings, first_row)

    def _stretch(self, cells: int, thresholds: Sequence[float] | Tensor) -> tuple[int, int]:
        """The steps to walk: those between the anchor and the thresholds, where that is known."""
        if self.objective == "marginal":
            return 0, cells
        if isinstance(thresholds, Tensor):
            if not holds_data(thresholds) or not thresholds.numel():
                return 0, cells
            thresholds = torch.stack(thresholds.aminmax()).tolist()
        low, high = (int(min(max(t, 0), 1) * cells) for t in (min(thresholds), max(thresholds)))
        return max(min(low - 1, self.anchor), 0), min(max(high + 1, self.anchor), cells)

    def _walk(self, grid: Tensor, first: int, stop: int, first_row: int) -> _Walk:
        cells, k = grid.shape[1] - 1, min(self.k, self.anchor)
        if not 1 <= self.anchor <= cells:
            raise ValueError(f"anchor must be 1 to {cells}, the grid's cells, got {self.anchor}")
        backend = select(self.backend, grid.device)
        edges, widths = sort_rows(as_real(grid, "quantiles").detach(), "quantiles", first_row)
        runs = backend.solve(widths, widths, [self.anchor], [k])[:, 0]
        ends, order = backend.walk(widths, runs, self.anchor, first, stop)
        if self.objective == "conditional":
            return _Walk(edges, runs, first, ends, order, MassScale(cells))
        curve = torch.nn.functional.pad(widths.gather(1, order.long()).double().cumsum(1), (1, 0))
        return _Walk(edges, runs, first, ends, order, PriceScale(backend.slopes(curve) * cells))

    def _score(self, walk: _Walk, y: Tensor) -> Tensor:
        edges = walk.edges.double().contiguous()
        ticks = ticks_a_cell(edges.shape[1] - 1)
        inside = y.clamp(edges[:, :1], edges[:, -1:])
        step = _first_step(edges, walk.cells.long(), inside)
        _, inner, outer = walk.step(step)
        score = walk.scale.score(step * ticks + cell_tick(inner, outer, inside, ticks))
        way = torch.where(y < inside, -1, 1)
        beyond = tail_score(inside * way, y * way, walk.top(), walk.scale.tail_unit)
        return score.where(y == inside, beyond)

    def _sets(self, walk: _Walk, limits: Tensor) -> IntervalSet:
        ticks = ticks_a_cell(walk.edges.shape[1] - 1)
        levels, stretch = limits.shape[1], walk.ends.shape[1]
        position = walk.scale.position(limits)
        step = (position - 1).clamp(min=0) // ticks

        # Take or undo the steps between the anchor and the end of the current one.
        steps = torch.arange(walk.first, walk.first + stretch, device=limits.device)
        taken = (steps <= step[..., None]).long() - (steps < self.anchor).long()
        ends = walk.ends.long()[:, None]
        at = walk.runs.flatten(1)[:, None].repeat(1, levels, 1)
        at.scatter_add_(2, ends.expand(-1, levels, -1), taken * (2 * (ends & 1) - 1))
        values = walk.edges.gather(1, at.flatten(1)).view(at.shape).double()

        # Then pull its end back into the cell.
        end, inner, outer = walk.step(step)
        partial = cell_value(inner, outer, position - step * ticks, ticks)
        values.scatter_(2, end[..., None], partial[..., None])

        beyond = ((limits - walk.top()) / walk.scale.tail_unit).clamp(min=0)[..., None]
        used = (at[..., ::2] < at[..., 1::2]) & (position > 0)[..., None]
        lower = (values[..., ::2] - beyond).where(used, math.nan)
        return IntervalSet.union(lower, values[..., 1::2] + beyond)


def _first_step(edges: Tensor, order: Tensor, y: Tensor) -> Tensor:
    """The earliest step `(B, m)` whose cell holds y, for y within the grid."""
    cells = order.shape[1]
    steps = torch.arange(cells, device=order.device).expand_as(order)
    # The step of each cell, between two borders, so that edge e lies between entries e and e + 1.
    step_of = order.new_full((order.shape[0], cells + 2), cells)
    step_of[:, 1:-1].scatter_(1, order, steps)
    # A y on an edge is in both its cells, and in those of all equal edges.
    beside = step_of[:, :-1].minimum(step_of[:, 1:])
    value = torch.nn.functional.pad((edges[:, 1:] > edges[:, :-1]).cumsum(1), (1, 0))
    earliest = torch.full_like(beside, cells).scatter_reduce_(1, value, beside, "amin")
    edge = torch.searchsorted(edges, y)
    on_edge = edges.gather(1, edge) == y
    return earliest.gather(1, value.gather(1, edge)).where(on_edge, step_of.gather(1, edge))
