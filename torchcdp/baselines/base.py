"""What the supervised baselines share: one model's quantiles in, split calibration, sets out."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from torchcdp.conformal.ranks import conformal_threshold
from torchcdp.inputs.checks import as_target, check_alpha, check_lengths
from torchcdp.inputs.stream import Stream
from torchcdp.sets import IntervalSet
from torchcdp.storage.checksums import Checksums


class QuantileModel(Protocol):
    """The part of a fitted `ConformalRegressor` that a baseline reads."""

    @property
    def alpha(self) -> float: ...

    @property
    def levels(self) -> Tensor: ...

    def quantiles(self, x: Any) -> Tensor: ...


class Baseline(ABC):
    """A conformal step on top of a fitted model, whose own calibration is neither used nor changed.

    `alpha=None` takes the model's. Calibrate again after fitting the model again.
    """

    def __init__(self, model: QuantileModel, alpha: float | None = None) -> None:
        self.model = model
        self.alpha = check_alpha(model.alpha if alpha is None else alpha)
        self._threshold: Tensor | None = None
        self._calibrated_weights: list[int] = []

    def calibrate(self, x: Any, y: Any) -> Self:
        """Set the threshold from rows that the model was not fitted on."""
        y = as_target(y)
        Stream(x).check_order("y")
        if len(y) == 0:
            raise ValueError("calibrate needs at least one row, got an empty calibration set")
        grid, levels = self._grid(x)
        check_lengths(len(grid), len(y), "y")
        self._threshold = self._calibrate(grid, levels, y.to(grid.device)[:, None])
        self._calibrated_weights = self._weights()
        return self

    def predict(self, x: Any) -> IntervalSet:
        """One float64 set for each row of x."""
        if self._threshold is None:
            raise RuntimeError(f"{type(self).__name__} is not calibrated: call calibrate(x, y)")
        if self._weights() != self._calibrated_weights:
            raise RuntimeError("the model's weights changed after calibrate; call calibrate again")
        grid, levels = self._grid(x)
        return self._sets(grid, levels, self._threshold.to(grid.device))

    def _weights(self) -> list[int]:
        return Checksums.of(self.model).full or [] if isinstance(self.model, nn.Module) else []

    def _grid(self, x: Any) -> tuple[Tensor, Tensor]:
        grid = self.model.quantiles(x).detach().double().contiguous()
        return grid, self.model.levels.to(grid)

    def _calibrate(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        return conformal_threshold(self._score(grid, levels, y)[:, 0], self.alpha)

    @abstractmethod
    def _score(self, grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
        """The nonconformity (B, 1) of y (B, 1), given quantiles (B, n) at levels (n,)."""

    @abstractmethod
    def _sets(self, grid: Tensor, levels: Tensor, threshold: Tensor) -> IntervalSet:
        """For each row, every y that scores at most the threshold."""


def widen(lower: Tensor, upper: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """Move both ends out by `margin`, rounding so that a y which scored `margin` stays inside."""
    slack = margin.abs().nan_to_num(posinf=0) * 2 * torch.finfo(margin.dtype).eps
    return lower - (margin + slack), upper + (margin + slack)
