"""Calibration that follows a drifting stream."""

import copy
import math
import os
from typing import Any, Self

import torch
from torch import nn

from torchcdp.conformal.adaptive import AdaptiveThreshold
from torchcdp.inputs.stream import Stream
from torchcdp.model import ConformalRegressor, restore
from torchcdp.sets import IntervalSet
from torchcdp.storage import file

__all__ = ["OnlineCalibrator"]


class OnlineCalibrator:
    """Adaptive conformal inference on a calibrated model: predict, see the labels, update.

    Over T updates the mean miss rate is within (1 + step) / (step * T) of the model's alpha,
    for any stream. The model itself is left as it is.

    Args:
        model: Calibrated with neither groups nor weights. Its calibration scores, taken to be
            oldest first, start a sliding window of the same length.
        step: How far the level moves at an update. Larger follows faster and jitters more.
    """

    def __init__(self, model: ConformalRegressor, step: float = 0.01) -> None:
        if not 0 < step < math.inf:
            raise ValueError(f"step must be a positive number, got {step!r}")
        self.model = model
        self._start = model.threshold
        scores = model.calibration_scores.tolist()
        self._rule = AdaptiveThreshold(scores, model.alpha, float(step), model.alpha)

    @property
    def level(self) -> float:
        """The alpha at which the next sets are drawn; it may leave (0, 1) for a while."""
        return self._rule.level

    def predict(self, x: Any) -> IntervalSet:
        """The sets `(B,)` at the current level."""
        self._check_model()
        return self.model.predict_at(x, self._rule.threshold)

    def update(self, x: Any, y: Any = None) -> Self:
        """Take one step on the miss rate of the rows last predicted, now that y is known."""
        self._check_model()
        self._rule.update(self.model.score(x, y).tolist())
        return self

    def replay(self, x: Any, y: Any = None) -> IntervalSet:
        """Predict and update row by row through a recorded stream, in two passes over `x`."""
        self._check_model()
        Stream(x).check_order("a stream's order")
        rule, thresholds = copy.deepcopy(self._rule), []
        for score in self.model.score(x, y).tolist():
            thresholds.append(rule.threshold)
            rule.update([score])
        sets = self.model.predict_at(x, thresholds)
        self._rule = rule
        return sets

    def save(self, path: str | os.PathLike) -> None:
        """Write the model and the state of the stream to one file, atomically."""
        self._check_model()
        own = {
            "online.rule": file.pack({"step": self._rule.step, "level": self.level}),
            "online.window": torch.tensor(list(self._rule.window), dtype=torch.float64),
        }
        file.write(path, "online", {**self.model.state_dict(), **own})

    @classmethod
    def load(cls, path: str | os.PathLike, net: nn.Module | None = None) -> Self:
        """Go on where `save` left off; `net` is as for `torchcdp.load`."""
        entries = file.read(path, "online")
        rule, window = file.unpack(entries.pop("online.rule")), entries.pop("online.window")
        online = cls(restore(entries, net), rule["step"])
        online._rule = AdaptiveThreshold(window.tolist(), online.model.alpha, **rule)
        return online

    def _check_model(self) -> None:
        if (self.model.threshold, self.model.alpha) != (self._start, self._rule.alpha):
            raise RuntimeError("the model was calibrated anew; start a new OnlineCalibrator")
