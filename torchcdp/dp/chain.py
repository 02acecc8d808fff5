"""The nested chain of sets through the DP's optimum, and the score that it defines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import Backend, needs_operator, select
from torchcdp.dp.chunks import map_chunks, row_chunks
from torchcdp.dp.options import BACKENDS, OBJECTIVES, TAILS, BackendName, Objective, Tail
from torchcdp.dp.scale import mass_position
from torchcdp.dp.short_way import fall_back, optimal_runs, solved_runs
from torchcdp.dp.tail import Tails
from torchcdp.inputs.checks import as_real, check_choice, check_k, holds_data
from torchcdp.inputs.devices import for_float64, move
from torchcdp.sets import IntervalSet

# Working memory, in bytes: for each edge of a grid, each label, and each slot of a set.
_EDGE_BYTES = {"conditional": 12, "marginal": 64}
_LABEL_BYTES = 512
_SLOT_BYTES = 32

_Thresholds = Sequence[float] | Tensor


@dataclass(frozen=True)
class Chain:
    """Orders the cells of each grid, so that sets of every size are nested and within k pieces.

    The chain passes through the smallest set of `anchor` cells. `sets(grid, [t])` holds y exactly
    when `score(grid, y) <= t`.

    Args:
        k: The most intervals in a set.
        anchor: The number of cells at which the set is the smallest possible.
        objective: `"conditional"` scores y by the share of the cells that the first set to hold
            it covers, and `"marginal"` by the volume that a unit of mass costs there.
        backend: `"auto"`, `"torch"`, `"numba"` or `"triton"`.
        tail: How sets grow past the grid: all rows by one `"distance"`, or each in proportion
            to its own `"spread"`.

    >>> grid, chain = torch.tensor([[0.0, 1.0, 5.0, 7.0, 15.0]]), Chain(k=2, anchor=2)
    >>> chain.sets(grid, [0.375])[0, 0]
    IntervalSet([0, 1] U [6, 7])
    >>> chain.score(grid, torch.tensor([6.0])).item()
    0.375
    """

    k: int
    anchor: int
    objective: Objective = "conditional"
    backend: BackendName = "auto"
    tail: Tail = "distance"

    def __post_init__(self) -> None:
        check_k(self.k)
        check_choice(self.objective, "objective", OBJECTIVES)
        check_choice(self.backend, "backend", BACKENDS)
        check_choice(self.tail, "tail", TAILS)

    def score(self, grid: Tensor, y: Tensor) -> Tensor:
        """The least threshold at which each label is inside its row's set.

        Args:
            grid: `(B, L + 1)`, the edges of L cells of equal mass, in any order.
            y: Finite labels, `(B,)` or `(B, m)`.

        Returns:
            Float64 scores in the shape of `y`, on the device of `grid`.

        Raises:
            ValueError: If a grid is not finite or has too few cells, or `y` has another length.
        """
        if needs_operator(self.backend):
            return self._call(torch.ops.torchcdp.chain_score, grid, y)
        grid = self._checked(grid)
        if y.ndim not in (1, 2) or y.shape[0] != grid.shape[0]:
            raise ValueError(
                f"y must have shape (B,) or (B, m) for grids of shape {tuple(grid.shape)}, "
                f"got {tuple(y.shape)}"
            )
        labels = (y[:, None] if y.ndim == 1 else y).detach().to(grid.device, torch.float64)
        backend = select(self.backend, grid.device)
        row_bytes = self._grid_bytes(backend, grid) + _LABEL_BYTES * labels.shape[1]
        (scores,) = map_chunks(partial(self._scores, backend), row_bytes, grid, labels)
        return scores.reshape(y.shape)

    def sets(self, grid: Tensor, thresholds: _Thresholds) -> IntervalSet:
        """The sets of all y whose score is within each threshold.

        Args:
            grid: `(B, L + 1)`, the edges of L cells of equal mass, in any order.
            thresholds: `(m,)` for all rows, or `(B, m)`.

        Returns:
            Float64 sets `(B, m)`, on the device of `grid`.

        Raises:
            ValueError: If a grid is not finite, or has fewer cells than `anchor`.
        """
        if needs_operator(self.backend):
            limits = _as_tensor(thresholds)
            return IntervalSet(*self._call(torch.ops.torchcdp.chain_sets, grid, limits))
        grid = self._checked(grid)
        # Thresholds that all rows share stay on the host, as a list.
        if not (isinstance(thresholds, list) and all(isinstance(t, float) for t in thresholds)):
            thresholds = _as_tensor(thresholds)
            if thresholds.ndim == 1 and holds_data(thresholds):
                thresholds = thresholds.tolist()
        backend = select(self.backend, grid.device)
        if isinstance(thresholds, list):
            count, batches = len(thresholds), [grid]
            ends = partial(self._ends, backend, thresholds=thresholds)
        else:
            count, ends = thresholds.shape[-1], partial(self._ends, backend)
            batches = [grid, thresholds.detach().to(grid.device).expand(grid.shape[0], -1)]
        row_bytes = self._grid_bytes(backend, grid) + _SLOT_BYTES * count * self.k
        return IntervalSet(*map_chunks(ends, row_bytes, *batches))

    def _call(self, operator: Any, grid: Tensor, other: Tensor) -> Any:
        settings = self.k, self.anchor, self.objective, self.backend, 0, self.tail
        return operator(grid.detach(), other.detach(), *settings)

    def _checked(self, grid: Tensor) -> Tensor:
        if grid.ndim != 2:
            raise ValueError(f"grid must have shape (B, L + 1), got {tuple(grid.shape)}")
        cells = grid.shape[1] - 1
        if not 1 <= self.anchor <= cells:
            raise ValueError(f"anchor must be 1 to {cells}, the grid's cells, got {self.anchor}")
        return for_float64(as_real(grid, "quantiles").detach())

    @property
    def _most_runs(self) -> int:
        return min(self.k, self.anchor)

    def _grid_bytes(self, backend: Backend, grid: Tensor) -> int:
        return grid.shape[1] * getattr(backend, "EDGE_BYTES", _EDGE_BYTES[self.objective])

    def _scores(self, backend: Backend, grid: Tensor, y: Tensor) -> tuple[Tensor]:
        edges, runs = optimal_runs(backend, grid, self.anchor, self._most_runs)
        scores, top = backend.read_scores(edges, runs, self.anchor, self.objective, y)
        outside = scores.isnan()
        if not holds_data(y):
            return (self._tails(edges, top).score(y).where(outside, scores),)
        rows, columns = outside.nonzero(as_tuple=True)
        for part in row_chunks(rows, _LABEL_BYTES) if len(rows) else []:
            own = rows[part], columns[part]
            scores[own] = self._tails(edges, top, rows[part]).score(y[own][:, None])[:, 0]
        return (scores,)

    def _ends(self, backend: Backend, grid: Tensor, thresholds: _Thresholds) -> Sequence[Tensor]:
        """The lower and upper ends `(B, m, k)` for one chunk."""
        # Shared conditional thresholds up to 1 keep every set within its grid.
        shared = thresholds if isinstance(thresholds, list) else []
        within = self.objective == "conditional" and shared and all(t <= 1 for t in shared)
        if within and hasattr(backend, "short_sets") and not grid.is_meta:
            ends = self._fused_ends(backend, grid, shared)
        else:
            edges, runs = optimal_runs(backend, grid, self.anchor, self._most_runs)
            *ends, top = backend.read_sets(edges, runs, self.anchor, self.objective, thresholds)
            if not within:
                self._widen(ends, edges, top, thresholds)
        spare = self.k - self._most_runs
        return [pad(end, (0, spare), value=math.nan) for end in ends] if spare else ends

    def _fused_ends(self, backend: Backend, grid: Tensor, thresholds: list[float]) -> list[Tensor]:
        def long_way(rest: Tensor, _: Tensor) -> Sequence[Tensor]:
            edges, runs = solved_runs(backend, rest, self.anchor, self._most_runs)
            return backend.read_sets(edges, runs, self.anchor, self.objective, thresholds)[:2]

        positions = [mass_position(threshold, grid.shape[1] - 1) for threshold in thresholds]
        *ends, certified = backend.short_sets(grid, self._most_runs, self.anchor, positions)
        fall_back(grid, certified, ends, long_way)
        return ends

    def _widen(
        self, ends: list[Tensor], edges: Tensor, top: Tensor, thresholds: _Thresholds
    ) -> None:
        """Add the tails in place. A set that reaches past its grid is one piece."""
        limits = move(_as_tensor(thresholds), edges.device)
        # A GPU would have to wait for this answer, which costs more than the tails do.
        if edges.is_cpu and holds_data(edges) and not (limits > top).any():
            return
        distance = self._tails(edges, top).distance(limits)
        ends[0][..., 0].sub_(distance)
        ends[1][..., 0].add_(distance)

    def _tails(self, edges: Tensor, top: Tensor, rows: Tensor | slice = slice(None)) -> Tails:
        first, last = edges[rows, :1].double(), edges[rows, -1:].double()
        return Tails(first, last, top[rows], edges.shape[1] - 1, self.objective, self.tail)


def _as_tensor(thresholds: _Thresholds) -> Tensor:
    if isinstance(thresholds, Tensor):
        return thresholds.double()
    return torch.tensor(thresholds, dtype=torch.float64, device="cpu")
