"""Every back end against another, kernel by kernel, on input that is full of ties."""

import pytest
import torch

from torchcdp.dp import chunks
from torchcdp.dp.backends import select

CPU = torch.device("cpu")


@pytest.fixture
def pair(backend):
    return select(backend, CPU), select("torch" if backend == "numba" else "numba", CPU)


def tied_widths(generator, rows, items, dtype=torch.float32):
    """Tenths, whose sums round; some rows are mostly zero, and some lose small terms."""
    widths = torch.randint(0, 6, (rows, items), generator=generator).to(dtype) / 10
    widths[1::3] *= torch.rand(widths[1::3].shape, generator=generator) < 0.3
    widths[2::3, ::4] *= 1e7
    return widths


@pytest.mark.parametrize(
    ("rows", "items", "counts", "budgets", "dtype"),
    [
        (37, 16, [13, 5, 16, 9], [3, 5, 1, 2], torch.float32),
        (64, 9, [2], [2], torch.float64),
        (2, 6, [5], [40], torch.float32),
        (2, 1, [1], [1], torch.float32),
        (0, 4, [2], [2], torch.float32),
    ],
)
def test_solve(pair, generator, rows, items, counts, budgets, dtype):
    extend = tied_widths(generator, rows, items, dtype)
    for start in (extend, torch.zeros_like(extend)):
        assert torch.equal(*(kernels.solve(start, extend, counts, budgets) for kernels in pair))


@pytest.mark.parametrize("items", [255, 256, 257, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_skips_reach_items_at_the_limit_of_a_byte(generator, items, dtype):
    widths = tied_widths(generator, 40, items, dtype) + 1
    widths[:20, -4:-1] = -0.0
    query = widths, widths, [3, 140, items - 1], [2, 3, 2]
    runs = select("numba", CPU).solve(*query)
    assert torch.equal(runs, select("torch", CPU).solve(*query))
    assert runs[0, 0, 0].tolist() == [items - 4, items - 1]


def test_a_run_longer_than_a_byte_counts(backend):
    widths = torch.ones(1, 258)
    widths[0, 0] = 2
    runs = select(backend, CPU).solve(widths, widths, [257], [1])
    assert runs.flatten().tolist() == [1, 258]


def test_chunks_and_strided_input(pair, generator, monkeypatch):
    widths = tied_widths(generator, 16, 75).T[:, ::2]
    runs = pair[1].solve(widths, widths, [5], [2])
    monkeypatch.setattr(chunks, "working_bytes", lambda device: 17_000)
    assert torch.equal(pair[0].solve(widths, widths, [5], [2]), runs)
