"""A scikit-learn estimator; needs the `sklearn` extra."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchcdp.sklearn needs `pip install 'scikit-learn>=1.6'`") from error

from torchcdp.inputs.checks import check_alpha
from torchcdp.model import ConformalRegressor
from torchcdp.sets import IntervalSet

__all__ = ["ConformalEstimator", "negative_volume"]


class ConformalEstimator(RegressorMixin, BaseEstimator):
    """The default network, trained and calibrated in one `fit`.

    `predict` gives the median, as scikit-learn expects one number a row; `predict_sets` gives
    the sets. The fitted `ConformalRegressor` is `model_`.

    Args:
        k, alpha, objective, backend: As for `ConformalRegressor`.
        calibration_size: The share of the rows, drawn at random, that calibrates.
        epochs: As for `ConformalRegressor.fit`; None is automatic.
        device: Where to train and predict.
        random_state: Seeds the split and the network.
    """

    def __init__(
        self,
        k: int | str = 4,
        alpha: float = 0.1,
        objective: str = "conditional",
        backend: str = "auto",
        calibration_size: float = 0.3,
        epochs: int | None = None,
        device: str = "cpu",
        random_state: Any = 0,
    ) -> None:
        self.k = k
        self.alpha = alpha
        self.objective = objective
        self.backend = backend
        self.calibration_size = calibration_size
        self.epochs = epochs
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        share = check_alpha(self.calibration_size, "calibration_size")
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None")
        x = self._features(X, reset=True)
        y = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype="float64", input_name="y"
        )
        check_consistent_length(x, y)
        held = max(1, round(share * len(y)))
        if len(y) - held < 2:
            raise ValueError(f"n_samples={len(y)} leaves under two rows to train on")
        random = check_random_state(self.random_state)
        seed, order = int(random.randint(2**31 - 1)), random.permutation(len(y))
        train, calibration, rows = order[held:], order[:held], getattr(x, "iloc", x)

        model = ConformalRegressor(None, self.k, self.alpha, self.objective, self.backend, seed)
        model.to(self.device).fit(rows[train], y[train], epochs=self.epochs, progress=False)
        self.model_ = model.calibrate(rows[calibration], y[calibration])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The network's median `(n,)`. Not calibrated."""
        check_is_fitted(self, "model_")
        return self.model_.median(self._features(X, reset=False)).numpy(force=True)

    def predict_sets(self, X: Any, alpha: float | Sequence[float] | None = None) -> IntervalSet:
        """The conformal sets, as from `ConformalRegressor.predict`."""
        check_is_fitted(self, "model_")
        return self.model_.predict(self._features(X, reset=False), alpha)

    def _features(self, X: Any, reset: bool) -> Any:
        # A table keeps its text and date columns for the model's own encoding.
        if hasattr(X, "iloc") and X.ndim == 2 and (reset or self.model_.columns is not None):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        x = validate_data(self, X, reset=reset, dtype="float64", ensure_all_finite="allow-nan")
        if not reset and self.model_.columns is not None:
            import pandas as pd

            return pd.DataFrame(x, columns=self.model_.columns)
        return x

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def negative_volume(estimator: Any, X: Any, y: Any = None) -> float:
    """Minus the mean volume of the sets: a `scoring=` for an estimator or a pipeline."""
    while hasattr(estimator, "steps"):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        estimator = estimator[-1]
    return -estimator.predict_sets(X).volume.mean().item()
