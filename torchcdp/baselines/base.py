"""What the supervised baselines share: one model's quantiles in, split calibration, sets out."""

import math
from typing import Any, ClassVar, Protocol, Self

from torch import Tensor, nn

from torchcdp.calibrators.pooled import PooledRows
from torchcdp.calibrators.rows import ScoredRows, by_output
from torchcdp.calibrators.ties import Ties
from torchcdp.inputs.checks import as_labels, check_alpha, check_flag
from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.stream import check_order, labels_for
from torchcdp.inputs.types import Inputs, Labels
from torchcdp.model import ConformalRegressor
from torchcdp.model.predictor import Predictor
from torchcdp.rules.baseline import BaselineRule
from torchcdp.rules.targets import make_space
from torchcdp.sets import IntervalSet
from torchcdp.storage.checksums import Checksums


class QuantileModel(Protocol):
    """The part of a fitted `ConformalRegressor` that a baseline reads."""

    @property
    def alpha(self) -> float: ...

    @property
    def levels(self) -> Tensor: ...

    def quantiles(self, x: Any) -> Tensor: ...


class Baseline:
    """A conformal step on top of a fitted model, whose own calibration is neither used nor changed.

    Each of several outputs is calibrated apart, on its observed labels. They share one threshold
    if the model is `pooled`, and rows may then differ in size.

    Args:
        model: Gives the quantiles. Calibrate again after fitting it again.
        alpha: The share of rows that may miss their set; by default the model's.
        joint: Whether that share is of whole rows, by Bonferroni's bound: each of H outputs then
            gets alpha / H. By default as for the model.
    """

    _rule_kind: ClassVar[type[BaselineRule]]

    def __init__(
        self, model: QuantileModel, alpha: float | None = None, *, joint: bool | None = None
    ) -> None:
        self.model = model
        self.alpha = check_alpha(model.alpha if alpha is None else alpha)
        self.joint = check_flag(getattr(model, "joint", False) if joint is None else joint, "joint")
        self.pooled = getattr(model, "pooled", False) and not self.joint
        self._checksums: Checksums | None = None
        self._rule: BaselineRule | None = None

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
        space = make_space(period=getattr(self.model, "period", None))
        labels = space.lift(by_output(y).to(grid.device), grid)
        alpha = self.alpha / labels.shape[1] if self.joint else self.alpha
        rule = self._rule_kind(alpha, self.model.levels)
        self._calibrate(rule, grid, rule.score(grid, labels))
        self._rule, self._shape, self._period = rule, y.shape[1:], space.period
        self._checksums = Checksums.of(self.model) if isinstance(self.model, nn.Module) else None
        return self

    def predict(self, x: Inputs, *, batch_size: int | None = None) -> IntervalSet:
        """The prediction sets. They follow the model's period, but not its bounds or step.

        Args:
            x, batch_size: New rows, as for the model's own `predict`.

        Returns:
            Float64 sets `(B,)` or `(B, *shape)`.

        Raises:
            RuntimeError: If the baseline is not calibrated, or the model has changed since.
            ValueError: For bad rows.
        """
        if self._rule is None:
            raise RuntimeError(f"{type(self).__name__} is not calibrated: call calibrate(x, y)")
        model: Any = self.model
        if self._checksums is not None and not self._checksums.match(model, thorough=False):
            raise RuntimeError("the model's weights changed after calibrate; call calibrate again")
        if getattr(model, "period", None) != self._period:
            raise RuntimeError("the model's period changed after calibrate; call calibrate again")
        given = self._quantiles(x, batch_size)
        grid, shape = _by_output(given), given.shape[:-1]
        if not self.pooled and grid.shape[1] != (outputs := self._shape.numel()):
            raise ValueError(
                f"the baseline was calibrated on {outputs} outputs, got {grid.shape[1]}"
            )
        sets = self._rule.sets(grid, self._thresholds(grid))
        if self._period is not None:
            sets = IntervalSet.union(sets.lower, sets.upper, self._period)
        padding = given[..., :1].isnan().to(grid.device)
        lower, upper = (
            ends.view(*shape, ends.shape[-1]).masked_fill(padding, math.nan)
            for ends in (sets.lower, sets.upper)
        )
        return IntervalSet(lower, upper, self._period)

    def _calibrate(self, rule: BaselineRule, grid: Tensor, scores: Tensor) -> None:
        scores = scores.cpu()
        rows = PooledRows() if self.pooled else ScoredRows(scores)
        if isinstance(rows, PooledRows):
            rows.add(scores, (~scores.isnan()).sum(1), None)
        self._table = rows.calibrator(Ties()).thresholds([rule.alpha])

    def _thresholds(self, grid: Tensor) -> Tensor:
        return self._table

    def _labelled_grids(
        self, x: Inputs, y: Labels, batch_size: int | None
    ) -> tuple[Tensor, Tensor]:
        if isinstance(model := self.model, ConformalRegressor) and isinstance(y, str | None):
            # x holds the labels. One pass reads both, since a loader may shuffle.
            grid, labels = Predictor(model, x, y, batch_size, labelled=True).grids()
        else:
            check_order(x, "y")
            labels, grid = as_labels(y), self._quantiles(x, batch_size)
            labels = labels_for(grid.shape, labels)
        return _by_output(grid), labels

    def _grids(self, x: Inputs, batch_size: int | None) -> Tensor:
        return _by_output(self._quantiles(x, batch_size))

    def _quantiles(self, x: Inputs, batch_size: int | None) -> Tensor:
        return self.model.quantiles(x, **({} if batch_size is None else {"batch_size": batch_size}))


def _by_output(grid: Tensor) -> Tensor:
    """Float64 grids `(B, outputs, n)`, with zeros for the padding of shorter rows."""
    grid = for_float64(grid.detach()).double().contiguous()
    if grid.ndim > 2:
        grid = grid.masked_fill(grid.isnan().all(-1, keepdim=True), 0)
    return grid[:, None] if grid.ndim == 2 else grid.flatten(1, -2)
