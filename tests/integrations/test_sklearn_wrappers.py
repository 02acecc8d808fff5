import math

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler

from torchcdp import IntervalSet
from torchcdp.sklearn import ConformalEstimator, negative_volume, predict_sets

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(90, 2))
Y = np.exp(X[:, 0] / 2 + RANDOM.normal(size=90) / 4)


class Recall(RegressorMixin, BaseEstimator):
    """Each training row's set is its own label, give or take `margin`."""

    def __init__(self, margin=0.0):
        self.margin = margin

    def fit(self, X, y):
        self.y_ = np.asarray(y, float)
        return self

    def predict(self, X):
        return self.y_

    def predict_sets(self, X, alpha=None):
        y = torch.tensor(self.y_)[..., None]
        return IntervalSet(y - self.margin, y + self.margin)


def test_any_nesting_answers_in_the_users_units():
    inner = TransformedTargetRegressor(
        make_pipeline("passthrough", ConformalEstimator(epochs=1)), transformer=StandardScaler()
    )
    falling = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), inner),
        func=lambda y: -np.log(y),
        inverse_func=lambda z: np.exp(-z),
    )
    y = np.column_stack([Y, 100 * Y[::-1]])
    folds = [(np.arange(80), np.arange(80, 90))]
    search = GridSearchCV(falling, {}, scoring=negative_volume, cv=folds)
    outer = make_pipeline(FrozenEstimator(make_pipeline(StandardScaler(), search).fit(X, y)))
    sets = predict_sets(outer, X, [0.1, 0.5])

    pipeline = search.best_estimator_.regressor_
    x = pipeline[0].transform(StandardScaler().fit_transform(X))
    own = pipeline[1].regressor_[-1].predict_sets(x, [0.1, 0.5])
    for factor in 0.5, 0.8, 1, 1.3:
        z = pipeline[1].transformer_.transform(-np.log(factor * y))
        assert sets.contains(factor * y[..., None]).equal(own.contains(z[..., None]))
    assert negative_volume(outer, X) == pytest.approx(-sets[..., 0].volume.mean().item())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "how", [{"transformer": StandardScaler()}, {"func": np.log1p, "inverse_func": np.expm1}]
)
def test_a_point_survives_the_round_trip(how, dtype):
    counts = np.arange(90).astype(dtype)
    sets = predict_sets(TransformedTargetRegressor(Recall(), **how).fit(X, counts), X)
    assert sets.contains(counts).all()
    assert (sets.count_points() == 1).all()


@pytest.mark.parametrize("margin", [1e3, math.inf])
@pytest.mark.parametrize("power", [-2, 2])
def test_ends_past_a_transforms_range_go_to_its_limits(power, margin):
    y = (5 + X[:, 0]) ** (1 / power)
    box_cox = TransformedTargetRegressor(Recall(margin), transformer=PowerTransformer("box-cox"))
    sets = predict_sets(box_cox.fit(X, y), X)
    assert sets.contains(y).all()
    assert ((sets.lower >= 0) & (sets.lower < 0.1)).all()
    assert (sets.upper.isinf() == (power < 0 or margin == math.inf)).all()


def test_estimators_without_sets_are_refused():
    with pytest.raises(NotFittedError):
        predict_sets(make_pipeline(StandardScaler(), ConformalEstimator()), X)
    with pytest.raises(TypeError, match="a Ridge has no sets"):
        predict_sets(make_pipeline(Ridge()).fit(X, Y), X)
    with pytest.raises(TypeError, match="refit=True"):
        predict_sets(GridSearchCV(Ridge(), {}, refit=False, cv=2).fit(X, Y), X)
