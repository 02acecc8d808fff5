import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import SHOPS, call, holds, run, write_shops
from omegaconf import OmegaConf
from PIL import Image
from tiny_models import image_folder, text_folder, texts_and_labels

import torchcdp
from torchcdp.cli.commands import calibrate, predict
from torchcdp.nn import backbones

SERVE = ["model=out/model.safetensors", "input=shops (2).csv", "output=sets.csv"]
CNN = ["net=cnn", "net.channels=[2]", "net.hidden=4"]


@pytest.fixture(autouse=True)
def inside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    write_shops()


def assert_served_as_tested():
    tested = pd.read_csv("out/predictions.csv")
    served = pd.read_csv("sets.csv").iloc[tested.row].reset_index(drop=True)
    pd.testing.assert_frame_equal(served, tested[served.columns], atol=1e-4, check_dtype=False)


def test_the_bundled_mlp_takes_text_and_several_targets_and_is_served():
    results = run(*SHOPS, "data.target=[sold,price]", "net=mlp", "net.hidden=[4]")
    assert results["columns"] == {"day": "date", "region": "text"}
    assert OmegaConf.load("out/config.yaml").net.outputs == 2
    assert b"backbones" not in Path("out/model.safetensors").read_bytes()
    call(predict, *SERVE)
    assert_served_as_tested()


def test_a_network_in_the_current_folder_is_served_only_when_its_config_is_named(capsys):
    Path("my_shop_net.py").write_text("from commands import linear as shop_net\n")
    optimizer = "trainer.optimizer={_target_:torch.optim.SGD,_partial_:true,lr:0.01}"
    run(*SHOPS, "net._target_=my_shop_net.shop_net", "+net.in_features=auto", optimizer)
    assert b"shop_net" not in Path("out/model.safetensors").read_bytes()
    with pytest.raises(SystemExit, match="1"):
        call(predict, *SERVE)
    assert f"net={Path('out/config.yaml')}" in capsys.readouterr().err
    call(predict, *SERVE, "net=out/config.yaml")
    assert_served_as_tested()


def test_new_rows_may_lack_a_column_of_free_text(capsys):
    rng, table = np.random.default_rng(0), write_shops()
    words = ["old", "mill", "river", "stone", "quiet", "north", "lane", "green", "high", "barn"]
    table["note"] = [" ".join(rng.choice(words, 6)) for _ in range(len(table))]
    table.to_csv("shops (2).csv", index=False)
    assert "note" in run(*SHOPS, "baselines=[]")["columns"]
    table.drop(columns="note").to_csv("shops (2).csv", index=False)
    call(predict, *SERVE)
    empty = torchcdp.load("out/model.safetensors").median(table.assign(note=""))
    np.testing.assert_allclose(pd.read_csv("sets.csv")["median"], empty, atol=1e-4)
    call(calibrate, *SERVE, "output=new.safetensors")
    table.drop(columns="region").to_csv("shops (2).csv", index=False)
    with pytest.raises(SystemExit, match="1"):
        call(predict, *SERVE)
    assert "no column 'region'" in capsys.readouterr().err


def test_a_pretrained_model_reads_a_column_of_text(tmp_path, capsys):
    texts, y = texts_and_labels(100)
    table = pd.DataFrame({"Title": [None, *texts[1:]], "shop": ["a", "b"] * 50, "y": y})
    table.to_csv("shops (2).csv", index=False)
    arguments = [*SHOPS[:2], "data.target=y", "net=pretrained", f"net.name={text_folder('bert')}"]
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    assert "net.column" in capsys.readouterr().err
    results = run(*arguments, "net.column=title", "trainer.accumulate=2", "baselines=[]")
    assert results["columns"] == {"Title": "text"}
    shutil.rmtree("bert")
    call(predict, *SERVE)
    assert_served_as_tested()
    call(calibrate, *SERVE, "output=new.safetensors")
    assert len(torchcdp.load("new.safetensors").calibration_scores) == 100


def test_image_paths_start_from_the_tables_folder_and_a_bad_one_names_its_row(capsys):
    Path("photos").mkdir()
    for i in range(60):
        Image.new("L", (8, 8), 4 * i).save(f"photos/{i}.png")
    table = pd.DataFrame({"file": [f"{i}.png" for i in range(60)], "y": np.arange(60) / 7})
    table.to_csv("photos/t.csv", index=False)
    arguments = ["data=table", "data.path=photos/t.csv", "data.target=y", "baselines=[]"]
    arguments += ["net=pretrained", f"net.name={image_folder('resnet')}"]
    assert run(*arguments)["columns"] == {"file": "image"}
    call(predict, *SERVE, "input=photos/t.csv")
    assert_served_as_tested()

    Path("photos/41.png").write_text("broken")
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    assert "row 41 " in capsys.readouterr().err
    Path("photos/41.png").unlink()
    with pytest.raises(SystemExit, match="1"):
        call(predict, *SERVE, "input=photos/t.csv")
    assert "'41.png', which is no file, in row 41" in capsys.readouterr().err


def test_a_dataset_is_split_and_its_test_rows_are_read_once():
    results = run("data=custom", "data._target_=commands.Glows", *CNN, "trainer.tensorboard=true")
    assert results["rows"] == {"train": 56, "calibration": 24, "test": 20, "without_target": 0}
    rows = pd.read_csv("out/predictions.csv")
    assert results["coverage"] == holds(rows, rows.target).mean()
    # A second reading would pair other images with these labels.
    assert abs(np.corrcoef(rows["median"], rows.target)[0, 1]) > 0.9
    assert list(Path("out/tensorboard").rglob("events*"))

    new = ["data._target_=commands.Glows", "+data.rows=33", "output=new.safetensors"]
    call(calibrate, "model=out/model.safetensors", *new)
    model = torchcdp.load("new.safetensors", backbones.cnn(2, [2], 4))
    assert len(model.calibration_scores) == 33


def test_given_parts_are_kept_and_the_seed_fixes_the_run():
    arguments = ["data=custom", "data._target_=commands.three_parts", "net=mlp", "net.hidden=[4]"]
    results = run(*arguments)
    assert results["rows"] == {"train": 64, "calibration": 30, "test": 20, "without_target": 0}
    torch.rand(1)
    assert run(*arguments) == results
