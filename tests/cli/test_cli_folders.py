import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from commands import call, run, write_shops
from released import FIXTURES

from torchcdp.cli.commands import predict, train
from torchcdp.cli.reporting.folders import RUN_FILES, check_replaceable, replacing

RELEASED = FIXTURES / "v1" / "command"


@pytest.fixture(autouse=True)
def inside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def write_results(text="earlier"):
    with replacing(Path("out"), RUN_FILES) as scratch:
        for name in RUN_FILES:
            (scratch / name).write_text(text)


def results():
    return {
        path.name: path.read_bytes() for path in Path("out").iterdir() if path.name in RUN_FILES
    }


@pytest.mark.parametrize("name", RUN_FILES)
def test_a_file_of_the_users_own_stops_the_run_before_it_trains(name, capsys):
    Path("out").mkdir()
    Path("out", name).write_text("mine: true\n")
    with pytest.raises(SystemExit, match="1"):
        run()
    printed = capsys.readouterr()
    assert f"would replace {name}" in printed.err and not printed.out
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine: true\n"]


def test_results_are_replaced_until_the_user_edits_them():
    write_results()
    Path("out/notes.txt").write_text("mine")
    write_results("later")
    Path("out/config.yaml").write_text("edited")
    with pytest.raises(ValueError, match=r"replace config\.yaml in"):
        write_results("latest")
    assert results() == dict.fromkeys(RUN_FILES, b"later") | {"config.yaml": b"edited"}
    assert Path("out/notes.txt").read_text() == "mine"


def test_the_input_is_never_overwritten(capsys):
    with pytest.raises(SystemExit):
        run("data=table", "data.path=out/predictions.csv", "data.target=y")
    assert "overwrite its input" in capsys.readouterr().err


def test_a_failure_loses_neither_earlier_results_nor_finished_ones(monkeypatch, capsys):
    def full_disk(*_):
        raise OSError("No space left on device")

    write_results()
    with monkeypatch.context() as broken:
        broken.setattr(train, "write_json", full_disk)
        with pytest.raises(SystemExit, match="1"):
            run("data.rows=100")
    assert results() == dict.fromkeys(RUN_FILES, b"earlier")
    assert Path("out/checkpoint.safetensors").exists()  # So the next try need not train.

    monkeypatch.setattr(train, "draw_report", full_disk)
    assert run("data.rows=100", picture=True)["rows"]["test"] == 20
    assert "report.png could not be drawn: No space left" in capsys.readouterr().err
    assert set(results()) == set(RUN_FILES) - {"report.png"}  # The old one shows another run.
    assert not Path("out/checkpoint.safetensors").exists()


def test_a_folder_of_the_first_release_is_known_but_not_an_edited_one():
    shutil.copytree(RELEASED, "out")
    check_replaceable(Path("out"), RUN_FILES)
    config = Path("out/config.yaml")
    config.write_text("# My settings\n" + config.read_text())
    with pytest.raises(ValueError, match=r"config\.yaml"):
        check_replaceable(Path("out"), RUN_FILES)


def keys(values, prefix=""):
    for key, value in values.items():
        yield prefix + key
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


def test_the_first_releases_config_runs_and_its_outputs_keep_their_keys_and_columns(monkeypatch):
    write_shops()
    monkeypatch.setattr(train, "draw_report", lambda *_: None)
    call(train, f"--config-path={RELEASED}", "--config-name=config", "output_dir=again")
    old, new = (json.loads((f / "metrics.json").read_text()) for f in (RELEASED, Path("again")))
    assert set(keys(old)) <= set(keys(new))
    old, new = (pd.read_csv(folder / "predictions.csv") for folder in (RELEASED, Path("again")))
    assert list(new) == [*old, "median"]
    same = ["code", "row", "target"]
    pd.testing.assert_frame_equal(new[same], old[same], check_dtype=False)


def test_every_setting_of_the_first_release_is_still_an_override(capsys):
    settings = yaml.safe_load((RELEASED / "config.yaml").read_text())
    leaves = pd.json_normalize(settings).iloc[0]
    with pytest.raises(SystemExit, match="0"):
        call(train, "data=table", *(f"{key}=x" for key in leaves.index), "--help")
    options = "ids group alpha device missing decimal day_first encoding separator header_line"
    with pytest.raises(SystemExit, match="0"):
        call(predict, *(f"{key}=x" for key in ["model", "input", "output", *options.split()]), "-h")
    assert capsys.readouterr().out.count(": x\n") == len(leaves) + 13
