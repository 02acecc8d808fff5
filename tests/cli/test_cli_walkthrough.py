"""The walkthrough's commands run as written, but for a shorter training."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
from commands import SMALL, call
from conftest import run_examples

from torchcdp.cli import predict, train

PAGE = (Path(__file__).parents[2] / "docs" / "walkthrough.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def test_the_walkthrough(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train, "draw_report", lambda *_: None)
    run_examples("walkthrough.md", blocks("python"))
    first, second, third = (shlex.split(block.replace("\\\n", ""))[1:] for block in blocks("sh"))

    call(train, *first, *SMALL, "trainer=quick")
    assert " ".join(blocks("text")[0].split()) in capsys.readouterr().err
    call(train, *second, *SMALL, "trainer=quick")
    assert "warning" not in capsys.readouterr().err
    rows = json.loads(Path("out/metrics.json").read_text())["rows"]
    assert all(f"{count:,}" in PAGE for count in rows.values())

    call(predict, *third)
    sets = pd.read_csv("sets.csv")
    assert sets["rownames"].tolist() == pd.read_csv("new.csv")["rownames"].tolist()
    assert sets["volume"].between(20, 200).all()
