"""The walkthrough's commands run as written, but for a shorter training."""

import json
import shlex
from pathlib import Path

import pandas as pd
from commands import SMALL, call
from conftest import code_blocks, run_examples

from torchcdp.cli.commands import predict, train

PAGE = Path(__file__).parents[2] / "docs" / "walkthrough.md"


def test_the_walkthrough(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train, "draw_report", lambda *_: None)
    run_examples("walkthrough.md", code_blocks(PAGE))
    commands = [block.replace("\\\n", "") for block in code_blocks(PAGE, "sh")]
    first, second, third = (shlex.split(command)[1:] for command in commands)

    call(train, *first, *SMALL, "trainer=quick")
    assert " ".join(code_blocks(PAGE, "text")[0].split()) in capsys.readouterr().err
    call(train, *second, *SMALL, "trainer=quick")
    assert "warning" not in capsys.readouterr().err
    rows = json.loads(Path("out/metrics.json").read_text())["rows"]
    assert all(f"{count:,}" in PAGE.read_text("utf-8") for count in rows.values())

    call(predict, *third)
    sets = pd.read_csv("sets.csv")
    assert sets["rownames"].tolist() == pd.read_csv("new.csv")["rownames"].tolist()
    assert sets["volume"].between(20, 200).all()
