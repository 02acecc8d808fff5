"""Sets around an object with `predict`, and around a torch model whose errors are learnt."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcdp
from torchcdp import ConformalRegressor, CrossConformalRegressor, OnlineCalibrator
from torchcdp.nn import FromPoint

pytestmark = pytest.mark.filterwarnings("ignore::torchcdp.DataWarning")
QUICK = {"epochs": 1, "members": 2, "width": 8}


class Line:
    """Can be neither trained, copied nor pickled."""

    def __init__(self, slope=20.0):
        self.slope = slope

    def predict(self, x):
        return np.asarray(x)[:, :1] * self.slope

    def __reduce_ex__(self, protocol):
        raise AssertionError("the object was pickled or copied")


def rows(count, seed=0):
    random = np.random.default_rng(seed)
    x = random.uniform(size=(count, 2))
    return x, 20 * x[:, 0] + 2 + 0.3 * random.normal(size=count)


def test_without_fit_the_margin_is_the_conformal_quantile_of_the_errors():
    x, y = rows(99)
    sets = ConformalRegressor(Line()).calibrate(x, y).predict(x)
    margin = np.sort(abs(y - 20 * x[:, 0]))[89]
    assert np.allclose(sets.numpy()[:, 0], 20 * x[:, :1] + [-margin, margin])


def test_fit_learns_a_bias_and_follows_the_object_past_the_training_rows():
    model = ConformalRegressor(Line(), bounds=None, check_shift=False).fit(*rows(300), epochs=10)
    x, y = rows(2000, 2)
    sets = model.calibrate(*rows(1000, 1)).predict(x)
    assert sets.volume.mean() == pytest.approx(2 * 1.645 * 0.3, rel=0.12)
    assert sets.contains(y).double().mean() == pytest.approx(0.9, abs=0.035)
    assert model.predict(np.array([[50.0, 0.5]])).contains(1002.0)


def test_fit_learns_a_spread_that_only_x_shows():
    x, y = rows(3000)
    y += np.random.default_rng(1).normal(size=3000) * 3 * (x[:, 1] > 0.5)
    model = ConformalRegressor(Line()).fit(x[:600], y[:600], epochs=15)
    sets, noisy = model.calibrate(x[600:1500], y[600:1500]).predict(x[1500:]), x[1500:, 1] > 0.5
    assert sets.volume[noisy].mean() > 3 * sets.volume[~noisy].mean()
    assert sets.contains(y[1500:])[noisy].double().mean() > 0.83


def containers():
    x, _ = rows(60)
    towns = ["Ayr", "Ely", "Rye"] * 20
    notes = [f"{town} flat with view secret{i:03}x" for i, town in enumerate(towns)]
    columns = {"size": x[:, 0], "town": towns, "note": notes}
    frame = pd.DataFrame(columns).astype({"town": "category"})
    frame["day"] = pd.date_range("2020-01-01", periods=60)
    mixed = make_column_transformer(
        (StandardScaler(), ["size"]), (OneHotEncoder(), ["town"]), (TfidfVectorizer(), "note")
    )
    records = [{"size": size, "town": town} for size, town in zip(x[:, 0], towns, strict=True)]
    return {
        "pandas": (frame, mixed),
        "polars": (pl.DataFrame(columns), make_column_transformer((OneHotEncoder(), ["town"]))),
        "arrow": (pa.table({"a": x[:, 0], "b": x[:, 1]}), StandardScaler()),
        "strings": (notes, TfidfVectorizer()),
        "series": (pd.Series(notes), TfidfVectorizer()),
        "records": (records, DictVectorizer()),
        "sparse": (sparse.csr_matrix(x), "passthrough"),
        "tensor": (torch.tensor(x), StandardScaler()),
    }


@pytest.mark.parametrize("name", containers())
def test_x_arrives_as_given_and_the_file_knows_its_object(name, tmp_path):
    (x, first), y, path = containers()[name], rows(60)[1], tmp_path / "model"
    trained = make_pipeline(first, Ridge()).fit(x, y)

    class Strict:
        def predict(self, given):
            assert type(given) is type(x)
            return trained.predict(given)

    model = ConformalRegressor(Strict()).fit(x, y, **QUICK)
    model.calibrate(x, y + 1, batch_size=40).save(path)
    assert torchcdp.load(path, Strict()).predict(x).tolist() == model.predict(x).tolist()
    with pytest.raises(ValueError, match="net is not the Strict"):
        torchcdp.load(path, copy.deepcopy(trained).fit(x, y[::-1]))


def test_the_file_holds_no_private_cell(tmp_path):
    (x, first), y = containers()["pandas"], rows(60)[1]
    model = ConformalRegressor(make_pipeline(first, Ridge()).fit(x, y)).calibrate(x, y)
    kept = model.net._probe._rows
    assert not kept["note"].str.contains("secret").any()
    assert kept["size"].isin(x["size"]).mean() < 0.2
    assert kept.dtypes.to_dict() == x.dtypes.to_dict()
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"trained Pipeline.*pass that object as net"):
        torchcdp.load(tmp_path / "model")


def test_an_object_that_refuses_made_up_rows_is_known_by_real_ones():
    x, y = rows(30)

    table = dict(zip(x[:, 0], y + 1, strict=True))

    class Lookup:
        def predict(self, x):
            return [table[key] for key in x[:, 0]]

    with pytest.warns(UserWarning, match="keep up to 16 real ones"):
        model = ConformalRegressor(Lookup()).calibrate(x, y)
    table.update(dict.fromkeys(table, 0.0))
    with pytest.raises(RuntimeError, match="changed after calibrate"):
        model.predict(x)


def test_a_refit_is_refused_until_the_next_calibration(tmp_path):
    (x, y), line = rows(50), Line()
    model = ConformalRegressor(line).calibrate(x, y)
    line.slope = 20.01
    with pytest.raises(ValueError, match="row 3"):
        model.calibrate(np.where(np.arange(50)[:, None] == 3, np.nan, x), y, batch_size=2)
    for call in lambda: model.predict(x), lambda: model.calibrate(x, y, append=True):
        with pytest.raises(RuntimeError, match="changed after calibrate"):
            call()
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="net is not"):
        torchcdp.load(tmp_path / "model", line)
    assert model.calibrate(x, y).predict(x[:0]).shape == (0,)


def test_a_file_from_before_calibrate_knows_its_object_too(tmp_path):
    ConformalRegressor(Line()).fit(*rows(40), **QUICK).save(tmp_path / "model")
    with pytest.raises(ValueError, match="net is not the Line"):
        torchcdp.load(tmp_path / "model", Line(3.0))


def test_an_object_that_predicts_at_random_is_not_taken_for_another():
    random, (x, y) = np.random.default_rng(0), rows(50)

    class Noisy:
        def predict(self, x):
            return x[:, 0] + random.normal(size=len(x))

    model = ConformalRegressor(Noisy()).calibrate(x, y)
    assert all(model.predict(x).shape == (50,) for _ in range(20))


def test_bounds_a_step_outputs_groups_online_and_folds_combine(tmp_path):
    x, y = rows(400)
    y, line = np.column_stack([y.round(), -y]), Line(np.array([20.0, -20.0]))
    model = ConformalRegressor(line, bounds=[(0, 22), None]).fit(x[:100], y[:100], **QUICK)
    sets = model.calibrate(x[100:], y[100:], groups=x[100:, 1] > 0.5).predict(
        x[100:], groups=x[100:, 1] > 0.5
    )
    assert model.step == [1, None]
    assert sets[:, 0].upper.nan_to_num().max() == 22
    assert (sets.contains(y[100:])[x[100:, 1] > 0.5].double().mean(0) >= 0.9).all()

    online = OnlineCalibrator(model.calibrate(x[100:], y[100:])).update(x[:9], y[:9] * (1, 2))
    online.save(tmp_path / "online")
    again = OnlineCalibrator.load(tmp_path / "online", line)
    assert again.predict(x).tolist() == online.predict(x).tolist()

    cross = CrossConformalRegressor(2, line).fit(x, y, **QUICK)
    cross.save(tmp_path / "cross")
    assert torchcdp.load(tmp_path / "cross", line).predict(x).tolist() == cross.predict(x).tolist()


def test_bad_objects_and_labels_are_named():
    x, y = rows(40)
    with pytest.raises(TypeError, match=r"predict method.*got the class Ridge"):
        ConformalRegressor(Ridge)
    model = ConformalRegressor(Line()).calibrate(x, y)
    before = model.predict(x).tolist()
    with pytest.raises(ValueError, match="net gives 1 a row, and y has shape"):
        model.fit(x, x)
    assert model.predict(x).tolist() == before
    with pytest.warns(UserWarning, match="prediction alone.*2,001 values a row"):
        model.fit(np.tile(x[:, :1], 2001), y, **QUICK)


def torch_line(errors="learned"):
    layer = nn.Linear(2, 1, bias=False)
    layer.weight.data = torch.tensor([[20.0, 0.0]])
    return nn.Sequential(layer, nn.Dropout(0.5), FromPoint(errors))


@pytest.mark.parametrize("make", [Line, torch_line])
def test_calibrating_on_the_rows_of_fit_warns(make):
    x, y = rows(200)
    model = ConformalRegressor(make()).fit(x, y, **QUICK)
    with pytest.warns(torchcdp.DataWarning, match="also given to fit"):
        model.calibrate(x, y)


def test_a_torch_model_keeps_its_parameters_while_its_errors_are_learnt(tmp_path):
    net, (x, y) = torch_line(), map(torch.tensor, rows(300))
    model = ConformalRegressor(net).fit(DataLoader(TensorDataset(x, y), 64, True), epochs=10)
    assert net[0].weight.tolist() == [[20, 0]]
    assert model.loss(x, y).item() == pytest.approx((y - 20 * x[:, 0]).square().mean().item())
    sets = model.calibrate(*rows(1000, 1)).predict(x)
    assert sets.volume.mean() == pytest.approx(2 * 1.645 * 0.3, rel=0.12)
    model.save(tmp_path / "model")
    assert torchcdp.load(tmp_path / "model", torch_line()).predict(x).tolist() == sets.tolist()
    with pytest.raises(ValueError, match="learned"):
        torchcdp.load(tmp_path / "model", torch_line("margin"))
    with pytest.raises(ValueError, match="must come last"):
        ConformalRegressor(torch_line().append(nn.Tanh())).fit(x, y)
