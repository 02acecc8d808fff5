import json
import os

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from released import FIXTURES
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.fixture
def rows(generator):
    return torch.randn(60, 3, generator=generator), torch.randn(60, generator=generator)


def test_default_network_with_a_table(path, rows):
    x = pd.DataFrame(
        {
            "size": rows[0][:, 0].sqrt(),
            "town": ["Ayr", "Ely", None] * 20,
            "day": pd.date_range("2024-01-01", periods=60),
        }
    )
    y = rows[1].double().clamp(min=0) + 1e9
    model = ConformalRegressor(k="auto", objective="marginal").fit(x, y, epochs=1, progress=False)
    expected = model.calibrate(x, y).predict(x, [0.1, 0.4]).tolist()
    model.save(path)
    loaded, rebuilt = torchcdp.load(path), ConformalRegressor()
    rebuilt.load_state_dict(model.state_dict())
    for other in loaded, rebuilt:
        assert other.predict(x, [0.1, 0.4]).tolist() == expected
        assert (other.k, other.validation_volume) == (model.k, model.validation_volume)
    with pytest.raises(ValueError, match="leave out net"):
        torchcdp.load(path, net=nn.Identity())


def test_levels_groups_and_weights(backend, path, rows):
    options = {"groups": ["1", 1] * 30, "weights": np.linspace(1, 2, 60)}
    model = ConformalRegressor(nn.Identity(), levels=[0.1, 0.2, 0.9], backend=backend)
    model.calibrate(*rows, **options).save(path)
    loaded = torchcdp.load(path)
    assert loaded.predict(rows[0], **options).tolist() == model.predict(rows[0], **options).tolist()
    assert torch.equal(loaded.p_value(*rows, **options), model.p_value(*rows, **options))


def test_own_network(path, rows):
    def build(width=3):
        tied = nn.Linear(3, 3)
        return nn.Sequential(tied, nn.BatchNorm1d(3), tied, nn.Linear(3, width))

    model = ConformalRegressor(build()).fit(*rows, epochs=1, progress=False).calibrate(*rows)
    model.save(path)
    assert torchcdp.load(path, build()).predict(rows[0]).tolist() == model.predict(rows[0]).tolist()
    with pytest.raises(ValueError, match="pass it as net"):
        torchcdp.load(path)
    with pytest.raises(ValueError, match="does not match"):
        torchcdp.load(path, build(5))

    model.net[3].bias.data += 1
    model.save(path)
    with pytest.raises(RuntimeError, match="weights changed"):
        torchcdp.load(path, build()).predict(rows[0])


def test_state_dict_inside_another_module(rows):
    def build():
        return nn.ModuleDict({"inner": ConformalRegressor(nn.Linear(3, 5))})

    old, new = build(), build()
    old.inner.calibrate(*rows)
    new.load_state_dict(old.state_dict())
    assert new.inner.predict(rows[0]).tolist() == old.inner.predict(rows[0]).tolist()


def test_unfitted_model(path):
    ConformalRegressor(k=2, seed=5).save(path)
    loaded = torchcdp.load(path)
    assert (loaded.k, loaded.seed, loaded.net) == (2, 5, None)


def test_bad_files(path, rows):
    with pytest.raises(FileNotFoundError):
        torchcdp.load(path)
    ConformalRegressor(nn.Identity()).calibrate(*rows).save(path)
    good, tensors = path.read_bytes(), {k: v.clone() for k, v in load_file(path).items()}
    with safe_open(path, "pt") as file:
        header = file.metadata()
    for damage, cause in [
        (lambda: path.write_bytes(good[:-9]), "truncated"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(good[:-1] + b"?"), "checksum"),
        (lambda: path.write_bytes(good.replace(b'"F64"', b'"I64"')), "checksum"),
        (lambda: torch.save(tensors, path.open("wb")), "not a safetensors file"),
        (lambda: save_file(tensors, path), "not a model saved by torchcdp"),
        (lambda: save_file(tensors, path, {**header, "format_version": "4"}), "newer"),
    ]:
        damage()
        with pytest.raises(ValueError, match=cause):
            torchcdp.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    ConformalRegressor(k=2).save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        ConformalRegressor(k=3).save(path)
    assert torchcdp.load(path).k == 2
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_save_names_the_path(path):
    path.mkdir()
    with pytest.raises(IsADirectoryError) as caught:
        ConformalRegressor().save(path)
    assert caught.value.filename == str(path)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=2))
def test_a_damaged_file_is_refused_or_gives_the_same_sets(tmp_path_factory, place, damage):
    grid, path = torch.arange(60.0).view(20, 3), tmp_path_factory.getbasetemp() / "damaged"
    model = ConformalRegressor(nn.Identity(), backend="torch").calibrate(grid, grid[:, 0] ** 1.1)
    model.save(path)
    data = bytearray(path.read_bytes())
    place %= len(data)
    data[place : place + len(damage)] = damage
    path.write_bytes(data)
    try:
        loaded = torchcdp.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert loaded.predict(grid).tolist() == model.predict(grid).tolist()


def test_version_1_still_opens():
    """The fixture is never regenerated: a later format adds a file of its own."""
    case = json.loads((FIXTURES / "v1.json").read_text())
    model = torchcdp.load(FIXTURES / "v1.safetensors")
    sets = model.predict(pd.DataFrame(case["x"]), groups=case["groups"], weights=case["weights"])
    # Matrix products round differently from one CPU to the next.
    np.testing.assert_allclose(sets, np.array(case["sets"], dtype=float), rtol=1e-3, atol=1e-4)
