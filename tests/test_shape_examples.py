"""The examples with a label for each pixel and for each graph, at a small size."""

import runpy
from pathlib import Path

import pandas as pd
import pytest
import torch

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, **options):
    with torch.random.fork_rng():
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**options)


def test_two_pieces_pay_for_hidden_pixels(tmp_path):
    results = run("inpainting", epochs=4, rows=(500, 40, 40), picture=tmp_path / "sets.png")
    assert all(coverage > 0.85 for coverage, _ in results.values())
    assert results["k = 2"][1] < 0.7 * min(results["k = 1"][1], results["CQR"][1])
    assert (tmp_path / "sets.png").stat().st_size > 5000


def test_a_graph_network_learns_a_property_of_chains(tmp_path, generator):
    carbons = torch.randint(1, 15, (250,), generator=generator)
    y = torch.randn(250, generator=generator) / 4 - carbons / 2
    table = pd.DataFrame({"smiles": ["C" * n + "O" for n in carbons.tolist()], "y": y.numpy()})
    table.to_csv(tmp_path / "chains.csv", index=False)
    for coverage, size in run("molecules", path=tmp_path / "chains.csv", epochs=12).values():
        assert coverage == pytest.approx(0.9, abs=0.11) and size < 0.5 * (y.max() - y.min())
