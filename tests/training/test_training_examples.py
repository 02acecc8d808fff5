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
