"""The interface of a rule: given a grid, a label's score and the set for a threshold."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchcdp.dp import BackendName
from torchcdp.inputs.devices import constant, move, resident
from torchcdp.sets import IntervalSet

# One for each alpha: numbers that all labels share, or `(rows or 1, outputs or 1, alphas)`.
Thresholds = list[float] | Tensor


class Rule(ABC):
    """Grids are `(rows, outputs, n)`. A set holds y exactly when y scores at most its threshold."""

    @abstractmethod
    def score(self, grid: Tensor, y: Tensor, backend: BackendName = "auto") -> Tensor:
        """The float64 scores of labels `(rows, outputs)`; NaN where a label is NaN."""

    @abstractmethod
    def sets(
        self, grid: Tensor, thresholds: Thresholds, backend: BackendName = "auto"
    ) -> IntervalSet:
        """The sets `(rows, outputs, alphas)`."""


def plain_if_shared(thresholds: Tensor) -> Thresholds:
    """Numbers that all labels share stay on the host, and tell the chain how far to walk."""
    return thresholds[0, 0].tolist() if thresholds.shape[:2] == (1, 1) else thresholds


def for_each_label(thresholds: Thresholds, grid: Tensor) -> Tensor:
    """The thresholds `(rows, outputs, alphas)`, on the grid's device."""
    if not isinstance(thresholds, Tensor):
        return constant(thresholds, grid.device, "float64").expand(*grid.shape[:2], -1)
    send = resident if thresholds.shape[0] == 1 else move
    return send(thresholds, grid.device).expand(*grid.shape[:2], -1)
