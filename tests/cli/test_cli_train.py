import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchcdp
from torchcdp.cli import predict, train
from torchcdp.cli.datasets import from_generator, split
from torchcdp.training.checkpoint import Checkpoint

TINY = ["trainer.epochs=2", "trainer.progress=false", "output_dir=out"]
TABLE = ["data=table", "data.path=shops (2).csv", "data.target=sold", "data.ids=code"]
FILES = ["config.yaml", "metrics.json", "model.safetensors", "predictions.csv", "report.png"]


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *TINY, *arguments])
        train.main()
        return json.loads((tmp_path / "out/metrics.json").read_text())

    return run


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(train, "draw_report", lambda *_: None)


@pytest.fixture
def shops(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "code": [f"{i:04}" for i in range(205)],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.permutation(205), "D"),
            "region": rng.choice(["1", "2"], 205),
            "price": rng.uniform(1, 5, 205),
            "Sold": np.append(rng.poisson(3, 200), [np.nan] * 5),
        }
    )
    frame.to_csv(tmp_path / "shops (2).csv", index=False)
    return frame


def test_the_outputs_agree_with_each_other_and_with_the_saved_model(run, tmp_path, capsys):
    results = run("data.rows=200", "seed=3")
    out = tmp_path / "out"
    assert sorted(path.name for path in out.iterdir()) == FILES
    assert (out / "report.png").read_bytes().startswith(b"\x89PNG")
    assert OmegaConf.to_container(OmegaConf.load(out / "config.yaml"))["model"]["seed"] == 3
    assert results["rows"] == {"train": 112, "calibration": 48, "test": 40, "without_target": 0}

    rows = pd.read_csv(out / "predictions.csv")
    lower, upper = rows.filter(like="lower").to_numpy(), rows.filter(like="upper").to_numpy()
    y = rows[["target"]].to_numpy()
    assert results["coverage"] == ((lower <= y) & (y <= upper)).any(1).mean()
    assert results["mean_volume"] == pytest.approx(np.nansum(upper - lower, 1).mean())
    sets = torchcdp.load(out / "model.safetensors").predict(
        from_generator("romano", 200, 3).x.iloc[rows.row]
    )
    np.testing.assert_allclose(sets.lower, lower, rtol=1e-12)
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("cqr"))
    assert f"{results['baselines']['cqr']['coverage']:.3f}" in line


def test_a_table_with_groups(run, shops, tmp_path, capsys):
    results = run(*TABLE, "data.group=region", "baselines=[split,hpd_split]")
    printed = capsys.readouterr()
    assert "5 of 205 rows have no 'Sold'" in printed.err
    assert "whole-numbered" in printed.out
    assert list(results["baselines"]) == ["split", "hpd_split"]
    rows = pd.read_csv(tmp_path / "out/predictions.csv", dtype={"code": str})
    assert list(rows.code) == list(shops.code[rows.row])
    by_group = rows.covered.groupby(shops.region[rows.row].to_numpy()).mean()
    assert results["coverage_by_group"] == pytest.approx(by_group.to_dict())
    model = torchcdp.load(tmp_path / "out/model.safetensors")
    assert model.columns == ["day", "region", "price"]
    sets = model.predict(shops.iloc[rows.row], groups=shops.region[rows.row])
    count = sum(float(sets.contains(value).double().mean()) for value in range(-50, 100))
    assert results["mean_whole_numbers"] == pytest.approx(count)


def test_time_order_and_automatic_k(run, shops, tmp_path, no_picture):
    results = run(*TABLE, "split.time=day", "model.k=auto", "baselines=[]")
    latest = shops.dropna().sort_values("day").index[-40:]
    assert list(pd.read_csv(tmp_path / "out/predictions.csv").row) == list(latest)
    assert results["k"] == torchcdp.load(tmp_path / "out/model.safetensors").k >= 1
    assert 0.5 < results["online"]["coverage"] <= 1


def test_the_sweepers_figure_ignores_calibration_and_test_rows(run, shops, tmp_path, no_picture):
    before = run(*TABLE, "split.time=true")
    shops.loc[112:, "Sold"] *= 100
    shops.to_csv(tmp_path / "shops (2).csv", index=False)
    after = run(*TABLE, "split.time=true")
    assert after["validation_volume"] == before["validation_volume"]
    assert after["mean_volume"] != before["mean_volume"]


def test_an_interrupted_run_resumes(run, monkeypatch, tmp_path, no_picture):
    write, calls = Checkpoint.write, []

    def interrupt(self, tensors):
        write(self, tensors)
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", interrupt)
    stop = None
    whole = run("data.rows=200", "trainer.epochs=4")
    rounds = len(calls)
    stop = rounds + 2
    with pytest.raises(SystemExit, match="130"):
        run("data.rows=200", "trainer.epochs=4")
    assert run("data.rows=200", "trainer.epochs=4") == whole
    assert len(calls) == 2 * rounds
    assert not list((tmp_path / "out").glob("checkpoint*"))


def test_a_failed_run_leaves_earlier_outputs_whole(run, monkeypatch, tmp_path):
    def full_disk(*_):
        raise OSError("No space left on device")

    (tmp_path / "out").mkdir()
    for name in FILES:
        (tmp_path / "out" / name).write_text("earlier")
    monkeypatch.setattr(train, "draw_report", full_disk)
    with pytest.raises(SystemExit, match="1"):
        run("data.rows=100")
    assert {p.name: p.read_text() for p in (tmp_path / "out").iterdir()} == dict.fromkeys(
        FILES, "earlier"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data=table"], "needs data.path=... data.target=..."),
        (["data=tabel"], "romano table"),
        (["model.kk=2"], "no setting 'model.kk'"),
        (["model.k=1,2"], "add -m"),
        (["model.alpha=90"], "alpha must be"),
        (["baselines=[cqrr]"], "'cqrr'"),
        (["split.test=0.9"], "less than 1"),
        (["device=gpu"], "device must be"),
        ([*TABLE, "data.target=sol"], "did you mean 'Sold'"),
        ([*TABLE, "data.target=day"], "must hold numbers"),
        ([*TABLE, "data.decimal=dot"], "`data.decimal` must be"),
    ],
)
def test_a_mistake_gives_one_line(run, shops, tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_the_parts_share_no_row():
    parts = split(from_generator("romano", 101, 0), 0.24, 0.2, in_order=False, seed=0)
    assert sorted(row for part in parts for row in part.x.index) == list(range(101))


def test_auto_takes_the_gpu_of_the_local_rank(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert train.processes.choose_device("auto") == torch.device("cuda:1")


def test_prediction_minds_the_notation_of_the_training_file(
    run, no_picture, tmp_path, monkeypatch, capsys
):
    rows = "".join(f"{1 + i % 9}.500\t{i},25\n" for i in range(60))
    (tmp_path / "flats.tsv").write_text(f"area\tprice\n{rows}tbd\t1,5\n")
    run("data=table", "data.path=flats.tsv", "data.target=price", "data.missing=[tbd]")
    (tmp_path / "new.tsv").write_text("id\tarea\nA\t4.500\nB\ttbd\n")
    command = ["predict", "model=out/model.safetensors", "input=new.tsv", "output=sets.csv"]
    monkeypatch.setattr(sys, "argv", command)
    with pytest.raises(SystemExit):
        predict.main()
    assert "'4.500' on line 2, which is ambiguous" in capsys.readouterr().err
    monkeypatch.setattr(sys, "argv", [*command, "decimal=comma"])
    predict.main()
    assert len(pd.read_csv("sets.csv")) == 2


def test_the_input_is_never_overwritten(run, capsys):
    with pytest.raises(SystemExit):
        run("data=table", "data.path=out/predictions.csv", "data.target=y")
    assert "overwrite its input" in capsys.readouterr().err
