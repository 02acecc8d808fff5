"""Every form of input gives the sets that the plain tensor gives."""

import datetime
import math
from collections import UserDict, namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import torchcdp
from torchcdp import ConformalRegressor

X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0)).round(decimals=2)
Y = X.sum(1).double()
Pair = namedtuple("Pair", "first rest")


class Tokens(UserDict):
    """Like a tokenizer's output: a mapping with attributes of its own."""

    def __init__(self, data, language):
        super().__init__(data)
        self.language = language


class Reading(nn.Module):
    """Gives quantiles from the tensor that `read` finds in x, and remembers each x."""

    def __init__(self, read=lambda x: x):
        super().__init__()
        self.read, self.calls = read, []
        self.offsets = nn.Parameter(torch.linspace(-1, 1, 5))

    def forward(self, x):
        self.calls.append(x)
        table = self.read(x)
        return table[:, :1] + 2 * table[:, 1:2] + table[:, 2:].abs() * self.offsets


def model_of(read=lambda x: x):
    return ConformalRegressor(Reading(read), check_shift=False)


@pytest.fixture(scope="module")
def plain():
    return model_of().calibrate(X, Y)


NESTS = {
    "mapping": (
        lambda x: {"a": x[:, :1], "more": {"b": x[:, 1:]}},
        lambda x: torch.cat([x["a"], x["more"]["b"]], 1),
    ),
    "tuple in a mapping": (
        lambda x: {"parts": (x[:, :1], x[:, 1:]), "mask": None, "scale": 1},
        lambda x: torch.cat(x["parts"], 1) * x["scale"],
    ),
    "named tuple": (
        lambda x: {"pair": Pair(x[:, :1], x[:, 1:])},
        lambda x: torch.cat([x["pair"].first, x["pair"].rest], 1),
    ),
    "own mapping": (
        lambda x: Tokens({"ids": x}, language="cy"),
        lambda x: x["ids"] if x.language == "cy" else None,
    ),
    "arrays, lists and text": (
        lambda x: {"a": x[:, :1].double().numpy(), "b": x[:, 1:].tolist(), "name": ["n"] * len(x)},
        lambda x: torch.cat([x["a"], x["b"]], 1)[: len(x["name"])],
    ),
}


@pytest.mark.parametrize("form", NESTS)
def test_nests_reach_the_network_unchanged(plain, form):
    build, read = NESTS[form]
    model, expected = model_of(read), plain.predict(X).tolist()
    assert model.calibrate(build(X), Y, batch_size=7).threshold == plain.threshold
    assert model.predict(build(X), batch_size=9).tolist() == expected
    assert torchcdp.IntervalSet(*model(build(X))).tolist() == expected
    assert model.loss(build(X), Y) == plain.loss(X, Y)
    batches = [(build(x), y) for x, y in zip(X.split(16), Y.split(16), strict=True)]
    loader = DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)
    assert torch.equal(model.score(loader), plain.score(X, Y))


def test_a_loader_may_give_tuples_as_x(plain):
    model = model_of(lambda x: torch.cat(list(x), 1))
    loader = DataLoader([((x[:1], x[1:]), y) for x, y in zip(X, Y, strict=True)], 16)
    assert model.calibrate(loader).predict(loader).tolist() == plain.predict(X).tolist()
    assert model.loss(*next(iter(loader))) == plain.loss(X[:16], Y[:16])


def test_the_network_never_sees_the_labels_of_a_mapping(plain, tmp_path):
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    loader, model = DataLoader(rows, 16), model_of(lambda x: x["x"])
    with pytest.raises(ValueError, match=r"which of \['x', 'labels'\] holds the labels"):
        model.calibrate(loader)
    with pytest.raises(ValueError, match=r"y='label' must be a key .* has \['x', 'labels'\]"):
        model.calibrate(loader, "label")
    model.calibrate(loader, y="labels").save(tmp_path / "model")
    model = torchcdp.load(tmp_path / "model", Reading(lambda x: x["x"]))
    assert model.predict(loader).tolist() == plain.predict(X).tolist()
    assert model.loss(next(iter(loader)), "labels") == plain.loss(X[:16], Y[:16])
    assert {key for x in model.net.calls for key in x} == {"x"}


def test_datasets_and_sequences_of_rows(plain):
    expected, random_state = plain.predict(X).tolist(), torch.get_rng_state()
    assert model_of().calibrate(TensorDataset(X, Y)).predict(TensorDataset(X)).tolist() == expected
    assert torch.equal(torch.get_rng_state(), random_state)
    for rows in list(X), tuple(X), X.tolist():
        assert plain.predict(rows).tolist() == expected
        assert plain.loss(rows, Y) == plain.loss(X, Y)
    with pytest.raises(ValueError, match="pass several inputs as a mapping"):
        plain.predict((X, X[:, :1]))
    with pytest.raises(ValueError, match=r"parts of x must have the same length, got \[9, 40\]"):
        plain.predict({"a": X, "b": X[:9]})


FRAMES = [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch, pd.DataFrame]


@pytest.mark.parametrize("frame", FRAMES)
def test_frames_match_by_name(plain, frame):
    a, b, c = X.T.numpy()
    model = model_of().calibrate(frame({"a": a, "y": Y.numpy(), "b": b, "c": c}), "y")
    assert model.columns == ["a", "b", "c"]
    assert model.predict(frame({"c": c, "b": b, "a": a})).tolist() == plain.predict(X).tolist()


def test_other_frames_hold_text_and_dates():
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(3 * i % 40) for i in range(40)]
    columns = {
        "n": [None, *X[1:, 0].tolist()],
        "town": ["Ayr", "Ely", None, "Ayr"] * 10,
        "day": days,
    }
    model = ConformalRegressor().fit(pl.DataFrame(columns), pl.Series(Y.numpy()), epochs=1)
    assert model.column_types == {"n": "number", "town": "text", "day": "date"}
    expected = model.quantiles(pd.DataFrame(columns))
    for frame in FRAMES:
        assert torch.equal(model.quantiles(frame(columns)), expected)


GAPS = {
    "masked": lambda: np.ma.masked_equal([1, -9999, 3], -9999),
    "masked floats": lambda: np.ma.masked_equal([1.0, -9999, 3], -9999),
    "nullable": lambda: pd.Series([1, None, 3], dtype="Int64"),
    "nullable flags": lambda: pd.Series([True, None, False], dtype="boolean"),
    "pandas on Arrow": lambda: pd.Series([1, None, 3], dtype="int64[pyarrow]"),
    "objects": lambda: np.array([1, pd.NA, 3]),
    "Arrow": lambda: pa.array([1, None, 3]),
    "Arrow in chunks": lambda: pa.chunked_array([[1], [None, 3]]),
    "polars": lambda: pl.Series([1, None, 3]),
    "list": lambda: [1, None, 3],
}


@pytest.mark.parametrize("kind", GAPS)
def test_every_missing_value_is_missing(kind):
    gap, seen = GAPS[kind], []
    model = model_of(lambda x: seen.append(x) or X[:3])
    with pytest.raises(ValueError, match="y must be finite, but row 1 holds NaN"):
        model.calibrate(X[:3], gap())
    with pytest.raises(ValueError, match="weights must be finite, but row 1 holds NaN"):
        model.calibrate(X[:3], Y[:3], weights=gap())
    with pytest.raises(ValueError, match="none missing, but row 1"):
        model.calibrate(X[:3], Y[:3], groups=gap())
    model.quantiles(gap())
    assert seen[-1].isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.csc_array])
def test_sparse_matrices_are_made_dense_a_batch_at_a_time(plain, form):
    assert plain.predict(form(X.numpy()), batch_size=7).tolist() == plain.predict(X).tolist()


def test_groups_may_be_bins_and_dates(tmp_path):
    days = pd.Series(pd.to_datetime(["2024-01-01", "2024-03-05"] * 20))
    bins = pd.qcut(pd.Series([0, 1] * 20) + np.linspace(0, 0.1, 40), 2)
    codes = [0, 1] * 20
    expected = model_of().calibrate(X, Y, groups=codes).predict(X, groups=codes).tolist()
    spellings = (
        days.dt.date,
        days.to_numpy("datetime64[D]"),
        pl.Series(days),
        days.dt.tz_localize("UTC"),
    )
    for groups, later in (bins, [bins]), (days, spellings), (days.dt.to_period("M"),) * 2:
        model_of().calibrate(X, Y, groups=groups).save(tmp_path / "model")
        model = torchcdp.load(tmp_path / "model", Reading())
        for new in [later] if later is groups else later:
            assert model.predict(X, groups=new).tolist() == expected
    with pytest.warns(UserWarning, match=r"group 2025-02-03 \(not seen"):
        model.predict(X[:1], groups=[datetime.date(2025, 2, 3)])


def test_batch_size_bounds_every_call(plain):
    model = model_of()
    model.calibrate(DataLoader(TensorDataset(X, Y), 25), batch_size=10)
    assert [len(x) for x in model.net.calls] == [10, 10, 5, 10, 5]
    model.net.calls.clear()
    for call in model.predict, model.quantiles, model.median:
        call(X, batch_size=16)
    for call in model.score, model.cdf, model.p_value:
        call(X, Y, batch_size=16)
    assert [len(x) for x in model.net.calls] == [16, 16, 8] * 6
    with pytest.raises(ValueError, match="batch_size must be a whole number"):
        model.predict(X, batch_size=0)


def test_the_default_batch_shrinks_until_it_fits(plain):
    def read(x):
        if len(x) > 6:
            raise torch.OutOfMemoryError
        return x

    model = model_of(read).calibrate(X, Y)
    assert model.predict(X).tolist() == plain.predict(X).tolist()
    with pytest.raises(torch.OutOfMemoryError):
        model.predict(X, batch_size=7)
    assert model.forecaster.batch_size(torch.device("cuda")) <= 512


def test_errors_count_rows_across_batches(plain):
    y, x = Y.clone(), X.clone()
    y[37] = x[21, 0] = math.nan
    with pytest.raises(ValueError, match="y must be finite, but row 37 "):
        plain.score(DataLoader(TensorDataset(X, y), 16))
    with pytest.raises(ValueError, match="quantiles must be finite, but row 21 "):
        plain.predict(DataLoader(x, 16), batch_size=3)


def test_calibrating_on_rows_drawn_with_replacement_warns():
    loader = DataLoader(TensorDataset(X, Y), 16, sampler=WeightedRandomSampler([1] * 40, 40))
    with pytest.warns(UserWarning, match="with replacement"):
        model_of().calibrate(loader)


def test_an_unknown_setting_lists_the_known_ones():
    with pytest.raises(TypeError, match=r"no setting 'epoch'.*epochs, batch_size"):
        model_of().fit(X, Y, epoch=3)
