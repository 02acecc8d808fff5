import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchcdp import ConformalRegressor, metrics
from torchcdp.cross import CrossConformalRegressor
from torchcdp.nn import QuantileHead

GRID = torch.special.ndtri((torch.arange(33) + 0.5) / 33)


def test_models_that_agree_give_the_split_sets_of_all_rows(generator):
    x, y = GRID.expand(30, -1), torch.randn(30, generator=generator)
    expected = ConformalRegressor(nn.Identity()).calibrate(x, y).predict(x, [0.1, 0.5])
    cross = CrossConformalRegressor(net=nn.Identity(), bounds=None).fit(x, y)
    assert cross.predict(x, [0.1, 0.5]).tolist() == expected.tolist()
    with pytest.warns(UserWarning, match="at least 99 calibration rows, got 30"):
        assert cross.predict(x, 0.01).volume.isinf().all()


def test_each_model_is_blind_to_its_fold_and_subjects_stay_together(monkeypatch, generator):
    seen = {"fit": [], "calibrate": []}
    for name, method in (
        ("fit", ConformalRegressor.fit),
        ("calibrate", ConformalRegressor.calibrate),
    ):

        def spy(model, x, y, name=name, method=method, **settings):
            seen[name].append(set(y.tolist()))
            if settings:
                assert settings["subjects"] == [f"s{row % 10:.0f}" for row in y.tolist()]
                assert torch.equal(settings["sample_weight"], y + 1)
            return method(model, x, y, **settings)

        monkeypatch.setattr(ConformalRegressor, name, spy)
    x, y = torch.randn(60, 2, generator=generator), torch.arange(60.0)
    net, subjects = QuantileHead(2, 9), [f"s{row % 10}" for row in range(60)]
    before = net.linear.weight.clone()
    CrossConformalRegressor(3, net).fit(x, y, epochs=1, subjects=subjects, sample_weight=y + 1)
    assert sorted(row for fold in seen["calibrate"] for row in fold) == y.tolist()
    for trained, held in zip(*seen.values(), strict=True):
        assert len(trained | held) == 60
        assert not {row % 10 for row in trained} & {row % 10 for row in held}
    assert torch.equal(net.linear.weight, before)


@pytest.mark.filterwarnings("ignore::torchcdp.DataWarning")
def test_a_table_of_counts_from_fit_to_file(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"a": random.random(2300), "b": random.choice(["u", "v"], 2300)})
    table["n"] = random.poisson(1 + 6 * table["a"])
    cross = CrossConformalRegressor(3, k=2).fit(table[:300], "n", epochs=5, members=2, width=16)
    new, y = table[300:], table["n"][300:]
    sets = cross.predict(new)
    assert metrics.coverage(sets, y) == pytest.approx(0.9, abs=0.05)
    assert (cross.bounds, cross.step, cross.columns) == ((0, None), 1, ["a", "b"])
    assert sets.lower.shape == (2000, 2)
    assert torch.equal(sets.upper.nan_to_num(), sets.upper.nan_to_num().round())

    cross.metadata["note"] = "kept"
    cross.save(tmp_path / "cross.safetensors")
    loaded = CrossConformalRegressor.load(tmp_path / "cross.safetensors")
    assert loaded.predict(new).tolist() == sets.tolist()
    assert torch.equal(loaded.median(new), cross.median(new))
    assert (loaded.metadata, loaded.folds, loaded.k) == ({"note": "kept"}, 3, 2)


def test_joint_sets_from_a_dataset(generator):
    x, y = GRID.expand(3000, 3, -1), torch.randn(3000, 3, generator=generator)
    cross = CrossConformalRegressor(net=nn.Identity(), joint=True)
    sets = cross.fit(TensorDataset(x[:500], y[:500])).predict(x[500:])
    assert metrics.joint_coverage(sets, y[500:]) == pytest.approx(0.9, abs=0.04)


def test_an_interrupted_fit_does_not_train_finished_folds_again(tmp_path, generator):
    x, y = torch.randn(40, 2, generator=generator), torch.randn(40, generator=generator)
    cross, epochs = CrossConformalRegressor(2, QuantileHead(2, 9)), []

    def count(entry):
        epochs.append(entry)
        if len(epochs) == 3:
            raise KeyboardInterrupt

    settings = {"epochs": 2, "callbacks": [count], "checkpoint": tmp_path / "fit.safetensors"}
    with pytest.raises(KeyboardInterrupt):
        cross.fit(x, y, **settings)
    with pytest.raises(RuntimeError, match="not fitted"):
        cross.predict(x)
    sets = cross.fit(x, y, **settings).predict(x)
    assert len(epochs) <= 5
    assert list(tmp_path.iterdir()) == []
    assert sets.tolist() == cross.fit(x, y, epochs=2).predict(x).tolist()

    fresh = CrossConformalRegressor(net=QuantileHead(2, 9))
    fresh.load_state_dict(cross.state_dict())
    assert fresh.predict(x).tolist() == sets.tolist()


def test_bad_use():
    x, y, cross = GRID.expand(20, -1), torch.arange(20.0), CrossConformalRegressor(4, nn.Identity())
    with pytest.raises(ValueError, match="folds must be at least 2"):
        CrossConformalRegressor(1)
    with pytest.raises(ValueError, match="at least 4 subjects, got 2"):
        cross.fit(x, y, subjects=y % 2)
    with pytest.raises(TypeError, match="loader's `dataset`"):
        cross.fit(DataLoader(TensorDataset(x, y)))
    with pytest.raises(ValueError, match="function from the parameters"):
        cross.fit(x, y, optimizer=torch.optim.SGD([nn.Parameter(y)]))
    with pytest.raises(ValueError, match="shuffles"):
        cross.fit(x, y).predict(DataLoader(x, shuffle=True))
