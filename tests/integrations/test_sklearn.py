import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchcdp import ConformalRegressor
from torchcdp.sklearn import ConformalEstimator, negative_volume


@pytest.mark.filterwarnings("ignore:.*whole line")
@parametrize_with_checks([ConformalEstimator(epochs=10)])
def test_estimator_checks(estimator, check):
    # Only one check looks at how well the estimator has learnt.
    check(estimator if "regressors_train" in repr(check) else clone(estimator).set_params(epochs=1))


def test_grid_search_over_a_pipeline_finds_two_modes():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = random.choice([-5, 5], 400) + random.normal(size=400) / 2
    pipeline = make_pipeline(StandardScaler(), ConformalEstimator(epochs=15))
    search = GridSearchCV(
        pipeline, {"conformalestimator__k": [1, 2]}, scoring=negative_volume, cv=2
    )
    assert search.fit(x, y).best_params_ == {"conformalestimator__k": 2}


@pytest.mark.filterwarnings("ignore::torchcdp.DataWarning")
def test_tables_with_text_and_clones():
    x = pd.DataFrame({"a": np.sin(np.arange(90)), "b": ["u", "v", None] * 30})
    estimator = ConformalEstimator(epochs=1).fit(x, x["a"])
    sets = estimator.predict_sets(x, [0.1, 0.3])
    assert sets.shape == (90, 2)
    assert clone(estimator).fit(x, x["a"]).predict_sets(x, [0.1, 0.3]).tolist() == sets.tolist()


def test_groups_keep_a_subject_on_one_side(monkeypatch):
    seen = {}
    monkeypatch.setattr(
        ConformalRegressor, "fit", lambda _, x, y, **given: seen.update(given, trained=y)
    )
    monkeypatch.setattr(ConformalRegressor, "calibrate", lambda _, x, y: seen.update(held=y))
    patient = np.arange(200) % 20
    ConformalEstimator().fit(np.zeros((200, 1)), patient, groups=pl.Series(patient))
    assert (len(seen["trained"]), len(seen["held"])) == (140, 60)
    assert not set(seen["trained"]) & set(seen["held"])
    assert seen["subjects"] == seen["trained"].tolist()


def test_every_container_gives_the_same_sets():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(60, 2)), random.normal(size=60)
    x[::7, 0] = np.nan
    columns = {"a": x[:, 0], "b": x[:, 1]}

    def sets(x, y=y):
        return ConformalEstimator(epochs=1).fit(x, y).predict_sets(x).tolist()

    masked = np.ma.masked_equal(np.nan_to_num(x, nan=-9999), -9999)
    assert sets(masked) == sets(sparse.coo_matrix(x)) == sets(x)
    assert (
        sets(pl.DataFrame(columns), pl.Series(y))
        == sets(pa.table(columns))
        == sets(pd.DataFrame(columns))
    )
    with pytest.raises(ValueError, match="NaN"):
        sets(x, masked[:, 0])


def test_folds_and_several_outputs_behind_a_one_hot_encoder():
    random = np.random.default_rng(0)
    x = random.integers(8, size=(90, 1))
    y = np.column_stack([random.poisson(x[:, 0]), random.uniform(-1, 1, 90)])
    estimator = ConformalEstimator(epochs=2, folds=2, joint=True, bounds=[(0, None), (-1, 1)])
    pipeline = make_pipeline(OneHotEncoder(), estimator).fit(x, y)
    sets = estimator.predict_sets(pipeline[0].transform(x))
    assert pipeline.predict(x).shape == sets.shape == (90, 2)
    assert (estimator.model_.folds, estimator.model_.step) == (2, [1, None])
    assert not (sets[:, 1].upper > 1).any()
    size = (sets[:, 0].count_points().mean() + sets[:, 1].volume.mean()) / 2
    assert negative_volume(pipeline, x) == pytest.approx(-size.item())


@pytest.mark.filterwarnings("ignore:.*whole line", "ignore::torchcdp.DataWarning")
@parametrize_with_checks([ConformalEstimator(estimator=Ridge(), epochs=1)])
def test_estimator_checks_around_a_regressor(estimator, check):
    # These fit dozens of times, on containers and types that only the regressor reads.
    if re.search("sparse_(array|matrix)|estimators_dtypes|regressors_train", repr(check)):
        pytest.skip("slow")
    check(estimator)


@pytest.mark.parametrize("folds", [None, 2])
def test_an_estimators_errors_are_learnt_out_of_fold(folds):
    # One neighbour makes no error on its own rows, or on their subjects' other rows.
    random = np.random.default_rng(0)
    x = random.uniform(size=(700, 1))
    y, subjects = 50 * x[:, 0] - 25 + random.normal(size=700), np.arange(400) // 2
    given = KNeighborsRegressor(1)
    fitted = ConformalEstimator(estimator=given, epochs=5, folds=folds)
    fitted.fit(x[subjects], y[subjects], groups=subjects)
    model = fitted.model_ if folds is None else fitted.model_._models[0]
    spread = model.quantiles(x[200:], [0.05, 0.95]).diff().mean()
    assert 0.75 < spread / (2 * 1.645) < 1.5
    assert not hasattr(given, "n_samples_fit_")
    assert (
        fitted.estimator_.n_samples_fit_ == 280
        if folds is None
        else not hasattr(fitted, "estimator_")
    )
    again = pickle.loads(pickle.dumps(fitted))
    assert again.predict_sets(x).tolist() == fitted.predict_sets(x).tolist()
