"""The nested chain of sets through the DP's optimum, and the score that it defines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcdp.dp.backends import BACKENDS, Walk, needs_operator, select
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.grids import sort_rows
from torchcdp.dp.scale import MassScale, PriceScale, cell_tick, tail_score
from torchcdp.inputs.checks import as_real, check_choice, check_k, holds_data
from torchcdp.inputs.errors import rows_from
from torchcdp.sets import IntervalSet

OBJECTIVES = ("conditional", "marginal")

_LABEL_BYTES = 512

_Scale = MassScale | PriceScale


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

    def score(self, grid: Tensor, y: Tensor) -> Tensor:
        """The float64 scores of finite `y`, `(B,)` or `(B, m)`, under grids `(B, L + 1)`."""
        if needs_operator(self.backend):
            return self._call(torch.ops.torchcdp.chain_score, grid, y)
        cells = grid.shape[1] - 1
        labels = (y[:, None] if y.ndim == 1 else y).detach().to(grid.device, torch.float64)
        scores = torch.empty_like(labels)
        for rows in row_chunks(grid, self._row_bytes(grid) + _LABEL_BYTES * labels.shape[1]):
            with rows_from(rows.start):
                walk, scale = self._walk(grid[rows], 0, cells)
            for part in row_chunks(labels.T, _LABEL_BYTES * max(walk.edges.shape[0], 1)):
                scores[rows, part] = self._score(walk, scale, labels[rows, part].contiguous())
        return scores.reshape(y.shape)

    def sets(self, grid: Tensor, thresholds: Sequence[float] | Tensor) -> IntervalSet:
        """The float64 sets `(B, levels)` for thresholds `(levels,)` or `(B, levels)`."""
        if needs_operator(self.backend):
            if not isinstance(thresholds, Tensor):
                thresholds = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
            ends = self._call(torch.ops.torchcdp.chain_sets, grid, thresholds)
            return IntervalSet(*ends)
        first, stop = self._stretch(grid.shape[1] - 1, thresholds)
        limits = torch.as_tensor(thresholds, dtype=torch.float64, device=grid.device)
        levels = limits.shape[-1]
        limits = limits.expand(grid.shape[0], levels)
        backend = select(self.backend, grid.device)
        lower, upper = (limits.new_full((*limits.shape, self.k), math.nan) for _ in range(2))
        for rows in row_chunks(grid, self._row_bytes(grid) + 32 * levels * self.k):
            with rows_from(rows.start):
                walk, scale = self._walk(grid[rows], first, stop)
            own, slots = limits[rows], walk.runs.shape[1]
            beyond = ((own - scale.top) / scale.tail_unit).clamp(min=0)
            ends = backend.assemble(walk, scale.position(own), beyond)
            lower[rows, :, :slots], upper[rows, :, :slots] = ends
        return IntervalSet(lower, upper)

    def _row_bytes(self, grid: Tensor) -> int:
        return grid.shape[1] * (12 if self.objective == "conditional" else 64)

    def _call(self, operator: Any, grid: Tensor, other: Tensor) -> Any:
        settings = self.k, self.anchor, self.objective, self.backend
        return operator(grid.detach(), other.detach(), *settings)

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

    def _walk(self, grid: Tensor, first: int, stop: int) -> tuple[Walk, _Scale]:
        cells, k = grid.shape[1] - 1, min(self.k, self.anchor)
        if not 1 <= self.anchor <= cells:
            raise ValueError(f"anchor must be 1 to {cells}, the grid's cells, got {self.anchor}")
        backend = select(self.backend, grid.device)
        edges, widths = sort_rows(as_real(grid, "quantiles").detach(), "quantiles")
        runs = backend.solve(widths, widths, [self.anchor], [k])[:, 0]
        ends, order = backend.walk(widths, runs, self.anchor, first, stop)
        walk = Walk(edges, runs, self.anchor, first, ends, order)
        if self.objective == "conditional":
            return walk, MassScale(cells)
        curve = torch.nn.functional.pad(widths.gather(1, order.long()).double().cumsum(1), (1, 0))
        return walk, PriceScale(backend.slopes(curve) * cells)

    def _score(self, walk: Walk, scale: _Scale, y: Tensor) -> Tensor:
        inside = y.clamp(walk.edges[:, :1].double(), walk.edges[:, -1:].double())
        step = select(self.backend, y.device).locate(walk, inside)
        _, inner, outer = walk.step(step)
        score = scale.score(step * walk.ticks + cell_tick(inner, outer, inside, walk.ticks))
        way = torch.where(y < inside, -1, 1)
        beyond = tail_score(inside * way, y * way, y.new_zeros(()) + scale.top, scale.tail_unit)
        return score.where(y == inside, beyond)
