import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchcdp
from torchcdp.cli import predict
from torchcdp.tables import reading as tables


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {
            "area": rng.uniform(500, 2000, 200),
            "zip": pd.Categorical(rng.choice(["01", "02"], 200)),
            "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(200), "D"),
        }
    )
    y = x.area + 500 * (x.zip == "01") + rng.normal(0, 50, 200)
    model = torchcdp.ConformalRegressor(k=2).fit(x[:120], y[:120], epochs=3, progress=False)
    folder = tmp_path_factory.mktemp("models")
    model.calibrate(x[120:], y[120:], groups=x.zip[120:]).save(folder / "groups.safetensors")
    model.calibrate(x[120:], y[120:]).save(folder / "plain.safetensors")
    return folder


@pytest.fixture
def run(fitted, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(content, *arguments, model="plain"):
        Path("new.csv").write_text(content)
        files = [f"model={fitted / model}.safetensors", "input=new.csv", "output=sets.csv"]
        monkeypatch.setattr(sys, "argv", ["torchcdp-predict", *files, *arguments])
        predict.main()
        return pd.read_csv("sets.csv", dtype={"id": str})

    return run


MESSY = """id;SOLD;Zip;note;Area
007;01/02/2024;01;a;1.250
=1+1;;02;5;
009;;;;
010;13/02/2024;99;b;900,5
"""
MEANT = pd.DataFrame(
    {
        "area": [1250, None, None, 900.5],
        "zip": ["01", "02", None, "99"],
        "sold": pd.to_datetime(["2024-02-01", None, None, "2024-02-13"]),
    }
)


@pytest.mark.parametrize("cells", [1, 1000])
def test_each_row_gets_its_set_whatever_the_chunks(run, fitted, monkeypatch, cells):
    monkeypatch.setattr(tables, "_CHUNK_CELLS", cells)
    written = run(MESSY, "ids=[id]", "alpha=0.2")
    expected = torchcdp.load(fitted / "plain.safetensors").predict(MEANT, 0.2).to_frame()
    assert list(written.pop("id")) == ["007", "'=1+1", "009", "010"]
    pd.testing.assert_frame_equal(written, expected, rtol=1e-4)
    assert sorted(path.name for path in Path().iterdir()) == ["new.csv", "sets.csv"]


def test_groups(run, capsys):
    with pytest.raises(SystemExit):
        run(MESSY, model="groups")
    assert "with group=..." in capsys.readouterr().err
    assert list(np.isinf(run(MESSY, "group=zip", model="groups").volume)) == [0, 0, 1, 1]
    assert "'99'" in capsys.readouterr().err


def test_no_rows_give_a_header(run):
    written = run("id,area,zip,sold\n", "ids=id")
    assert list(written) == ["id", "lower_1", "upper_1", "lower_2", "upper_2", "volume"]
    assert written.empty


def test_an_id_named_like_a_result_is_kept(run):
    written = run("volume,area,zip,sold\n7,900,01,2024-01-05\n", "ids=volume")
    assert written.volume_id[0] == 7 != written.volume[0]


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("area,zip\n1,01\n", [], "no column 'sold'"),
        ("area,zip,sold\nbig,01,\n", [], "'big' on line 2"),
        ("area,zip,sold\n1,01,45322\n", [], "column 'sold'"),
        (MESSY, ["output=new.csv"], "overwrite the input"),
        (MESSY, ["output=sets.xlsx"], "must end in"),
        (MESSY, ["model=none.safetensors"], "no model file"),
    ],
)
def test_a_mistake_gives_one_line_and_keeps_the_output(run, capsys, content, arguments, message):
    Path("sets.csv").write_text("earlier")
    with pytest.raises(SystemExit, match="1"):
        run(content, *arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("sets.csv").read_text() == "earlier"
