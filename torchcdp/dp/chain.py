"""The nested chain of sets through the DP's optimum, and the score that it defines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import needs_operator, select
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.options import BACKENDS, OBJECTIVES, TAILS, BackendName, Objective, Tail
from torchcdp.inputs.checks import as_real, check_choice, check_k, holds_data
from torchcdp.inputs.devices import for_float64
from torchcdp.sets import IntervalSet

# Working memory, in bytes: for each label, and each slot of a set.
_LABEL_BYTES = 32
_SLOT_BYTES = 32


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
            y: Finite labels, `(B,)` or `(B, m)`; NaN gets the score NaN.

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
        row_bytes = backend.EDGE_BYTES[self.objective] * grid.shape[1]
        row_bytes += _LABEL_BYTES * labels.shape[1]
        (scores,) = map_chunks(partial(backend.scores, self), row_bytes, grid, labels)
        return scores.reshape(y.shape)

    def sets(self, grid: Tensor, thresholds: Sequence[float] | Tensor) -> IntervalSet:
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
        ends: Callable[..., Sequence[Tensor]]
        if isinstance(thresholds, list):
            count, batches = len(thresholds), [grid]
            ends = partial(backend.sets, self, thresholds=thresholds)
        else:
            count, ends = thresholds.shape[-1], partial(backend.sets, self)
            batches = [grid, thresholds.detach().to(grid.device).expand(grid.shape[0], -1)]
        row_bytes = backend.EDGE_BYTES[self.objective] * grid.shape[1]
        found = map_chunks(ends, row_bytes + _SLOT_BYTES * count * self.k, *batches)
        if spare := self.k - self.most_runs:
            found = [pad(end, (0, spare), value=math.nan) for end in found]
        lower, upper = found
        return IntervalSet(lower, upper)

    @property
    def most_runs(self) -> int:
        """The slots that a back end fills: each run has at least one of the anchor's cells."""
        return min(self.k, self.anchor)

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


def _as_tensor(thresholds: Sequence[float] | Tensor) -> Tensor:
    if isinstance(thresholds, Tensor):
        return thresholds.double()
    return torch.tensor(thresholds, dtype=torch.float64, device="cpu")
