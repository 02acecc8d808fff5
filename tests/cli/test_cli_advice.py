import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call, run
from omegaconf import OmegaConf

from torchcdp.cli.commands import predict
from torchcdp.data.tables import read_table

TABLE = ["data=table", "data.path=t.csv", "data.target=y", "baselines=[]"]
SERVE = ["model=out/model.safetensors", "input=t.csv", "output=sets.csv"]


@pytest.fixture
def frame(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.random(200), "spare": rng.random(200), "y": rng.random(200)})


def pasted(printed):
    return shlex.split(printed.split("run again with:")[1].splitlines()[0])


def empty_cells():
    """How many cells of each feature are missing when the table is read as the run read it."""
    data = OmegaConf.to_container(OmegaConf.load("out/config.yaml").data)
    return read_table("t.csv", missing=data["missing"], drop=["y"]).isna().sum().to_dict()


def test_the_override_in_an_error_mends_every_column_at_once(frame, capsys):
    frame = frame.astype(object)
    frame.loc[3, "x"], frame.loc[5, "y"] = "not yet, sorry", "tbd"
    frame.loc[7, "spare"], frame["Größe (m²)"] = "later", ["<0.5", *frame.spare[:199:2], *[1] * 99]
    frame.assign(state=["tbd", "done"] * 100).to_csv("t.csv", index=False)
    mine = "data.missing={spare:[later]}"
    with pytest.raises(SystemExit, match="1"):
        run(*TABLE, mine)
    results = run(*TABLE, mine, *pasted(capsys.readouterr().err))
    assert results["columns"]["x"] == results["columns"]["Größe (m²)"] == "number"
    assert results["rows"]["without_target"] == 1
    assert empty_cells() == {"x": 1, "spare": 1, "Größe (m²)": 1, "state": 0}
    call(predict, *SERVE)  # The model remembers each column's words.
    assert len(pd.read_csv("sets.csv")) == 200


def test_a_code_for_missing_is_emptied_in_its_own_column_alone(frame, capsys):
    frame.loc[:9, "x"], frame.loc[20:25, "y"] = 999, -99
    frame.assign(price=np.arange(200) // 2 * 9 + 450.0).to_csv("t.csv", index=False)  # 999 is real.
    run(*TABLE, "split.test=0.05", "split.calibration=0.1")
    results = run(*TABLE, *pasted(capsys.readouterr().err))
    assert empty_cells() == {"x": 10, "spare": 0, "price": 0}
    assert results["rows"]["without_target"] == 6


def test_copies_of_rows_can_be_kept_together(frame, capsys):
    pd.concat([frame[:50]] * 4).to_csv("t.csv", index=False)
    run(*TABLE)
    printed = capsys.readouterr().err
    assert "150 of 200 rows are copies" in printed
    run(*TABLE, *pasted(printed))
    assert set(pd.read_csv("out/predictions.csv").target.value_counts()) == {4}
    assert "copies" not in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:on held-out rows")  # True of labels that are noise.
def test_the_override_in_the_last_warning_keeps_the_users_list_and_the_earlier_advice(
    frame, capsys
):
    frame["Row n° ($)"] = np.arange(200)
    frame.assign(copy=frame.y).to_csv("t.csv", index=False)
    run(*TABLE, "data.drop=spare")
    _, line = capsys.readouterr().err.splitlines()
    assert list(run(*TABLE, "data.drop=spare", *pasted(line))["columns"]) == ["x"]
    assert capsys.readouterr().err == ""


def test_a_sheet_with_no_header(frame, capsys):
    with pd.ExcelWriter("t.xlsx") as book:
        frame[:5].to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="Année 2", header=False, index=False)
    options = ["data.sheet=Année 2", "data.header_line=0", "data.target=column_3"]
    results = run(*TABLE, "data.path=t.xlsx", *options)
    assert list(results["columns"]) == ["column_1", "column_2"]
    assert sum(results["rows"].values()) == 200
    frame[:7].to_csv("t.csv", header=False, index=False)
    call(predict, *SERVE)
    assert len(pd.read_csv("sets.csv")) == 7
    assert "the training file's `header_line=0`" in capsys.readouterr().err


def test_a_table_with_no_feature_left_gives_one_set_to_all(frame, capsys):
    frame.to_csv("t.csv", index=False)
    run(*TABLE, "data.drop=[x,spare]")
    assert "same set" in capsys.readouterr().err
    assert np.ptp(pd.read_csv(Path("out/predictions.csv")).volume) < 1e-6
