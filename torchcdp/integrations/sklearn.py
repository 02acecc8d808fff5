"""The conformal regressor as a scikit-learn estimator."""

from typing import Any, Literal, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import (
        _safe_indexing,  # Public and documented, despite its name.
        check_consistent_length,
        check_random_state,
        column_or_1d,
        get_tags,
        indexable,
    )
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchcdp.sklearn needs `pip install 'scikit-learn>=1.6'`") from error

from torchcdp.cross import CrossConformalRegressor
from torchcdp.dp import BackendName, Objective
from torchcdp.inputs.arrays import as_array
from torchcdp.inputs.checks import check_alpha, check_lengths
from torchcdp.inputs.frames import as_pandas, is_frame
from torchcdp.inputs.groups import Group, as_groups
from torchcdp.inputs.splits import deal_rows
from torchcdp.inputs.types import Probabilities, Values
from torchcdp.integrations.cross_fitting import CrossFitted
from torchcdp.integrations.sklearn_wrappers import look_inside, predict_sets
from torchcdp.model import ConformalRegressor
from torchcdp.rules.targets import BoundsOption, StepOption
from torchcdp.sets import IntervalSet

_OPTIONS = "k", "alpha", "objective", "backend", "bounds", "step", "period", "joint", "check_shift"


class ConformalEstimator(RegressorMixin, BaseEstimator):
    """The default network or a regressor of your own, trained and calibrated in one `fit`.

    `predict` gives the median, as scikit-learn expects one number a label; `predict_sets` gives
    the sets. The fitted model is `model_`. `X` is an array, a sparse matrix, or a pandas, polars
    or Arrow table, and may have missing cells.

    Args:
        k, alpha, objective, backend, bounds, step, period, joint, check_shift: As for
            `ConformalRegressor`.
        calibration_size: The share of the rows, drawn at random, that calibrates.
        epochs: As for `ConformalRegressor.fit`; None is automatic.
        device: Where to train and predict.
        random_state: Seeds the split and the network.
        folds: Makes the model a `CrossConformalRegressor`, in place of the one split.
        estimator: An unfitted regressor or pipeline, which gets `X` as it is. A clone is trained
            on the rows that do not calibrate, and the network learns its errors from
            cross-validated predictions for them. Without `folds`, that clone is `estimator_`.

    >>> from sklearn.linear_model import Ridge
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> fitted = ConformalEstimator(estimator=Ridge(), epochs=1).fit(X, X[:, 0] * X[:, 1])
    >>> fitted.predict_sets(X[:5], alpha=[0.1, 0.2]).shape
    torch.Size([5, 2])
    """

    def __init__(
        self,
        k: int | Literal["auto"] = 4,
        alpha: float = 0.1,
        objective: Objective = "conditional",
        backend: BackendName = "auto",
        calibration_size: float = 0.3,
        epochs: int | None = None,
        device: str = "cpu",
        random_state: Any = 0,
        *,
        folds: int | None = None,
        bounds: BoundsOption = "auto",
        step: StepOption = "auto",
        joint: bool = False,
        check_shift: bool = True,
        estimator: Any = None,
        period: float | None = None,
    ) -> None:
        self.k = k
        self.alpha = alpha
        self.objective = objective
        self.backend = backend
        self.calibration_size = calibration_size
        self.epochs = epochs
        self.device = device
        self.random_state = random_state
        self.folds = folds
        self.bounds = bounds
        self.step = step
        self.joint = joint
        self.check_shift = check_shift
        self.estimator = estimator
        self.period = period

    @property
    def estimator_(self) -> Any:
        """The clone of `estimator` that the sets are built around."""
        return self.model_.net.model  # type: ignore[union-attr]

    def fit(self, X: Values, y: Values, groups: Values | None = None) -> Self:
        """Train and calibrate.

        Args:
            X: Features `(n, d)`.
            y: Labels `(n,)`, or `(n, H)` with NaN where one was not observed.
            groups: A label a row `(n,)` that names its subject, such as a patient. A subject's
                rows stay on one side of every split, so the guarantee is for new subjects.

        Returns:
            The estimator.

        Raises:
            ValueError: For bad options or rows, or too few rows.
        """
        share = check_alpha(self.calibration_size, "calibration_size")
        x, labels = self._features(X, reset=True), _labels(y)
        check_consistent_length(x, labels)
        subjects = None if groups is None else as_groups(groups)
        if subjects is not None:
            check_lengths(len(labels), len(subjects), "groups")

        random = check_random_state(self.random_state)
        options = {name: getattr(self, name) for name in _OPTIONS}
        options["seed"] = int(random.randint(2**31 - 1))
        options["net"] = None if self.estimator is None else CrossFitted(self.estimator)
        settings: dict[str, Any] = {"epochs": self.epochs, "progress": False}
        self.model_: ConformalRegressor | CrossConformalRegressor
        if self.folds is not None:
            cross = CrossConformalRegressor(self.folds, **options).to(self.device)
            _check_training_rows(len(labels), held=-(-len(labels) // cross.folds))
            self.model_ = cross.fit(x, labels, subjects=subjects, **settings)
            return self

        train, calibration = _split(len(labels), subjects, share, random)
        model = ConformalRegressor(**options).to(self.device)
        settings["subjects"] = None if subjects is None else [subjects[row] for row in train]
        model.fit(_safe_indexing(x, train), labels[train], **settings)
        self.model_ = model.calibrate(_safe_indexing(x, calibration), labels[calibration])
        return self

    def predict(self, X: Values) -> np.ndarray:
        """The network's median. It is not calibrated.

        Args:
            X: Features `(n, d)`.

        Returns:
            Medians `(n,)` or `(n, H)`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the features differ from those of `fit`.
        """
        check_is_fitted(self, "model_")
        return self.model_.median(self._features(X, reset=False)).numpy(force=True)

    def predict_sets(self, X: Values, alpha: Probabilities | None = None) -> IntervalSet:
        """The conformal sets.

        Args:
            X: Features `(n, d)`.
            alpha: In place of the estimator's own. A sequence adds a last axis.

        Returns:
            Float64 sets `(n,)` or `(n, H)`.

        Raises:
            NotFittedError, ValueError: As `predict` does.
        """
        check_is_fitted(self, "model_")
        return self.model_.predict(self._features(X, reset=False), alpha)

    def _features(self, X: Values, reset: bool) -> Any:
        if self.estimator is not None:
            if not reset and hasattr(self, "n_features_in_") and getattr(X, "ndim", 2) == 1:
                check_array(X, dtype=None)  # For its advice to reshape.
            return validate_data(self, *indexable(X), reset=reset, skip_check_array=True)
        x = as_pandas(X)
        # A table keeps its text and date columns for the model's own encoding.
        if is_frame(x) and (reset or self.model_.columns is not None):
            return validate_data(self, x, reset=reset, skip_check_array=True)
        x = as_array(x) if np.ma.isMaskedArray(x) else x
        checks = {"accept_sparse": "csr", "dtype": "float64", "ensure_all_finite": "allow-nan"}
        x = validate_data(self, x, reset=reset, **checks)
        if not reset and self.model_.columns is not None:
            import pandas as pd

            return pd.DataFrame(as_array(x), columns=self.model_.columns)
        return x

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.target_tags.multi_output = True
        if self.estimator is not None:
            own = get_tags(self.estimator)
            tags.input_tags, tags.non_deterministic = own.input_tags, own.non_deterministic
            tags.target_tags.multi_output = own.target_tags.multi_output
        return tags


def negative_volume(estimator: Any, X: Values, y: Values | None = None) -> float:
    """Minus the mean size of the sets, as a `scoring=`.

    With a step, size is a count of points, unless the target is transformed.

    Args:
        estimator: A fitted `ConformalEstimator`, alone or wrapped as for `predict_sets`.
        X: Features `(n, d)`.
        y: Not used.

    Returns:
        A score, for which larger is better.

    Raises:
        NotFittedError, ValueError: As `ConformalEstimator.predict` does.
    """
    estimator, X = look_inside(estimator, X)
    sets = predict_sets(estimator, X)
    if not hasattr(estimator, "model_"):
        return -sets.volume.mean().item()
    return -estimator.model_.target.mean_size(sets[:, None] if len(sets.shape) == 1 else sets)


def _labels(y: Values | None) -> np.ndarray:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    labels = as_array(as_pandas(y))
    several = labels.ndim == 2 and labels.shape[1] > 1
    return check_array(
        labels if several else column_or_1d(labels, warn=True),
        ensure_2d=False,
        dtype="float64",
        ensure_all_finite="allow-nan" if several else True,
        input_name="y",
    )


def _split(
    rows: int, subjects: list[Group] | None, share: float, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that train, and the `share` of them that calibrates."""
    held = max(1, round(share * rows))
    _check_training_rows(rows, held)
    if subjects is None:
        order = random.permutation(rows)
        return order[held:], order[:held]
    if (distinct := len(set(subjects))) < 3:
        raise ValueError(
            f"training, validating and calibrating need 3 or more groups, got {distinct}"
        )
    part = deal_rows(subjects, [1 - share, share], int(random.randint(2**31 - 1))).numpy()
    return np.flatnonzero(part == 0), np.flatnonzero(part == 1)


def _check_training_rows(rows: int, held: int) -> None:
    if rows - held < 2:
        raise ValueError(f"n_samples={rows} leaves under two rows to train on")
