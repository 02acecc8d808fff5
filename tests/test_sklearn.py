import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchcdp.sklearn import ConformalEstimator, negative_volume


@pytest.mark.filterwarnings("ignore:.*whole line")
@parametrize_with_checks([ConformalEstimator(epochs=10)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline_finds_two_modes():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = random.choice([-5, 5], 400) + random.normal(size=400) / 2
    pipeline = make_pipeline(StandardScaler(), ConformalEstimator(epochs=15))
    search = GridSearchCV(
        pipeline, {"conformalestimator__k": [1, 2]}, scoring=negative_volume, cv=2
    )
    assert search.fit(x, y).best_params_ == {"conformalestimator__k": 2}


def test_tables_with_text_and_clones():
    x = pd.DataFrame({"a": np.arange(90.0), "b": ["u", "v", None] * 30})
    estimator = ConformalEstimator(epochs=1).fit(x, x["a"])
    sets = estimator.predict_sets(x, [0.1, 0.3])
    assert sets.shape == (90, 2)
    assert clone(estimator).fit(x, x["a"]).predict_sets(x, [0.1, 0.3]).tolist() == sets.tolist()
