import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torchcdp.diagnostics.audit import audit
from torchcdp.inputs.encoding import Encoding

ROWS = 400
rng = np.random.default_rng(0)
X = rng.random(ROWS)
Y = 10 * X + rng.normal(size=ROWS)
PATIENT = np.arange(ROWS) // 8
EFFECT = 20 * rng.normal(size=ROWS)[PATIENT]
EVERY_NINTH = np.arange(ROWS) % 9 == 0


@pytest.fixture(params=[Encoding.infer, Encoding.standardized])
def overrides(request):
    def overrides(column, y=Y, **options):
        frame = pd.DataFrame({"x": X, "a": column})
        encoding = request.param(frame)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            audit(torch.tensor(encoding(frame)).float(), torch.tensor(y), encoding, **options)
        return [warning.message.override for warning in caught]

    return overrides


@pytest.mark.parametrize(
    ("column", "y", "expected"),
    [
        (1000 + np.arange(ROWS), Y, {"drop": ["a"]}),
        (rng.permutation(2 * ROWS)[:ROWS], Y, {"drop": ["a"]}),
        (Y.round(2), Y, {"drop": ["a"]}),
        (-np.exp(Y / 3), Y, {"drop": ["a"]}),
        (np.where(EVERY_NINTH, -200, Y * X), Y, {"missing": {"a": [-200]}}),
        (np.where(EVERY_NINTH, 999, 300 * X), Y, {"missing": {"a": [999]}}),
        (np.where(EVERY_NINTH, -1, rng.integers(18, 80, ROWS)), Y, {"missing": {"a": [-1]}}),
        (X**2, np.where(EVERY_NINTH, -200, Y), {"missing": {None: [-200]}}),
        (PATIENT, Y + EFFECT, {"by": "a"}),
        ([f"p{i}" for i in PATIENT], Y + EFFECT, {"by": "a"}),
    ],
)
def test_what_spoils_the_sets_is_named(overrides, column, y, expected):
    assert overrides(column, y) == [expected]


@pytest.mark.parametrize(
    "column",
    [
        np.sort(X),
        rng.permutation(10**5)[:ROWS],
        Y + 0.2 * rng.normal(size=ROWS),
        np.where(EVERY_NINTH, 0, rng.integers(1950, 2020, ROWS)),
        np.minimum(rng.lognormal(size=ROWS), 5),
        rng.integers(-1, 6, ROWS),
        (50 * X).round(),
        PATIENT,
        np.full(ROWS, np.nan),
    ],
)
def test_ordinary_columns_pass(overrides, column):
    assert overrides(column) == []


def test_subjects_that_are_kept_together_pass(overrides):
    assert overrides(PATIENT, Y + EFFECT, subjects_given=True) == []


def test_a_plain_matrix_names_columns_by_position():
    with pytest.warns(UserWarning, match="column 1 gives the target away"):
        audit(torch.tensor(np.stack([X, Y], 1)), torch.tensor(np.stack([X + Y, Y], 1)), None)


def visits(features, effect=2.0):
    """Eight rows for each patient: `features` (patients, d), and one that varies."""
    rng = np.random.default_rng(1)
    x = np.c_[features[PATIENT], X]
    y = x[:, 0] / x[:, 0].std() + X + effect * rng.normal(size=ROWS)[PATIENT]
    order = rng.permutation(ROWS)
    return torch.tensor(x[order]), torch.tensor((y + 0.3 * rng.normal(size=ROWS))[order])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", [rng.normal(size=(50, 4)), rng.integers(0, 9, (50, 4))])
def test_subjects_are_found_by_the_columns_that_they_keep(features):
    with pytest.warns(UserWarning, match="columns 0, 1, 2, 3 repeat .* about 8 rows"):
        audit(*visits(features), None)
    audit(*visits(features), None, subjects_given=True)
    audit(*visits(features, effect=0), None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "encode", [lambda x: x, lambda x: np.eye(4)[x].reshape(len(x), -1), lambda x: np.c_[x, x // 2]]
)
def test_crossed_categories_are_not_subjects(encode):
    rng = np.random.default_rng(2)
    x = rng.integers(0, 4, (1500, 4))
    y = rng.normal(size=(4, 4, 4, 4))[*x.T] + 0.1 * rng.normal(size=1500)
    audit(torch.tensor(encode(x)).float(), torch.tensor(y), None)
