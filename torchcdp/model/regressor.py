"""The conformal regressor: a network, the chain and a calibration, joined in one module."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from torchcdp.diagnostics.shift import Seen
from torchcdp.dp import BackendName, Objective
from torchcdp.dp.faults import deferred_check
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.options import BACKENDS, OBJECTIVES
from torchcdp.inputs.checks import check_alpha, check_choice, check_count, check_flag, check_levels
from torchcdp.inputs.devices import move
from torchcdp.inputs.groups import is_overlapping
from torchcdp.inputs.nests import device_of
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import check_order, one_batch
from torchcdp.inputs.traced import require
from torchcdp.inputs.types import Inputs, Labels, Probabilities, Values
from torchcdp.model import saving
from torchcdp.model.calibrating import calibrate
from torchcdp.model.calibration import STALE, Calibration, checked_calibration, valid_calibration
from torchcdp.model.choices import Choices
from torchcdp.model.fitting import fit
from torchcdp.model.options import (
    NetworkOption,
    Option,
    check_k_or_auto,
    check_seed,
    check_together,
)
from torchcdp.model.predictor import Grids, Predictor
from torchcdp.nn.forecaster import Forecaster
from torchcdp.rules.targets import (
    BoundsOption,
    StepOption,
    Target,
    check_bounds,
    check_period_or_none,
    check_step,
    make_space,
)
from torchcdp.sets import IntervalSet
from torchcdp.storage import file
from torchcdp.storage.state import load_plain_state, plain_state, pop_record, write_record
from torchcdp.tabular.trained import Predicts, as_module, calibrating
from torchcdp.training import Settings


class ConformalRegressor(nn.Module):
    """Predicts unions of at most k intervals that hold y with probability 1 - alpha.

    Args:
        net: A module that maps a batch to quantiles `(B, n)`, or `(B, *shape, n)` for several
            outputs. None builds the default network at `fit`; `nn.Identity()` takes quantiles as x.
            Any other object with `predict` is a trained model, which gets x as it is given and is
            never changed: `fit` learns its errors, and without `fit` its sets have one margin.
        k: The most intervals in a set, up to 1,024, or `"auto"` to choose at `fit`.
        alpha: The share of rows that may miss their set.
        objective: `"conditional"` gives each row's set the same estimated mass. `"marginal"`
            gives the least mean volume, and hard rows less coverage.
        backend: What runs the DP.
        seed: Seeds `fit` and `calibrate`, which leave global random state alone.
        levels: The probability levels `(n,)` of the quantiles; evenly spaced if left out.
        bounds: `(low, high)`, which sets keep to; None; or `"auto"` to infer at `fit`.
        step: The spacing of the values that y can take, or None or `"auto"` likewise.
        period: Puts y on a circle of this length, such as 360 or 24. Sets are then unions of arcs.
        joint: Whether the guarantee is for all of a row's labels together, or for each.
        pooled: Whether all outputs share one threshold, so that rows may differ in size. The
            expected share of a new row's labels inside their sets is then at least 1 - alpha.
        check_shift: Whether to warn of new rows that are unlike those seen.

    In every method, `x` is B rows: a tensor, an array, a frame, a mapping of tensors, a batch that
    only the network understands, a Dataset or a DataLoader. `y` is their labels, `(B,)` or
    `(B, *shape)`, or the labels' name in x, or None if x gives `(x, y)` pairs. `batch_size` is the
    most rows that the network runs on at once. Results are on the device of x, and gain the labels'
    shape after B. Where that differs between batches, they are padded with NaN.

    >>> quantiles = torch.tensor([0.0, 1.0, 9.0, 11.0]).expand(4, 4)
    >>> model = ConformalRegressor(nn.Identity(), k=2, alpha=0.5)
    >>> model.calibrate(quantiles, [0.5, 10.0, 5.0, 9.5]).predict(quantiles)[0]
    IntervalSet([0, 1] U [9.5, 11])
    """

    k = Option[Any](check_k_or_auto)
    alpha = Option(check_alpha)
    objective = Option[Any](partial(check_choice, options=OBJECTIVES))
    bounds = Option(check_bounds)
    step = Option(check_step)
    period = NetworkOption(check_period_or_none)
    joint = Option(check_flag)
    pooled = Option(check_flag)
    backend = Option[Any](partial(check_choice, options=BACKENDS), shapes_sets=False)
    seed = Option(check_seed, shapes_sets=False)
    check_shift = Option(check_flag, shapes_sets=False)

    set_options: ClassVar[tuple[str, ...]]  # The names of the options that shape the sets.
    needs_calibration = True  # Unlike a cross-conformal model, which calibrates as it trains.

    def __init__(
        self,
        net: nn.Module | Predicts | None = None,
        k: int | Literal["auto"] = 4,
        alpha: float = 0.1,
        objective: Objective = "conditional",
        backend: BackendName = "auto",
        seed: int = 0,
        levels: Sequence[float] | Tensor | None = None,
        *,
        bounds: BoundsOption = "auto",
        step: StepOption = "auto",
        period: float | None = None,
        joint: bool = False,
        pooled: bool = False,
        check_shift: bool = True,
    ) -> None:
        super().__init__()
        self.options: dict[str, Any] = {}
        self.forecaster = Forecaster(as_module(net), GridLevels(levels).levels)
        self.k, self.alpha, self.objective = k, alpha, objective
        self.bounds, self.step, self.period = bounds, step, period
        self.joint, self.pooled = joint, pooled
        self.backend, self.seed, self.check_shift = backend, seed, check_shift
        check_together(self.options)
        self.metadata: dict[str, Any] = {}
        self.history: list[dict[str, float]] = []
        self.validation_volume: float | None = None
        self.schema, self.seen, self.choices = Schema(), Seen(), Choices()
        self.calibration: Calibration | None = None
        self.register_load_state_dict_post_hook(saving.finish_loading)

    @property
    def net(self) -> nn.Module | None:
        """The network; None until `fit` has built the default one."""
        return self.forecaster.net

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model has seen a frame."""
        return None if self.column_types is None else list(self.column_types)

    @property
    def column_types(self) -> dict[str, str] | None:
        """How each of those features is read, such as `"number"`, `"date"` or `"text"`."""
        return self.schema.column_kinds

    @property
    def levels(self) -> Tensor:
        """The probability levels `(n,)` of the network's quantiles."""
        return self.forecaster.grid_levels.clone()

    @property
    def target(self) -> Target:
        return valid_calibration(self).rule.target

    @property
    def threshold(self) -> float | Tensor:
        """The largest score inside the sets; a tensor if each output has its own guarantee."""
        calibration = valid_calibration(self)
        shared, shape = calibration.shared_thresholds, calibration.score_shape
        return shared.reshape(shape).clone() if isinstance(shared, Tensor) else shared[0]

    @property
    def calibration_scores(self) -> Tensor:
        """The scores `(n, *shape)` of the calibration rows, in their order."""
        return valid_calibration(self).scored_rows("calibration_scores").scores.clone()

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
        check_together(self.options)
        fitted, schema, seen = fit(
            self.forecaster, x, y, self.seed, Settings.from_keywords(settings)
        )
        self.forecaster, self.history = fitted.forecaster, fitted.history
        self.schema, self.seen, self.calibration = schema, seen, None
        self.choices, self.validation_volume = Choices(), None
        self.choices, self.validation_volume = Choices.make(self.options, fitted)
        return self

    def calibrate(
        self,
        x: Inputs,
        y: Labels = None,
        *,
        groups: Values | None = None,
        weights: Values | None = None,
        batch_size: int | None = None,
        append: bool = False,
        window: int | None = None,
    ) -> Self:
        """Set the threshold. Under `torch.distributed`, every process passes its own shard.

        Args:
            x, y, batch_size: Rows that played no part in training.
            groups: For coverage within each group: a label a row `(B,)`, or for groups that
                overlap a boolean frame or matrix `(B, groups)`.
            weights: A likelihood ratio a row `(B,)`, for coverage under a shift in x.
            append: Whether these rows join those of earlier calls, or replace them.
            window: The most rows to keep, of which the last count as the latest.
        Returns:
            The model.
        Raises:
            RuntimeError: With `append`, if the model has changed since the earlier rows.
            ValueError: For bad rows, which leave the last calibration as it was.
        """
        run = Predictor(self, x, y, batch_size, labelled=True, groups=groups, weights=weights)
        stream, appends = run.stream, check_flag(append, "append") and self.calibration is not None
        if window is not None:
            window = check_count(window, "window", "rows")
            check_order(x, "window")
        overlap = stream.groups is not None and is_overlapping(stream.groups)
        if self.pooled and (weights is not None or overlap or window is not None):
            raise ValueError(
                "pooled=True has no guarantee with weights= or with groups that overlap, and does "
                "not keep the rows that window= would need"
            )
        earlier = run.calibration() if appends else None
        schema = self.schema.completed(stream.frame, stream.label_key, run.forecaster.frame_use)
        seen = Seen.from_json(self.seen.to_json(), schema.encoding)
        stream.schema = schema
        run.watch = partial(seen.learning, "calibrate", True, stream.device, appends)
        with calibrating(self.net, appends):
            self.calibration, self.schema, self.seen = calibrate(run, earlier, window), schema, seen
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
            return self.target.as_sets(*self.forward(x))
        alphas, many = check_levels(self.alpha if alpha is None else alpha, "alpha")
        run = Predictor(self, x, None, batch_size, groups=groups, weights=weights)
        with checked_calibration(self, run.stream.rows) as calibration:
            thresholds = calibration.thresholds(alphas, run.stream.groups, run.stream.weights)
            sets = run.sets(calibration, thresholds)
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
        run = Predictor(self, x, None, batch_size)
        calibration = run.calibration()
        return run.sets(calibration, run.given_thresholds(calibration, threshold))[..., 0]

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
        features, _ = one_batch(x, None, self.forecaster, self.schema)
        with checked_calibration(self) as calibration:
            forecast = self.forecaster.forecast(features)
            rule, grid = calibration.rule_for(forecast.shape[1:]), forecast.grid()
            if torch.compiler.is_compiling() and calibration.checksums.full != []:
                grid = require(calibration.checksums.match_in_graph(self.forecaster), STALE, grid)
            with deferred_check(grid):
                sets = rule.sets(grid, calibration.shared_thresholds, self.options["backend"])
        shape, device = (*forecast.shape[:-1], rule.k), device_of(x)
        return move(sets.lower.view(shape), device), move(sets.upper.view(shape), device)

    def score(self, x: Inputs, y: Labels = None, *, batch_size: int | None = None) -> Tensor:
        """How unusual each label is. A set holds y exactly when this is at most `threshold`.

        Args:
            x, y, batch_size: Labelled rows.
        Returns:
            Float64 scores `(B,)`; with `joint`, a row's largest. NaN where a label is missing.
        Raises:
            ValueError: For bad rows.
        """
        return Predictor(self, x, y, batch_size, labelled=True).scores()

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
        run = Predictor(self, x, y, batch_size, labelled=True, groups=groups, weights=weights)
        return run.p_values(run.calibration(), seed)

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
        features, labels = one_batch(x, y, self.forecaster, self.schema, labelled=True)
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
        run = Predictor(self, x, None, batch_size, groups=groups, weights=weights)
        calibration = run.calibration_if(calibrated)
        if levels is None and not calibrated:
            return run.grids()[0]
        wanted, many = check_levels(self.levels if levels is None else levels, "levels")
        result = run.quantiles(wanted, calibration)
        return result if many else result[..., 0]

    def precompute(self, x: Inputs, *, batch_size: int | None = None) -> Grids:
        """Run the network on x, by `batch_size`. Other methods take the result in place of x."""
        return Grids(self.quantiles(x, batch_size=batch_size))

    def median(self, x: Inputs, *, batch_size: int | None = None) -> Tensor:
        """`quantiles(x, 0.5, batch_size=...)`: not calibrated, and not always inside the set."""
        return make_space(period=self.period).nearest(self.quantiles(x, 0.5, batch_size=batch_size))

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
        run = Predictor(self, x, y, batch_size, labelled=True, groups=groups, weights=weights)
        return run.cdf(run.calibration_if(calibrated), seed)

    def sample(
        self,
        x: Inputs,
        n: int = 1,
        *,
        calibrated: bool = False,
        seed: int | None = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """Random labels from each row's predicted distribution, within the bounds and the step.

        Args:
            x, batch_size: New rows.
            n: The draws for each row.
            calibrated: Whether to draw where the calibration labels lay in their own grids. This
                corrects the network's spread, and keeps the dependence among a row's outputs.
                Otherwise each output is drawn on its own, between the ends of its grid.
            seed: Without one, draws come from torch's global generator.
        Returns:
            Float64 draws `(B, n)`.
        Raises:
            RuntimeError, ValueError: As `predict` does.
        """
        run, n = Predictor(self, x, None, batch_size), check_count(n, "n", "draws")
        calibration = run.calibration() if check_flag(calibrated, "calibrated") else None
        return run.sample(n, calibration, None if seed is None else check_seed(seed, "seed"))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one safetensors file, atomically; `torchcdp.load` opens it.

        Args:
            path: The file; missing folders are made.
        Raises:
            OSError: If it cannot be written, which leaves an earlier file whole.
        """
        file.write(path, "model", plain_state(self))

    def extra_repr(self) -> str:
        shown = [f"{name}={getattr(self, name)!r}" for name in (*self.set_options, "backend")]
        return f"{', '.join(shown)}, calibrated={self.calibration is not None}"

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        write_record(destination, prefix, saving.to_record(self))

    def _load_from_state_dict(
        self, entries: dict, prefix: str, metadata: dict, strict: bool, missing: list, *rest: Any
    ) -> None:
        if (record := pop_record(entries, prefix)) is None:
            missing.append(f"{prefix}settings")
        else:
            saving.load_record(self, record)
        super()._load_from_state_dict(entries, prefix, metadata, strict, missing, *rest)


def load(path: str | os.PathLike, net: nn.Module | Predicts | None = None) -> ConformalRegressor:
    """`torchcdp.load`, for the `path` of a `ConformalRegressor` and its `net` if it needs one."""
    return load_plain_state(ConformalRegressor(net), file.read(path, "model"))
