"""The nested chain of sets through the DP's optimum, and the score that it defines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import Backend, needs_operator, select, stepwise
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.options import BACKENDS, OBJECTIVES, TAILS, BackendName, Objective, Tail
from torchcdp.dp.scale import mass_position
from torchcdp.dp.short_way import fall_back, optimal_runs, solved_runs, takes_short_way
from torchcdp.dp.tail import Tails
from torchcdp.inputs.checks import as_real, check_choice, check_k, holds_data
from torchcdp.inputs.devices import for_float64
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
            ValueError: If a grid is not finite, or has fewer cells than `anchor`.
        """
        if needs_operator(self.backend):
            return self._call(torch.ops.torchcdp.chain_score, grid, y)
        grid = self._checked(grid)
        labels = (y[:, None] if y.ndim == 1 else y).detach().to(grid.device, torch.float64)
        row_bytes = _EDGE_BYTES[self.objective] * grid.shape[1] + _LABEL_BYTES * labels.shape[1]
        (scores,) = map_chunks(self._scores, row_bytes, grid, labels)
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
            if not isinstance(thresholds, Tensor):
                thresholds = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
            return IntervalSet(*self._call(torch.ops.torchcdp.chain_sets, grid, thresholds))
        grid = self._checked(grid)
        if not isinstance(thresholds, list):
            thresholds = torch.as_tensor(thresholds, dtype=torch.float64)
            if thresholds.ndim == 1 and holds_data(thresholds):
                thresholds = thresholds.tolist()
        row_bytes = _EDGE_BYTES[self.objective] * grid.shape[1]
        if isinstance(thresholds, list):
            row_bytes += _SLOT_BYTES * len(thresholds) * self.k
            return IntervalSet(
                *map_chunks(partial(self._ends, thresholds=thresholds), row_bytes, grid)
            )
        limits = thresholds.detach().to(grid.device).expand(grid.shape[0], -1)
        row_bytes += _SLOT_BYTES * limits.shape[1] * self.k
        return IntervalSet(*map_chunks(self._ends, row_bytes, grid, limits))

    def _call(self, operator: Any, grid: Tensor, other: Tensor) -> Any:
        settings = self.k, self.anchor, self.objective, self.backend, 0, self.tail
        return operator(grid.detach(), other.detach(), *settings)

    def _checked(self, grid: Tensor) -> Tensor:
        cells = grid.shape[1] - 1
        if not 1 <= self.anchor <= cells:
            raise ValueError(f"anchor must be 1 to {cells}, the grid's cells, got {self.anchor}")
        return for_float64(as_real(grid, "quantiles").detach())

    @property
    def _most_runs(self) -> int:
        return min(self.k, self.anchor)

    def _scores(self, grid: Tensor, y: Tensor) -> tuple[Tensor]:
        backend = select(self.backend, grid.device)
        edges, runs = optimal_runs(backend, grid, self.anchor, self._most_runs)
        scores, top = _kernel(backend, "read_scores")(edges, runs, self.anchor, self.objective, y)
        outside = (y < edges[:, :1]) | (y > edges[:, -1:])
        if not holds_data(y):
            return (self._tails(edges, top).score(y).where(outside, scores),)
        rows, columns = outside.nonzero(as_tuple=True)
        if len(rows):
            tails = self._tails(edges, top, rows)
            scores[rows, columns] = tails.score(y[rows, columns, None])[:, 0]
        return (scores,)

    def _ends(self, grid: Tensor, thresholds: _Thresholds) -> Sequence[Tensor]:
        backend, k = select(self.backend, grid.device), self._most_runs
        read = partial(
            _kernel(backend, "read_sets"),
            anchor=self.anchor,
            objective=self.objective,
            thresholds=thresholds,
        )
        # Shared conditional thresholds stand for the same positions in every row.
        within = (
            self.objective == "conditional"
            and isinstance(thresholds, list)
            and all(threshold <= 1 for threshold in thresholds)
        )
        if within and hasattr(backend, "short_sets") and takes_short_way(backend, grid):
            positions = [mass_position(threshold, grid.shape[1] - 1) for threshold in thresholds]
            *ends, certified = backend.short_sets(grid, k, self.anchor, positions)
            fall_back(
                grid,
                certified,
                ends,
                lambda rest, _: read(*solved_runs(backend, rest, self.anchor, k))[:2],
            )
        else:
            edges, runs = optimal_runs(backend, grid, self.anchor, k)
            *ends, top = read(edges, runs)
            if not within:
                # A set that has left its grid is one piece.
                limits = torch.as_tensor(thresholds, dtype=torch.float64, device=grid.device)
                distance = self._tails(edges, top).distance(limits)
                ends[0][..., 0].sub_(distance)
                ends[1][..., 0].add_(distance)
        return ends if k == self.k else [pad(end, (0, self.k - k), value=math.nan) for end in ends]

    def _tails(self, edges: Tensor, top: Tensor, rows: Tensor | slice = slice(None)) -> Tails:
        first, last = edges[rows, :1].double(), edges[rows, -1:].double()
        return Tails(first, last, top[rows], edges.shape[1] - 1, self.objective, self.tail)


def _kernel(backend: Backend, name: str) -> Callable[..., Any]:
    """A back end's own `read_sets` or `read_scores`, or else the one built from its stages."""
    return getattr(backend, name, None) or partial(getattr(stepwise, name), backend)
