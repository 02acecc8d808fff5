from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call

import torchcdp
from torchcdp.cli.commands import calibrate, predict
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

    def run(content, *arguments, model="plain"):
        Path("new.csv").write_text(content)
        files = [f"model={fitted / model}.safetensors", "input=new.csv", "output=sets.csv"]
        call(predict, *files, *arguments)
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
    model = torchcdp.load(fitted / "plain.safetensors")
    model.check_shift = False
    expected = model.predict(MEANT, 0.2).to_frame().assign(median=model.median(MEANT).numpy())
    assert list(written.pop("id")) == ["007", "'=1+1", "009", "010"]
    pd.testing.assert_frame_equal(written, expected, rtol=1e-4)
    assert sorted(path.name for path in Path().iterdir()) == ["new.csv", "sets.csv"]


def test_several_alphas_take_one_pass_of_the_network(run, fitted, monkeypatch):
    network, passes = type(torchcdp.load(fitted / "plain.safetensors").net), []
    forward = network.forward
    monkeypatch.setattr(network, "forward", lambda *a: passes.append(None) or forward(*a))
    both = run(MESSY, "alpha=[0.5,0.05]")
    assert len(passes) == 1
    assert both.shape == (4, 11) and both.columns[-1] == "median"
    for alpha in (0.5, 0.05):
        one = run(MESSY, f"alpha={alpha}").drop(columns="median").add_suffix(f"_alpha_{alpha}")
        pd.testing.assert_frame_equal(both[one.columns], one)


def test_one_warning_of_a_shift_counts_the_whole_file(run, monkeypatch, capsys):
    monkeypatch.setattr(predict, "_GRIDS_AT_ONCE", 7)
    content = "area,zip,sold\n" + "900,01,2024-02-01\n" * 30 + "9e9,01,2024-02-01\n" * 10
    assert len(run(content)) == 40
    (line,) = capsys.readouterr().err.splitlines()
    assert "'area'" in line and "25" in line and "check_shift=false" in line
    run(content, "check_shift=false")
    assert capsys.readouterr().err == ""


def test_calibrating_again_changes_the_threshold_alone(fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    new = pd.DataFrame({"area": rng.uniform(600, 1900, 60), "zip": "01", "sold": "2024-02-01"})
    new.assign(Price=np.append(9000 + new.area[1:], np.nan)).to_csv("new.csv", index=False)
    files = [f"model={fitted / 'plain.safetensors'}", "input=new.csv", "output=new.safetensors"]
    with pytest.raises(SystemExit, match="1"):
        call(calibrate, *files)
    assert "target=..." in capsys.readouterr().err
    call(calibrate, *files, "target=price", "alpha=0.2", "k=1")
    assert "covers 0.000" in capsys.readouterr().out

    expected = torchcdp.load(fitted / "plain.safetensors")
    expected.alpha, expected.k = 0.2, 1
    expected.calibrate(new[:59], 9000 + new.area[1:].to_numpy())
    sets = torchcdp.load("new.safetensors").predict(new)
    np.testing.assert_allclose(sets.numpy(), expected.predict(new).numpy(), rtol=1e-6)


def test_new_rows_join_the_latest_of_the_earlier_ones(fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    new = pd.DataFrame({"area": np.arange(600.0, 1900, 65), "zip": "01", "sold": "2024-02-01"})
    new.assign(y=new.area + 480).to_csv("new.csv", index=False)
    files = [f"model={fitted / 'plain.safetensors'}", "input=new.csv", "output=new.safetensors"]
    call(calibrate, *files, "target=y", "append=true", "window=50")
    assert "on 50 rows, 20 of them new" in capsys.readouterr().out
    old = torchcdp.load(fitted / "plain.safetensors")
    expected = np.append(old.calibration_scores[-30:], old.score(new, new.area + 480))
    np.testing.assert_allclose(torchcdp.load("new.safetensors").calibration_scores, expected, 1e-5)
    with pytest.raises(SystemExit, match="1"):
        call(calibrate, *files, "target=y", "append=true", "k=1")
    assert "scored with k=2" in capsys.readouterr().err


def test_groups(run, capsys):
    with pytest.raises(SystemExit):
        run(MESSY, model="groups")
    assert "with group=..." in capsys.readouterr().err
    assert list(np.isinf(run(MESSY, "group=zip", model="groups").volume)) == [0, 0, 1, 1]
    assert "'99'" in capsys.readouterr().err


def test_no_rows_give_a_header(run):
    written = run("id,area,zip,sold\n", "ids=id")
    assert list(written) == ["id", "lower_1", "upper_1", "lower_2", "upper_2", "volume", "median"]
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
