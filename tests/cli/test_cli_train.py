import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import SHOPS, call, holds, run, write_shops
from emulated_device import emulated_device
from omegaconf import OmegaConf
from scipy.stats import binomtest

import torchcdp
from torchcdp.cli import processes
from torchcdp.cli.commands import predict
from torchcdp.cli.data.datasets import from_generator
from torchcdp.cli.data.splitting import Splitter
from torchcdp.training.checkpoint import Checkpoint

FILES = ["config.yaml", "metrics.json", "model.safetensors", "predictions.csv", "report.png"]


@pytest.fixture(autouse=True)
def shops(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return write_shops()


@pytest.mark.filterwarnings("ignore:on held-out rows")  # True of so short a training.
def test_the_outputs_agree_with_each_other_and_with_the_saved_model(capsys):
    results = run("data.rows=300", "seed=3", picture=True)
    assert sorted(path.name for path in Path("out").iterdir()) == [".torchcdp-files", *FILES]
    assert Path("out/report.png").read_bytes().startswith(b"\x89PNG")
    assert OmegaConf.to_container(OmegaConf.load("out/config.yaml"))["model"]["seed"] == 3
    assert results["rows"] == {"train": 168, "calibration": 72, "test": 60, "without_target": 0}

    rows = pd.read_csv("out/predictions.csv")
    lower, upper = rows.filter(like="lower").to_numpy(), rows.filter(like="upper").to_numpy()
    hits = holds(rows, rows.target)
    assert results["coverage"] == hits.mean()
    interval = binomtest(int(hits.sum()), 60).proportion_ci(method="wilson")
    assert results["coverage_interval"] == pytest.approx(list(interval))
    assert results["mean_volume"] == pytest.approx(np.nansum(upper - lower, 1).mean())

    data, model = from_generator("romano", 300, 3), torchcdp.load("out/model.safetensors")
    x = data.x.iloc[rows.row]
    np.testing.assert_allclose(model.predict(x).lower, lower, rtol=1e-12)
    np.testing.assert_allclose(model.median(x), rows["median"], rtol=1e-12)
    assert results["median_error"] == pytest.approx((rows["median"] - rows.target).abs().mean())
    parts = Splitter(0.24, 0.2, False, 3).parts(data)
    one_set = torchcdp.conformal_set(np.append(parts.train.y, parts.calibration.y), 4, seed=3)
    assert results["no_features"]["mean_volume"] == pytest.approx(one_set.volume.item())

    printed = capsys.readouterr()
    assert printed.err == ""  # No progress bar, since this is no terminal.
    line = next(line for line in printed.out.splitlines() if line.startswith("cqr"))
    cqr = results["baselines"]["cqr"]
    assert "{:.3f} ({:.3f} to {:.3f})".format(cqr["coverage"], *cqr["coverage_interval"]) in line


def test_a_table_with_groups_printed_in_a_narrow_encoding(shops, capsys, monkeypatch):
    shops["region"] = shops.region.replace("Ayr", "1")
    shops.to_csv("shops (2).csv", index=False)
    log = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", log)
    results = run(*SHOPS, "data.group=region", "baselines=[split,hpd_split]")
    assert "5 of 205 rows have no 'Sold'" in capsys.readouterr().err
    printed = log.buffer.getvalue().decode("cp1252")
    for text in ("whole-numbered", "mean points", r"\u0141ód\u017a", "Date columns: day"):
        assert text in printed
    assert list(results["baselines"]) == ["split", "hpd_split"]
    assert results["columns"] == {"day": "date", "region": "text", "price": "number"}

    rows = pd.read_csv("out/predictions.csv", dtype={"code": str})
    assert list(rows.code) == list(shops.code[rows.row])
    by_group = rows.covered.groupby(shops.region[rows.row].to_numpy()).mean()
    assert results["coverage_by_group"] == pytest.approx(by_group.to_dict())
    model = torchcdp.load("out/model.safetensors")
    assert model.columns == ["day", "region", "price"]
    sets = model.predict(shops.iloc[rows.row], groups=shops.region[rows.row])
    count = sum(float(sets.contains(value).double().mean()) for value in range(-50, 100))
    assert results["mean_whole_numbers"] == results["mean_points"] == pytest.approx(count)


def test_bounds_and_a_step_hold_for_the_baselines_too(shops):
    shops.assign(Sold=shops.Sold.clip(upper=2) / 2).to_csv("shops (2).csv", index=False)
    results = run(*SHOPS, "model.bounds=[0,1]", "model.step=0.5", "baselines=[split]")
    rows = pd.read_csv("out/predictions.csv")
    assert set(rows.filter(regex="lower|upper").stack().dropna()) <= {0, 0.5, 1}
    assert results["mean_points"] == sum(holds(rows, y).mean() for y in (0, 0.5, 1))
    # Uncut, this baseline's interval around a median of 1 would reach well past 1.
    assert 2 <= results["baselines"]["split"]["mean_points"] <= 3
    assert results["baselines"]["split"]["mean_volume"] <= 1


def test_bearings_near_north_get_one_short_arc(shops):
    bearings = np.random.default_rng(0).normal(0, 10, 205) % 360
    shops.assign(Sold=bearings).to_csv("shops (2).csv", index=False)
    results = run(*SHOPS, "model.period=360", "model.k=1", "trainer.epochs=10", picture=True)
    assert results["period"] == 360 and Path("out/report.png").exists()
    for method in results, results["no_features"], results["baselines"]["cqr"]:
        assert method["mean_volume"] < 90 and method["coverage"] > 0.7
    rows = pd.read_csv("out/predictions.csv")
    assert rows.lower_1.between(0, 360).all() and (rows.upper_1 > 360).all()
    assert list(rows.covered) == list(holds(rows, rows.target) | holds(rows, rows.target + 360))
    error = np.degrees(np.angle(np.exp(1j * np.radians(rows["median"] - rows.target))))
    assert results["median_error"] == pytest.approx(np.abs(error).mean())

    call(predict, "model=out/model.safetensors", "input=shops (2).csv", "output=sets.csv")
    written = pd.read_csv("sets.csv").iloc[rows.row].reset_index(drop=True)
    pd.testing.assert_frame_equal(written, rows[written.columns], atol=1e-3)


def test_the_worst_segment_is_where_the_labels_moved(shops, capsys):
    late = (shops.index >= 100) & (shops.region == "Ayr")
    shops.assign(Sold=shops.Sold + 50 * late).to_csv("shops (2).csv", index=False)
    results = run(*SHOPS, "split.time=true", "split.test=0.5", "data.drop=day")
    worst = results["worst_segments"][0]
    assert (worst["column"], worst["segment"], worst["coverage"]) == ("region", "Ayr", 0)
    assert worst["rows"] == late[:200].sum()
    assert "below the target" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:on held-out rows")  # True of so short a training.
def test_time_order_and_automatic_k(shops, capsys):
    shops["Sold"] = shops.price + 100 * (np.arange(205) % 2)  # Two far modes need two intervals.
    shops.to_csv("shops (2).csv", index=False)
    results = run(*SHOPS, "split.time=day", "trainer.epochs=20")
    (warning,) = capsys.readouterr().err.splitlines()
    assert "'day'" in warning and " of 41 rows" in warning  # The test rows, each counted once.
    latest = shops.sort_values("day")[-41:]
    assert list(pd.read_csv("out/predictions.csv").row) == list(latest.index)
    model = torchcdp.load("out/model.safetensors")
    assert results["k"] == model.k >= 2
    assert OmegaConf.load("out/config.yaml").model.k == "auto"  # As on any table.
    model.check_shift = False
    online = torchcdp.OnlineCalibrator(model).replay(latest, latest.Sold)
    assert results["online"]["coverage"] == online.contains(latest.Sold).double().mean()
    assert results["online"]["mean_volume"] == pytest.approx(online.volume.mean().item())


def test_the_sweepers_figure_ignores_calibration_and_test_rows(shops):
    before = run(*SHOPS, "split.time=true")
    shops.loc[112:, "Sold"] *= 100
    shops.to_csv("shops (2).csv", index=False)
    after = run(*SHOPS, "split.time=true")
    assert after["validation_volume"] == before["validation_volume"]
    assert after["mean_volume"] != before["mean_volume"]


def test_subjects_weights_and_settings_reach_fit(shops, monkeypatch):
    shops.assign(owner=np.arange(205) // 5).to_csv("shops (2).csv", index=False)
    fit, seen = torchcdp.ConformalRegressor.fit, {}

    def spy(self, x, y, **settings):
        seen.update(settings, rows=x.index)
        return fit(self, x, y, **settings)

    monkeypatch.setattr(torchcdp.ConformalRegressor, "fit", spy)
    keys = ["trainer.sample_weight=price", "trainer.precision=bfloat16"]
    results = run(*SHOPS, "split.by=owner", "trainer=thorough", *keys)
    assert list(results["columns"]) == ["day", "region"]
    assert list(map(int, seen["subjects"])) == list(seen["rows"] // 5)
    np.testing.assert_allclose(seen["sample_weight"], shops.price[seen["rows"]])
    assert [seen[key] for key in ("effort", "precision")] == ["thorough", "bfloat16"]
    assert set(pd.read_csv("out/predictions.csv").row // 5).isdisjoint(seen["rows"] // 5)


def test_several_targets(shops):
    both = ["data.target=[sold,price]", "model.joint=true", "model.alpha=0.2"]
    results = run(*SHOPS, *both, picture=True)
    assert Path("out/report.png").exists()
    rows = pd.read_csv("out/predictions.csv")
    assert results["rows"]["without_target"] == 0  # One target is enough to keep a row.
    unknown = rows.Sold_target.isna()
    assert unknown.any() and list(rows.Sold_covered.isna()) == list(unknown)
    sold, price = (holds(rows, rows[f"{name}_target"], f"{name}_") for name in ("Sold", "price"))
    assert results["joint_coverage"] == ((sold | unknown) & price).mean()
    assert results["targets"]["Sold"]["coverage"] == sold[~unknown].mean()
    assert results["targets"]["price"]["mean_volume"] == pytest.approx(rows.price_volume.mean())
    assert results["step"] == [1, None]

    call(predict, "model=out/model.safetensors", "input=shops (2).csv", "output=sets.csv")
    written = pd.read_csv("sets.csv").iloc[rows.row].reset_index(drop=True)
    assert list(written)[-3:] == ["price_volume", "Sold_median", "price_median"]
    pd.testing.assert_frame_equal(written, rows[written.columns], atol=1e-4, check_dtype=False)


def test_cross_conformal_learns_from_all_but_the_test_rows(shops, monkeypatch):
    fit, seen = torchcdp.CrossConformalRegressor.fit, []

    def spy(self, x, y, **settings):
        seen.extend(x.index)
        return fit(self, x, y, **settings)

    monkeypatch.setattr(torchcdp.CrossConformalRegressor, "fit", spy)
    results = run(*SHOPS, "model=cross", "model.folds=2")
    rows = pd.read_csv("out/predictions.csv")
    assert sorted([*seen, *rows.row]) == list(range(200))
    assert not list(Path("out").glob("*checkpoint*"))
    call(predict, "model=out/model.safetensors", "input=shops (2).csv", "output=sets.csv")
    written = pd.read_csv("sets.csv").iloc[rows.row].reset_index(drop=True)
    pd.testing.assert_frame_equal(written, rows[written.columns], atol=1e-4, check_dtype=False)
    # The baseline's network has not seen the calibration rows: it is that of a plain run.
    assert results["baselines"] == run(*SHOPS)["baselines"]


def test_a_gpu_without_float64_trains_and_reports(monkeypatch):
    with emulated_device(float64=False) as gpu:
        monkeypatch.setattr(processes, "choose_device", lambda _: gpu.device)
        results = run("data.rows=100", "trainer.epochs=1")
    x = from_generator("romano", 100, 0).x.iloc[pd.read_csv("out/predictions.csv").row]
    on_cpu = torchcdp.load("out/model.safetensors").predict(x)
    assert results["mean_volume"] == pytest.approx(on_cpu.volume.mean().item(), rel=1e-3)


def test_an_interrupted_run_resumes(monkeypatch, capsys):
    write, calls = Checkpoint.write, []

    def interrupt(self, *arguments, **options):
        write(self, *arguments, **options)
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
    where, how = capsys.readouterr().err.split("repeat the command with:")
    assert str(Path("out/checkpoint.safetensors").absolute()) in where
    assert run("data.rows=200", "trainer.epochs=4", *shlex.split(how)) == whole
    assert len(calls) == 2 * rounds
    assert not list(Path("out").glob("checkpoint*"))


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
        (["split.by=patient"], "needs data=table"),
        (["device=gpu"], "device must be"),
        (["net=cnn"], "needs a Dataset of images"),
        (["data=custom", "data._target_=builtins.dict"], "must return a Dataset"),
        ([*SHOPS, "data.target=sol"], "did you mean 'Sold'"),
        ([*SHOPS, "data.target=day"], "must hold numbers"),
        ([*SHOPS, "data.decimal=dot"], "`data.decimal` must be"),
    ],
)
def test_a_mistake_gives_one_line(capsys, arguments, message):
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out").exists()


def test_prediction_minds_the_notation_of_the_training_file(capsys):
    rows = "".join(f"{1 + i % 9}.500\t{i},25\n" for i in range(60))
    Path("flats.tsv").write_text(f"area\tprice\n{rows}tbd\t1,5\n")
    run("data=table", "data.path=flats.tsv", "data.target=price", "data.missing=[tbd]")
    Path("new.tsv").write_text("id\tarea\nA\t4.500\nB\ttbd\n")
    files = ["model=out/model.safetensors", "input=new.tsv", "output=sets.csv"]
    with pytest.raises(SystemExit):
        call(predict, *files)
    assert "'4.500' on line 2, which is ambiguous" in capsys.readouterr().err
    call(predict, *files, "decimal=comma")
    meant = torchcdp.load("out/model.safetensors").median(pd.DataFrame({"area": [4500, None]}))
    torch.testing.assert_close(torch.tensor(pd.read_csv("sets.csv")["median"]), meant)
