"""Calibration that follows a drifting stream."""

import copy
import math
import os
from dataclasses import asdict
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchcdp._warnings import warn
from torchcdp.calibrators.online import AdaptiveCalibrator, AdaptiveSettings
from torchcdp.calibrators.rows import by_output
from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import check_flag, check_levels
from torchcdp.inputs.stream import check_order
from torchcdp.inputs.types import Inputs, Labels, Probabilities
from torchcdp.model import ConformalRegressor
from torchcdp.model.predictor import Predictor
from torchcdp.rules.base import plain_if_shared
from torchcdp.sets import IntervalSet
from torchcdp.storage import file
from torchcdp.storage.state import load_plain_state, plain_state
from torchcdp.tabular.trained import Predicts


class OnlineCalibrator:
    """Adaptive conformal inference on a calibrated model: predict, see the labels, update.

    Each update moves the level by `step * (alpha - miss rate)`. Over T updates the mean miss rate
    is then within (1 + step) / (step * T) of alpha, for any stream. Each output has a level of
    its own, unless the model is joint. The model itself is left as it is.

    Args:
        model: Calibrated with neither groups nor weights. Its calibration scores, taken to be
            oldest first, start a sliding window of the same length.
        step: How far the level moves at an update. Larger follows faster and jitters more.
        alpha: In place of the model's own. A sequence adds a last axis of nested sets.
        finite: Where the level asks for more than the window's largest score, sets are the whole
            line. With this they stay finite: the threshold goes past that score, twice as far
            for each further miss. The bound grows by D / T, if D such doublings were needed.

    Raises:
        RuntimeError: If the model is not calibrated.
        ValueError: For a bad option, or a model that has groups or weights.
    """

    def __init__(
        self,
        model: ConformalRegressor,
        step: float = 0.01,
        *,
        alpha: Probabilities | None = None,
        finite: bool = False,
    ) -> None:
        if not 0 < step < math.inf:
            raise ValueError(f"step must be a positive number, got {brief(step)}")
        self.model, self._start = model, _identity(model)
        if model.pooled:
            raise ValueError("online calibration has no guarantee for a model with pooled=True")
        alphas, self._many = check_levels(model.alpha if alpha is None else alpha, "alpha")
        scores = by_output(model.calibration_scores)
        settings = AdaptiveSettings(alphas, float(step), check_flag(finite, "finite"), len(scores))
        self._adaptive = AdaptiveCalibrator(settings, scores.T.tolist(), [alphas] * scores.shape[1])

    @property
    def level(self) -> float | Tensor:
        """The alpha at which the next sets are drawn; it may leave (0, 1) for a while.

        It is a tensor `(H,)`, `(alphas,)` or `(H, alphas)` where there are several.
        """
        levels = _float64([output.levels for output in self._adaptive.outputs]).squeeze(0)
        levels = levels if self._many else levels[..., 0]
        return levels if levels.ndim else levels.item()

    def predict(self, x: Inputs, *, batch_size: int | None = None) -> IntervalSet:
        """The sets at the current levels.

        Args:
            x, batch_size: New rows, as for the model's own `predict`.

        Returns:
            Float64 sets `(B,)` or `(B, H)`, with a last axis for a sequence of alphas.

        Raises:
            RuntimeError: If the model has changed.
            ValueError: For bad rows.
        """
        thresholds = self._adaptive.thresholds(self._adaptive.settings.alphas)
        return self._sets(Predictor(self.model, x, None, batch_size), thresholds)

    def update(self, x: Inputs, y: Labels = None, *, batch_size: int | None = None) -> Self:
        """Take one step on the miss rate of the rows last predicted, now that y is known.

        Args:
            x, y, batch_size: Those rows. A NaN among several labels leaves its output's level as
                it is; a joint model passes over that row.

        Returns:
            The calibrator.

        Raises:
            RuntimeError, ValueError: As `predict` does. The levels then stay as they were.
        """
        self._adaptive.update(self._scores(x, y, batch_size))
        return self

    def replay(self, x: Inputs, y: Labels = None, *, batch_size: int | None = None) -> IntervalSet:
        """Predict and update row by row through a recorded stream, in two passes over `x`.

        Args:
            x, y, batch_size: The rows, oldest first.

        Returns:
            Each row's sets, as `predict` would have given them before its update.

        Raises:
            RuntimeError, ValueError: As `update` does, and for a DataLoader that shuffles.
        """
        run = Predictor(self.model, x, y if isinstance(y, str) else None, batch_size)
        check_order(x, "a stream's order")
        scores, adaptive = self._scores(x, y, batch_size), copy.deepcopy(self._adaptive)
        run.stream.pair_with("its first pass", len(scores))
        sets, self._adaptive = self._sets(run, adaptive.replay(scores)), adaptive
        return sets

    def save(self, path: str | os.PathLike) -> None:
        """Write the model and the state of the stream to one file, atomically.

        Args:
            path: The file.

        Raises:
            RuntimeError: If the model has changed.
            OSError: If the file cannot be written.
        """
        self._check_model()
        levels = [output.levels for output in self._adaptive.outputs]
        state = {"rule": asdict(self._adaptive.settings), "levels": levels, "many": self._many}
        windows = [_float64(list(output.scores)) for output in self._adaptive.outputs]
        own = {
            "online.rule": file.pack(state),
            "online.window": pad_sequence(windows, batch_first=True, padding_value=math.nan),
        }
        file.write(path, "online", plain_state(self.model) | own)

    @classmethod
    def load(cls, path: str | os.PathLike, net: nn.Module | Predicts | None = None) -> Self:
        """Go on where `save` left off.

        Args:
            path: A file from `save`, of this release or an earlier one.
            net: As for `torchcdp.load`.

        Returns:
            The calibrator, with its model on the CPU.

        Raises:
            FileNotFoundError, ValueError: As `torchcdp.load` does.
        """
        entries = file.read(path, "online")
        state, windows = file.unpack(entries.pop("online.rule")), entries.pop("online.window")
        online = cls(load_plain_state(ConformalRegressor(net), entries))
        if windows.ndim == 1:  # Format version 1 had one output and the model's alpha.
            settings = AdaptiveSettings([online.model.alpha], state["step"], False, len(windows))
            windows, levels = windows[None], [[state["level"]]]
        else:
            settings, levels = AdaptiveSettings(**state["rule"]), state["levels"]
            online._many = state["many"]
        online._adaptive = AdaptiveCalibrator(settings, windows.tolist(), levels)
        return online

    def _sets(self, run: Predictor, thresholds: Tensor) -> IntervalSet:
        self._check_model()
        sets = run.sets(run.calibration(), plain_if_shared(thresholds))
        return sets if self._many else sets[..., 0]

    def _scores(self, x: Inputs, y: Labels, batch_size: int | None) -> Tensor:
        """Scores `(B, H)`, in which H is 1 for a joint model."""
        self._check_model()
        scores = self.model.score(x, y, batch_size=batch_size)
        if scores.isinf().any():
            warn(
                f"labels lie outside bounds={self.model.bounds}, so only the whole line covers "
                "them; if the stream may leave its old range, give the model bounds=None"
            )
        return by_output(scores)

    def _check_model(self) -> None:
        if _identity(self.model) != self._start:
            raise RuntimeError("the model was calibrated anew; start a new OnlineCalibrator")


def _identity(model: ConformalRegressor) -> tuple:
    """What tells one calibration from another."""
    threshold = model.threshold
    return model.alpha, threshold.tolist() if isinstance(threshold, Tensor) else threshold


def _float64(values: list) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
