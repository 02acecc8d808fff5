import csv

import pandas as pd
import pytest

from torchcdp.tables.writing import write_table


def test_text_cannot_become_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\tx"]
    safe = ["-5", "007", "a=b", "x\r=1"]
    write_table([pd.DataFrame({"=name": risky + safe, "y": -1.5})], tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=name", "y"]
    assert rows == [["'" + cell, "-1.5"] for cell in risky] + [[cell, "-1.5"] for cell in safe]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_chunks_join_up(tmp_path, suffix):
    frame = pd.DataFrame({"id": list("abcde"), "y": [0.5, None, float("inf"), 3, 4]})
    path = tmp_path / f"out{suffix}"
    assert write_table([frame[:2], frame[2:]], path) == 5
    separator = "\t" if suffix == ".tsv" else ","
    back = pd.read_parquet(path) if suffix == ".parquet" else pd.read_csv(path, sep=separator)
    pd.testing.assert_frame_equal(back, frame)
