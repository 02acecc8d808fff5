"""Other ways to a conformal interval, for real_data.py. None is tuned for a table.

Each takes a matrix of all rows, the labels, a split and a seed, and returns the test rows' ends.
"""

import numpy as np
import pandas as pd
import torch
from real_tables import Split

from torchcdp import IntervalSet
from torchcdp.calibrators.ranks import conformal_threshold
from torchcdp.inputs.encoding import Encoding

ALPHA = 0.1
Ends = tuple[np.ndarray, np.ndarray]


def as_matrix(x: pd.DataFrame, train: np.ndarray) -> np.ndarray:
    """The same date parts as torchcdp has, one-hot categories, and flagged missing cells."""
    encoding = Encoding.infer(x.iloc[train], free_text=False)
    columns = []
    for column, categories in zip(encoding(x).T, encoding.categories, strict=True):
        missing = np.isnan(column)
        if categories:
            columns += [column == code for code in range(categories)]
        else:
            columns.append(np.where(missing, np.nanmedian(column[train]), column))
        if missing[train].any():
            columns.append(missing)
    return np.column_stack(columns).astype(float)


def intervals(ends: Ends) -> IntervalSet:
    """One interval a row, empty where the ends cross."""
    return IntervalSet.union(*(torch.from_numpy(end)[:, None] for end in ends))


def _conformalize(
    low: np.ndarray, high: np.ndarray, y: np.ndarray, rows: Split, unit: np.ndarray | float = 1.0
) -> Ends:
    """Move both ends out by the multiple of `unit` that covers the calibration rows."""
    scores = (np.maximum(low - y, y - high) / unit)[rows.calibration]
    margin = float(conformal_threshold(torch.from_numpy(scores), ALPHA)) * unit
    return (low - margin)[rows.test], (high + margin)[rows.test]


def ridge(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-6, 4, 21)))
    mean = model.fit(x[rows.train], y[rows.train]).predict(x)
    return _conformalize(mean, mean, y, rows)


def _catboost(x: np.ndarray, y: np.ndarray, rows: Split, seed: int, loss: str) -> np.ndarray:
    from catboost import CatBoostRegressor

    held, train = np.split(rows.train, [len(rows.train) // 7])
    model = CatBoostRegressor(
        loss_function=loss,
        early_stopping_rounds=50,
        random_seed=seed,
        thread_count=torch.get_num_threads(),
        allow_writing_files=False,
        verbose=False,
    )
    return model.fit(x[train], y[train], eval_set=(x[held], y[held])).predict(x)


def catboost(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    mean = _catboost(x, y, rows, seed, "RMSE")
    return _conformalize(mean, mean, y, rows)


def catboost_variance(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    mean, variance = _catboost(x, y, rows, seed, "RMSEWithUncertainty").T
    return _conformalize(mean, mean, y, rows, np.sqrt(variance))


def lightgbm_cqr(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    from lightgbm import LGBMRegressor

    def quantile(level: float) -> np.ndarray:
        model = LGBMRegressor(
            objective="quantile",
            alpha=level,
            n_estimators=300,
            learning_rate=0.05,
            random_state=seed,
            n_jobs=torch.get_num_threads(),
            verbose=-1,
        )
        return model.fit(x[rows.train], y[rows.train]).predict(x)

    return _conformalize(quantile(ALPHA / 2), quantile(1 - ALPHA / 2), y, rows)


def forest(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    from quantile_forest import RandomForestQuantileRegressor

    model = RandomForestQuantileRegressor(
        min_samples_leaf=5,
        max_samples_leaf=None,
        max_features=0.5,
        random_state=seed,
        n_jobs=torch.get_num_threads(),
    ).fit(x[rows.train], y[rows.train])
    low, high = model.predict(x, quantiles=[ALPHA / 2, 1 - ALPHA / 2]).T
    return _conformalize(low, high, y, rows)


def realmlp(x: np.ndarray, y: np.ndarray, rows: Split, seed: int) -> Ends:
    from pytabkit import RealMLP_TD_Regressor

    model = RealMLP_TD_Regressor(device="cpu", random_state=seed, n_threads=torch.get_num_threads())
    mean = model.fit(x[rows.train], y[rows.train]).predict(x).astype(float).ravel()
    return _conformalize(mean, mean, y, rows)


ORDINARY = {
    peer.__name__: peer for peer in (ridge, catboost, catboost_variance, lightgbm_cqr, forest)
}
PEERS = ORDINARY | {"realmlp": realmlp}
