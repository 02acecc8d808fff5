"""The programs in examples/, at a small size."""

import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "options", "without_features"),
    [
        ("digits", {"epochs": 3}, 324),
        ("sequences", {"rows": 600, "epochs": 6}, 6.58),
        ("lightning_module", {"epochs": 10}, 240),
    ],
)
def test_an_example_covers_and_learns(name, options, without_features, tmp_path, monkeypatch):
    if name == "lightning_module":
        pytest.importorskip("lightning")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        coverage, size = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**options)
    assert 0.8 <= coverage <= 0.98 and size < 0.9 * without_features


@pytest.mark.parametrize("way", ["fit", "trainer", "accelerate"])
def test_a_pretrained_model_trains_in_three_ways_and_then_calibrates(way, tmp_path, monkeypatch):
    pytest.importorskip("accelerate")
    tiny = pytest.importorskip("tiny_models")
    monkeypatch.chdir(tmp_path)
    train = runpy.run_path(str(EXAMPLES / "pretrained.py"))[f"by_{way}"]
    texts, y = tiny.texts_and_labels(900)
    with torch.random.fork_rng():
        options = {} if way == "fit" else {"epochs": 8}
        model = train(tiny.text_folder(tmp_path / "backbone"), texts[:320], y[:320], **options)
    sets = model.calibrate(texts[320:600], y[320:600]).predict(texts[600:])
    assert 0.84 <= sets.contains(y[600:]).double().mean() <= 0.96
    assert (model.median(texts) - y).abs().mean() < 2.5  # Without the texts it is 5.
