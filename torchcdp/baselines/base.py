"""What the supervised baselines share: one model's quantiles in, split calibration, sets out."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.inputs.checks import as_labels, check_alpha, check_finite, check_flag, check_lengths
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.stream import Stream, labels_of
from torchcdp.inputs.types import Inputs, Labels
from torchcdp.model import ConformalRegressor
from torchcdp.rules.chain import check_outputs
from torchcdp.sets import IntervalSet, stack_sets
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

    Each of several outputs is calibrated apart, on its observed labels.

    Args:
        model: Gives the quantiles. Calibrate again after fitting it again.
        alpha: The share of rows that may miss their set; by default the model's.
        joint: Whether that share is of whole rows, by Bonferroni's bound: each of H outputs then
            gets alpha / H. By default as for the model.
    """

    def __init__(
        self, model: QuantileModel, alpha: float | None = None, *, joint: bool | None = None
    ) -> None:
        self.model = model
        self.alpha = check_alpha(model.alpha if alpha is None else alpha)
        self.joint = check_flag(getattr(model, "joint", False) if joint is None else joint, "joint")
        self._checksums: Checksums | None = None
        # A copy of this baseline for each output, with that output's threshold.
        self._outputs: list[tuple[Self, Tensor]] = []
        self._output = 0

    def calibrate(self, x: Inputs, y: Labels = None, *, batch_size: int | None = None) -> Self:
        """Set the threshold.

        Args:
            x, y, batch_size: Rows that the model was not fitted on, as for its own `calibrate`.

        Returns:
            The baseline.

        Raises:
            ValueError: For bad rows, or none.
        """
        grid, y = self._labelled_grids(x, y, batch_size)
        if len(y) == 0:
            raise ValueError("calibrate needs at least one row, got an empty calibration set")
        self._outputs = self._calibrate_outputs(*self._by_output(grid), y.reshape(len(y), -1))
        self._checksums = Checksums.of(self.model) if isinstance(self.model, nn.Module) else None
        return self

    def predict(self, x: Inputs, *, batch_size: int | None = None) -> IntervalSet:
        """The prediction sets. They are not cut to the model's bounds or step.

        Args:
            x, batch_size: New rows, as for the model's own `predict`.

        Returns:
            Float64 sets `(B,)` or `(B, H)`.

        Raises:
            RuntimeError: If the baseline is not calibrated, or the model has changed since.
            ValueError: For bad rows.
        """
        if not self._outputs:
            raise RuntimeError(f"{type(self).__name__} is not calibrated: call calibrate(x, y)")
        model: Any = self.model
        if self._checksums is not None and not self._checksums.match(model, thorough=False):
            raise RuntimeError("the model's weights changed after calibrate; call calibrate again")
        grid, levels = self._by_output(self._quantiles(x, batch_size))
        if grid.shape[1] != len(self._outputs):
            raise ValueError(
                f"the baseline was calibrated on {len(self._outputs)} outputs, got {grid.shape[1]}"
            )
        sets = [
            own._sets(grid[:, own._output].contiguous(), levels, threshold.to(grid.device))
            for own, threshold in self._outputs
        ]
        return sets[0] if len(sets) == 1 else stack_sets(sets, 1)

    def _labelled_grids(
        self, x: Inputs, y: Labels, batch_size: int | None
    ) -> tuple[Tensor, Tensor]:
        if isinstance(model := self.model, ConformalRegressor) and isinstance(y, str | None):
            # x holds the labels. One pass reads both, since a loader may shuffle.
            stream = model._pass(Stream(x, y, labelled=True), batch_size).stream
            infer = model.forecaster.infer
            grid, labels = stream.map(lambda batch: (infer(batch.x), labels_of(batch)))
            check_finite(grid, "quantiles")
            grid = grid.sort().values
        else:
            Stream(x).check_order("y")
            labels, grid = as_labels(y), self._quantiles(x, batch_size)
            check_lengths(len(grid), len(labels), "y")
        check_outputs(grid, labels)
        return grid, labels

    def _quantiles(self, x: Inputs, batch_size: int | None) -> Tensor:
        return self.model.quantiles(x, **({} if batch_size is None else {"batch_size": batch_size}))

    def _by_output(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """Float64 grids `(B, H, n)`, in which H may be 1, and their levels `(n,)`."""
        grid = for_float64(grid.detach()).double()
        return grid[:, None] if grid.ndim == 2 else grid, self.model.levels.to(grid)

    def _calibrate_outputs(self, grid: Tensor, levels: Tensor, y: Tensor) -> list:
        outputs = []
        for output, labels in enumerate(y.to(grid.device).T):
            own, seen = copy.copy(self), ~labels.isnan()
            own._outputs, own._output = [], output
            own.alpha = self.alpha / grid.shape[1] if self.joint else self.alpha
            outputs.append((own, own._calibrate(grid[seen, output], levels, labels[seen, None])))
        return outputs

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
