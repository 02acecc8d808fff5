import csv
from pathlib import Path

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


def test_cells_are_spelled_as_pandas_spells_them(tmp_path):
    frame = pd.DataFrame(
        {"a": [3.0, 0.1 + 0.2, None], "b": [True, False, True], "c": ['x,"y"', "é", None], "d": 7}
    )
    write_table([frame], tmp_path / "out.csv")
    expected = frame.to_csv(index=False, lineterminator="\r\n").encode()
    assert (tmp_path / "out.csv").read_bytes() == expected


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_failed_write_names_the_path_and_the_cause(tmp_path, name):
    with pytest.raises(OSError, match=r"cannot write mine\.csv: No such file"):
        write_table([pd.DataFrame({"a": [1]})], tmp_path / "absent" / name, shown="mine.csv")
    if Path("/dev/full").exists():
        (tmp_path / name).symlink_to("/dev/full")
        with pytest.raises(OSError, match=f"cannot write .*{name}: No space left"):
            write_table([pd.DataFrame({"a": range(10**5)})], tmp_path / name)
