"""The conformal regressor: a network, the chain and a calibration, joined in one module."""

import os
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import check_levels
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream, home, one_batch
from torchcdp.inputs.types import Inputs, Labels, Probabilities, Values
from torchcdp.model.predictor import Pass, traceable_ends
from torchcdp.model.state import ModelState
from torchcdp.sets import IntervalSet
from torchcdp.storage import file
from torchcdp.storage.state import load_plain_state, plain_state
from torchcdp.training import Settings, fitting


class ConformalRegressor(ModelState):
    """Predicts unions of at most k intervals that hold y with probability 1 - alpha.

    Args:
        net: A module that maps a batch to quantiles `(B, n)`, or `(B, H, n)` for H outputs. None
            builds the default network at `fit`; `nn.Identity()` takes quantiles as x.
        k: The most intervals in a set, or `"auto"` to choose at `fit`.
        alpha: The share of rows that may miss their set.
        objective: `"conditional"` gives each row's set the same estimated mass. `"marginal"`
            gives the least mean volume, and hard rows less coverage.
        backend: What runs the DP.
        seed: Seeds `fit` and `calibrate`, which leave global random state alone.
        levels: The probability levels `(n,)` of the quantiles; evenly spaced if left out.
        bounds: `(low, high)`, which sets keep to; None; or `"auto"` to infer at `fit`.
        step: The spacing of the values that y can take, or None or `"auto"` likewise.
        joint: Whether the guarantee is for all H labels of a row together, or for each.
        check_shift: Whether to warn of new rows that are unlike those seen.

    In every method, `x` is B rows: a tensor, an array, a frame, a mapping of tensors, a Dataset
    or a DataLoader. `y` is their labels, `(B,)` or `(B, H)`, or the labels' key in x, or None if
    x gives `(x, y)` pairs. `batch_size` is the most rows that the network runs on at once.
    Results are on the device of x, and gain an axis of H after B if there are several outputs.

    >>> quantiles = torch.tensor([0.0, 1.0, 9.0, 11.0]).expand(4, 4)
    >>> model = ConformalRegressor(nn.Identity(), k=2, alpha=0.5)
    >>> model.calibrate(quantiles, [0.5, 10.0, 5.0, 9.5]).predict(quantiles)[0]
    IntervalSet([0, 1] U [9.5, 11])
    """

    def fit(self, x: Inputs, y: Labels = None, **settings: Any) -> Self:
        """Train the network, choose whatever is `"auto"`, and drop any calibration.

        Args:
            x, y: The training rows.
            settings: The fields of `torchcdp.training.Settings`, such as `epochs`.
        Returns:
            The model.
        Raises:
            ValueError: For bad rows or settings, which leave the model as it was.
            FloatingPointError: If training diverges.
        """
        self._check_settings()
        options, stream = Settings.from_keywords(settings), Stream(x, y, labelled=True)
        schema = Schema.learn(stream.frame, stream.label_key, self.forecaster.frame_use)
        stream = stream.feeding(self.forecaster, schema)
        Pass(self.forecaster, stream, self.backend).note_training_rows()
        fitted = fitting.fit(self.forecaster, stream, self.seed, options)
        self._start_over(fitted.forecaster, schema, fitted.history)
        self._choose(fitted.grid, fitted.y, fitted.summaries)
        return self

    def calibrate(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        groups: Values | None = None,
        weights: Values | None = None,
        batch_size: int | None = None,
    ) -> Self:
        """Set the threshold. Under `torch.distributed`, every process passes its own shard.

        Args:
            x, y, batch_size: Rows that played no part in training.
            groups: A label a row `(B,)`, for coverage within each group.
            weights: A likelihood ratio a row `(B,)`, for coverage under a shift in x.
        Returns:
            The model.
        Raises:
            ValueError: For bad rows, which leave the last calibration as it was.
        """
        self._check_settings()
        stream = Stream(x, y, labelled=True, groups=groups, weights=weights)
        schema = self._schema.completed(stream.frame, stream.label_key, self.forecaster.frame_use)
        run = Pass(
            self.forecaster, stream.feeding(self.forecaster, schema, batch_size), self.backend
        )
        self._calibration = run.calibration(self._new_rule, self._options_in_force(), self.seed)
        self._schema = schema
        return self

    def predict(
        self,
        x: Inputs,
        alpha: Probabilities | None = None,
        *,
        groups: Values | None = None,
        weights: Values | None = None,
        batch_size: int | None = None,
    ) -> IntervalSet:
        """The prediction sets.

        Args:
            x, batch_size: New rows.
            alpha: In place of the model's own. A sequence adds a last axis of nested sets.
            groups, weights: Those of these rows `(B,)`, if `calibrate` had them.
        Returns:
            Float64 sets `(B,)`.
        Raises:
            RuntimeError: If the model is not calibrated, or has changed since.
            ValueError: For bad rows.
        """
        if torch.compiler.is_compiling() and alpha is None and groups is None and weights is None:
            return IntervalSet(*self.forward(x))
        alphas, many = check_levels(self.alpha if alpha is None else alpha, "alpha")
        run = self._pass(Stream(x, groups=groups, weights=weights), batch_size)
        calibration = self._calibrated(run.stream.rows)
        sets = run.sets(calibration, calibration.thresholds_for(alphas, run.stream))
        return sets if many else sets[..., 0]

    def predict_at(
        self, x: Inputs, threshold: float | Values, *, batch_size: int | None = None
    ) -> IntervalSet:
        """The sets of all y whose score is at most a threshold of your own.

        Args:
            x, batch_size: New rows.
            threshold: One number, or numbers that broadcast to the shape of the scores.
        Returns:
            Float64 sets `(B,)`.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        run = self._pass(Stream(x), batch_size)
        calibration = self._calibrated(run.stream.rows)
        return run.sets(calibration, calibration.read_thresholds(threshold, run.stream))[..., 0]

    def forward(self, x: Inputs, y: Labels = None) -> Any:
        """One batch, whole: the call to compile, to export, or to wrap in DDP.

        Args:
            x: Tensors.
            y: Labels, for training only.
        Returns:
            The ends `(lower, upper)` of the sets, each `(B, k)`; with labels, `loss(x, y)`.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        if y is not None:
            return self.loss(x, y)
        features, _ = one_batch(x, None, self.forecaster, self._schema)
        return traceable_ends(self.forecaster, features, self._calibrated(), self.backend, home(x))

    def score(self, x: Inputs, y: Labels = None, *, batch_size: int | None = None) -> Tensor:
        """How unusual each label is. A set holds y exactly when this is at most `threshold`.

        Args:
            x, y, batch_size: Labelled rows.
        Returns:
            Float64 scores `(B,)`; with `joint`, a row's largest. NaN where a label is missing.
        Raises:
            ValueError: For bad rows.
        """
        return self._pass(Stream(x, y, labelled=True), batch_size).scores(self._rule_in_force)

    def p_value(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        groups: Values | None = None,
        weights: Values | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """Conformal p-values: y is in the set at alpha exactly when its p-value is larger.

        Args:
            x, y, groups, weights, batch_size: Labelled rows, as for `calibrate`.
            seed: Breaks ties at random instead, which makes the p-values uniform.
        Returns:
            Float64 p-values, in the shape of the scores.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        run = self._pass(Stream(x, y, labelled=True, groups=groups, weights=weights), batch_size)
        calibration = self._calibrated(run.stream.rows)
        return calibration.p_values(run.scores(calibration.rule_for), run.stream, seed)

    def loss(self, x: Inputs, y: Labels, weights: Values | None = None) -> Tensor:
        """The training loss of one batch, for a loop of your own.

        Args:
            x, y: The batch, as a loader gives it.
            weights: How much each row `(B,)` counts.
        Returns:
            The mean loss, a scalar.
        Raises:
            ValueError: For bad rows.
        """
        features, labels = one_batch(x, y, self.forecaster, self._schema, labelled=True)
        assert labels is not None
        return self.forecaster.loss(features, labels, weights)

    def quantiles(
        self,
        x: Inputs,
        levels: Probabilities | None = None,
        *,
        calibrated: bool = False,
        groups: Values | None = None,
        weights: Values | None = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """The network's quantiles, by default its whole grid.

        Args:
            x, batch_size: New rows.
            levels: One probability or m of them.
            calibrated: Makes each quantile a bound with a guarantee: y lies below one of level
                p < 0.5 with probability at most p, and above any other with at most 1 - p.
            groups, weights: As for `predict`, if `calibrated`.
        Returns:
            Quantiles `(B, m)`, or `(B,)` for one probability.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        run = self._pass(Stream(x, groups=groups, weights=weights), batch_size)
        calibration = self._calibrated_if(calibrated, run.stream)
        if levels is None and not calibrated:
            return run.grids()
        wanted, many = check_levels(self.levels if levels is None else levels, "levels")
        result = run.quantiles(wanted, calibration)
        return result if many else result[..., 0]

    def median(self, x: Inputs, *, batch_size: int | None = None) -> Tensor:
        """`quantiles(x, 0.5, batch_size=...)`: not calibrated, and not always inside the set."""
        return self.quantiles(x, 0.5, batch_size=batch_size)

    def cdf(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        calibrated: bool = False,
        groups: Values | None = None,
        weights: Values | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """The probability of a label at most y.

        Args:
            x, y, batch_size: Labelled rows.
            calibrated: At a row's true label, the result is then p or less with probability at
                most p. Otherwise it is the network's own estimate.
            groups, weights, seed: As for `p_value`, if `calibrated`.
        Returns:
            Float64 probabilities `(B,)`.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        run = self._pass(Stream(x, y, labelled=True, groups=groups, weights=weights), batch_size)
        return run.cdf(self._calibrated_if(calibrated, run.stream), seed)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one safetensors file, atomically; `torchcdp.load` opens it.

        Args:
            path: The file; missing folders are made.
        Raises:
            OSError: If it cannot be written, which leaves an earlier file whole.
        """
        file.write(path, "model", plain_state(self))

    def _pass(self, stream: Stream, batch_size: int | None) -> Pass:
        stream = stream.feeding(self.forecaster, self._schema, batch_size)
        return Pass(self.forecaster, stream, self.backend, self.check_shift)


def load(path: str | os.PathLike, net: nn.Module | None = None) -> ConformalRegressor:
    """`torchcdp.load`, for the `path` of a `ConformalRegressor` and its `net` if it needs one."""
    return restore(file.read(path, "model"), net)


def restore(entries: dict[str, Tensor], net: nn.Module | None) -> ConformalRegressor:
    """Build a model from a file's tensors."""
    model = ConformalRegressor(net)
    try:
        load_plain_state(model, entries)
    except RuntimeError as error:
        raise ValueError(f"net does not match the saved network. {error}") from None
    return model.eval()
