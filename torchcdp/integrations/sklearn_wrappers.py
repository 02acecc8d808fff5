"""Sets from an estimator inside scikit-learn's pipelines, searches and target transforms."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchcdp.inputs.types import Probabilities, Values
from torchcdp.sets import IntervalSet

_FAR = 1e300  # stands in for an infinite end
_HUGE = 1e30  # A limit past this is infinite.
_BISECTIONS = 64  # enough for float64


def predict_sets(estimator: Any, X: Values, alpha: Probabilities | None = None) -> IntervalSet:
    """The conformal sets of an estimator that may be wrapped, in the units of the outermost y.

    Args:
        estimator: A fitted `ConformalEstimator`, alone or inside any nesting of `Pipeline`,
            `TransformedTargetRegressor`, `FrozenEstimator` and searches such as `GridSearchCV`.
            A target's transform must be monotone, and treat each output on its own.
        X: Features `(n, d)`, as the estimator's `predict` takes them.
        alpha: In place of the estimator's own. A sequence adds a last axis.

    Returns:
        Float64 sets `(n,)` or `(n, H)`.

    Raises:
        NotFittedError: Before `fit`.
        TypeError: If the innermost estimator has no sets, or a search did not refit.
        ValueError: For bad rows, or a transform that is seen not to be monotone.

    >>> from torchcdp.sklearn import ConformalEstimator
    >>> x = np.linspace(0, 1, 60)[:, None] % 0.3
    >>> in_logs = TransformedTargetRegressor(
    ...     ConformalEstimator(epochs=1), func=np.log, inverse_func=np.exp
    ... ).fit(x, np.random.default_rng(0).lognormal(size=60))
    >>> bool((predict_sets(in_logs, x).lower[:, 0] > 0).all())
    True
    """
    estimator, X = look_inside(estimator, X)
    if not isinstance(estimator, TransformedTargetRegressor):
        return estimator.predict_sets(X, alpha)
    sets = _widened(predict_sets(estimator.regressor_, X, alpha))
    outputs = sets.shape[1] if len(sets.shape) - np.ndim(alpha) > 1 else 1  # type: ignore[arg-type]
    return _widened(sets.map(partial(_in_own_units, estimator, X, outputs)))


def look_inside(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The first estimator that has sets or transforms the target, and X as it arrives there."""
    if isinstance(estimator, FrozenEstimator):
        return look_inside(estimator.estimator, X)
    if hasattr(estimator, "predict_sets"):
        return estimator, X
    check_is_fitted(estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        return estimator, X
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            X = step.transform(X) if hasattr(step, "transform") else X
        return look_inside(estimator[-1], X)
    if hasattr(estimator, "best_estimator_"):
        return look_inside(estimator.best_estimator_, X)
    if hasattr(estimator, "cv_results_"):
        raise TypeError("the search kept no estimator to predict with; give it refit=True")
    raise TypeError(
        f"a {type(estimator).__name__} has no sets; wrap it as ConformalEstimator(estimator=...), "
        "or once it is trained as torchcdp.ConformalRegressor(estimator)"
    )


def _widened(sets: IntervalSet) -> IntervalSet:
    """Wider by a transform's rounding, or the set {log 3} would come back without 3."""

    def slack(ends: Tensor) -> Tensor:
        from_float32 = ends == ends.float()
        return ends.abs().nan_to_num(posinf=0) * torch.where(from_float32, 4e-7, 1e-12)

    lower, upper = sets.lower - slack(sets.lower), sets.upper + slack(sets.upper)
    return IntervalSet.union(lower, upper, sets.period)


def _in_own_units(
    wrapper: TransformedTargetRegressor, X: Any, outputs: int, ends: Tensor
) -> Tensor:
    """Undo the transform for one end of each set, `(n, [H], [alphas])`."""
    by_output = ends.reshape(len(ends), outputs, -1).mT
    z = by_output.reshape(-1, outputs).numpy(force=True)

    def inverse(z: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(wrapper.transformer_.inverse_transform(z.copy()), np.float64)

    y = inverse(z) if np.isfinite(z).all() else np.full_like(z, np.nan)
    if not np.isfinite(y).all():
        usual = np.median(np.reshape(wrapper.regressor_.predict(X), (-1, outputs)), 0)
        y = np.where(np.isnan(z), z, _limits(inverse, usual, np.where(np.isnan(z), usual, z)))
    return torch.from_numpy(y).view(by_output.shape).mT.reshape(ends.shape).to(ends.device)


def _limits(
    inverse: Callable[[np.ndarray], np.ndarray], start: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """`inverse(z)`, or its limit on the way from `start` where z is infinite or out of its range.

    Transformers refuse infinity, and a power transform's inverse is NaN past a point.
    """
    infinite, z = np.isinf(z), z.clip(-_FAR, _FAR)
    direct = inverse(z)
    good, bad = np.arcsinh(np.broadcast_to(start, z.shape)), np.arcsinh(z)
    for step in range(_BISECTIONS):
        middle = (good + bad) / 2
        fits = np.isfinite(inverse(np.sinh(middle)))
        good, bad = np.where(fits, middle, good), np.where(fits, bad, middle)
        if step == _BISECTIONS // 2:
            earlier = inverse(np.sinh(good))
    beyond = ~np.isfinite(direct)
    y = np.where(beyond, inverse(np.sinh(good)), direct)
    diverges = ((infinite | beyond) & (abs(y) > _HUGE)) | (beyond & (abs(y) > 2 * abs(earlier)))
    return np.where(diverges, np.copysign(np.inf, y), y)
