"""A calibration: its rule, its rows' scores, and everything that must stay as it was for them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchcdp.calibrators.base import Groups
from torchcdp.calibrators.pooled import PooledRows
from torchcdp.calibrators.predictive import PredictiveSystem
from torchcdp.calibrators.rows import ScoredRows
from torchcdp.calibrators.split import SplitCalibrator
from torchcdp.calibrators.ties import MASS_SLACK, Ties
from torchcdp.diagnostics.downloads import Download
from torchcdp.inputs.brief import brief
from torchcdp.inputs.devices import is_capturing
from torchcdp.inputs.errors import MissingGroupsError
from torchcdp.rules.base import Thresholds, plain_if_shared
from torchcdp.rules.chain import ChainRule
from torchcdp.rules.targets import check_bounds
from torchcdp.storage.checksums import Checksums

if TYPE_CHECKING:
    from torchcdp.model.regressor import ConformalRegressor

STALE = "the network's weights changed after calibrate; call calibrate again"

# From this many rows on, reading all of a large network's parameters is cheap beside running it.
_THOROUGH_ROWS = 1024
# Past this value, a conditional score grows by a distance in the target's units.
_DISTANCE_FROM = {"distance": 1.0, "spread": 3.0}


@dataclass
class Calibration:
    """`options` are those that shape the sets, and `slack` is that of `Ties`."""

    rule: ChainRule
    options: dict[str, Any]
    grid_shape: list[int]
    checksums: Checksums
    slack: float
    rows: ScoredRows | PooledRows
    rows_scored: int = 0  # In all calls, kept or not.

    def __post_init__(self) -> None:
        top = _DISTANCE_FROM[self.rule.tail] if self.rule.objective == "conditional" else None
        self.ties = Ties(self.slack, top)
        self.calibrator = self.rows.calibrator(self.ties)
        # Worked out once, so that a traced program can treat them as constants.
        self._shared: Thresholds | None = None
        self._bounded = False
        if isinstance(self.calibrator, SplitCalibrator) and not self.calibrator.weighted:
            table = self.calibrator.table([self.rule.alpha])
            self._shared, self._bounded = plain_if_shared(table), bool(table.isfinite().all())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        saved = record["calibration"]
        parts = {
            "rule": ChainRule.from_json(saved["rule"]),
            "options": saved["options"] | {"bounds": check_bounds(saved["options"]["bounds"])},
            "checksums": Checksums(**saved["checksums"]),
            "rows": (PooledRows if saved["options"]["pooled"] else ScoredRows).from_record(record),
        }
        return cls(**saved | parts)

    def to_record(self) -> dict[str, Any]:
        saved = {
            "rule": self.rule.to_json(),
            "options": self.options,
            "grid_shape": self.grid_shape,
            "checksums": self.checksums.to_json(),
            "slack": self.slack,
            "rows_scored": self.rows_scored,
        }
        return {"calibration": saved, **self.rows.to_record()}

    @property
    def shared_thresholds(self) -> Thresholds:
        """The thresholds at the rule's alpha, if all rows share them."""
        self.check_conditions(None, None)
        assert self._shared is not None
        return self._shared

    def thresholds(self, alphas: list[float], groups: Groups, weights: Tensor | None) -> Thresholds:
        """The thresholds of new rows; it warns of those that are infinite."""
        self.check_conditions(groups, weights)
        if self._bounded and alphas == [self.rule.alpha]:
            return self.shared_thresholds
        return plain_if_shared(self.calibrator.thresholds(alphas, groups, weights))

    def check_conditions(self, groups: Groups, weights: Tensor | None) -> None:
        """New rows must come with groups and weights exactly if the calibration rows did."""
        for name, given, kept in (
            ("groups", groups, self.rows.groups),
            ("weights", weights, self.rows.weights),
        ):
            if given is None and kept is not None:
                raise (MissingGroupsError if name == "groups" else ValueError)(
                    f"the model was calibrated with {name}, so its threshold differs by row: "
                    f"pass {name}= to predict and p_value, or calibrate without them"
                )
            if given is not None and kept is None:
                raise ValueError(f"{name}= needs a model that was calibrated with {name}= too")

    def rule_for(self, grid_shape: Sequence[int]) -> ChainRule:
        """The rule, if grids have the shape a row that they had at calibration."""
        check_shape(self.grid_shape, grid_shape, self.rule, self.options["pooled"])
        return self.rule

    @property
    def score_shape(self) -> tuple[int, ...]:
        """The shape of a row's thresholds."""
        return () if self.rule.joint or self.options["pooled"] else tuple(self.grid_shape[:-1])

    def scored_rows(self, wanted_by: str) -> ScoredRows:
        if isinstance(self.rows, PooledRows):
            raise ValueError(
                f"{wanted_by} needs each calibration row's scores, which pooled=True does not keep"
            )
        return self.rows

    @cached_property
    def predictive(self) -> PredictiveSystem:
        rows = self.scored_rows("calibrated=True")
        return PredictiveSystem(rows, Ties(min(self.slack, MASS_SLACK)))


def check_shape(first: Sequence[int], now: Sequence[int], rule: ChainRule, pooled: bool) -> None:
    """Refuse a row's grids of another shape than the `first`, unless all outputs are alike."""
    axes = slice(-1 if pooled and rule.target.index is None else 0, None)
    if list(first[axes]) != list(now[axes]):
        then, got = (" x ".join(map(str, shape)) for shape in (first, now))
        advice = "; rows may differ in size with pooled=True, and one value of bounds and step"
        raise ValueError(
            f"the model was calibrated on {then} quantiles a row, got {got}"
            + advice * (first[-1] == now[-1])
        )


def options_in_force(model: "ConformalRegressor") -> dict[str, Any]:
    """The options that a calibration depends on."""
    options = {name: model.options[name] for name in model.set_options}
    return options | {"k": model.choices.settled("k", options)}


def valid_calibration(model: "ConformalRegressor", rows: int | None = 1) -> Calibration:
    """The model's calibration, if it still holds, for a call on this many rows (None: unknown)."""
    calibration = _with_same_options(model)
    if not torch.compiler.is_compiling():
        _check_weights(calibration, model, rows)
    return calibration


@contextmanager
def checked_calibration(model: "ConformalRegressor", rows: int | None = 1) -> Iterator[Calibration]:
    """`valid_calibration`, around work that waits for the device anyway.

    The sums of a GPU's weights travel meanwhile, and are compared at the end. While a CUDA graph
    is being captured, only torch's record of writes is looked at.
    """
    calibration, network = _with_same_options(model), model.forecaster
    if torch.compiler.is_compiling():
        yield calibration
    elif not calibration.checksums.on_device(network):
        _check_weights(calibration, model, rows)
        yield calibration
    elif network.device is not None and is_capturing(network.device):
        yield calibration
    else:
        sums, expected = calibration.checksums.probe(network, _is_thorough(rows))
        copy = Download([sums])
        yield calibration
        if copy.arrays()[0].tolist() != expected:
            _check_weights(calibration, model, None)


def _with_same_options(model: "ConformalRegressor") -> Calibration:
    if (calibration := model.calibration) is None:
        first = "fit, then " if model.net is None else ""
        raise RuntimeError(
            f"the model is not calibrated: call {first}calibrate(x, y), anew after every fit"
        )
    for name, now in options_in_force(model).items():
        if (then := calibration.options[name]) != now:
            raise RuntimeError(
                f"{name} changed from {brief(then)} to {brief(now)} after calibrate; "
                "call calibrate again"
            )
    return calibration


def _check_weights(calibration: Calibration, model: "ConformalRegressor", rows: int | None) -> None:
    if not calibration.checksums.match(model.forecaster, _is_thorough(rows)):
        raise RuntimeError(STALE)


def _is_thorough(rows: int | None) -> bool:
    return rows is None or rows >= _THOROUGH_ROWS
