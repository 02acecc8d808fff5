import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run

TABLE = ["data=table", "data.path=t.csv", "data.target=y", "baselines=[]"]


@pytest.fixture
def frame(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.random(200), "spare": rng.random(200), "y": rng.random(200)})


def pasted(printed):
    return shlex.split(printed.split("run again with:")[1].splitlines()[0])


def test_the_override_in_an_error_mends_every_column_at_once(frame, capsys):
    frame = frame.astype(object)
    frame.loc[3, "x"], frame.loc[5, "y"] = "not yet, sorry", "tbd"
    frame.to_csv("t.csv", index=False)
    with pytest.raises(SystemExit, match="1"):
        run(*TABLE)
    results = run(*TABLE, *pasted(capsys.readouterr().err))
    assert results["columns"]["x"] == "number"
    assert results["rows"]["without_target"] == 1


def test_the_override_in_the_last_warning_keeps_the_users_list_and_the_earlier_advice(
    frame, capsys
):
    frame["Row n° ($)"] = np.arange(200)
    frame.assign(copy=frame.y).to_csv("t.csv", index=False)
    run(*TABLE, "data.drop=spare")
    _, line = capsys.readouterr().err.splitlines()
    assert list(run(*TABLE, "data.drop=spare", *pasted(line))["columns"]) == ["x"]
    assert capsys.readouterr().err == ""


def test_a_sheet_with_no_header(frame):
    with pd.ExcelWriter("t.xlsx") as book:
        frame[:5].to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="Année 2", header=False, index=False)
    options = ["data.sheet=Année 2", "data.header_line=0", "data.target=column_3"]
    results = run(*TABLE, "data.path=t.xlsx", *options)
    assert list(results["columns"]) == ["column_1", "column_2"]
    assert sum(results["rows"].values()) == 200


def test_a_table_with_no_feature_left_gives_one_set_to_all(frame, capsys):
    frame.to_csv("t.csv", index=False)
    run(*TABLE, "data.drop=[x,spare]")
    assert "same set" in capsys.readouterr().err
    assert np.ptp(pd.read_csv(Path("out/predictions.csv")).volume) < 1e-6
