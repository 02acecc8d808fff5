import math

import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression

from torchcdp import min_volume_sets
from torchcdp.dp import Chain, chunks

objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])
tails = pytest.mark.parametrize("tail", ["distance", "spread"])


def grids(generator, rows=24, n=14):
    """Smooth rows, rows with point masses, and a constant one."""
    values = torch.randn(rows, n, generator=generator, dtype=torch.float64)
    values[::2] = values[::2].round(decimals=0) / 3
    values[1] = 0.1
    return values.sort().values


def greedy_order(edges, pieces):
    """The chain from the paper's words, for grids with no ties."""
    widths = np.diff(edges)
    anchor = {c for c in range(len(widths)) if any(a <= edges[c] < b for a, b in pieces)}
    order, held = [], set(anchor)
    while held:
        cell = max((c for c in held if not {c - 1, c + 1} <= held), key=widths.__getitem__)
        held.remove(cell)
        order.insert(0, cell)
    while len(order) < len(widths):
        free = [c for c in range(len(widths)) if c not in order and {c - 1, c + 1} & set(order)]
        order.append(min(free, key=widths.__getitem__))
    return order


def test_follows_the_greedy_chain_through_the_optimum(backend, generator):
    grid = torch.randn(20, 17, generator=generator, dtype=torch.float64).sort().values
    chain, optimum = Chain(3, 10, backend=backend), min_volume_sets(grid, 10 / 16, 3, "quantiles")
    assert chain.sets(grid, [10 / 16])[:, 0].tolist() == optimum.tolist()
    scores = chain.score(grid, (grid[:, 1:] + grid[:, :-1]) / 2)
    for row, edges in enumerate(grid.numpy()):
        order = greedy_order(edges, optimum[row].tolist())
        np.testing.assert_allclose(scores[row, order], (np.arange(16) + 0.5) / 16, atol=1e-7)


@objectives
@tails
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1e-5), (0, 1e-9), (-3e12, 1e12)])
def test_sets_and_scores_agree_exactly(backend, generator, objective, tail, offset, scale):
    grid = grids(generator) * scale + offset
    chain = Chain(3, 9, objective, backend, tail)
    y = torch.randn(24, 30, generator=generator, dtype=torch.float64) * 2 * scale + offset
    ends = chain.sets(grid, chain.score(grid, y[:, :4])).numpy().reshape(24, -1)
    y = torch.cat([y, grid, torch.from_numpy(ends).nan_to_num(offset)], 1)
    y = torch.cat([y, y.nextafter(y + 1e300), y.nextafter(y - 1e300)], 1)
    scores = chain.score(grid, y)
    assert chain.sets(grid, scores).contains(y).all()
    assert not chain.sets(grid, scores.nextafter(scores.new_zeros(()))).contains(y).any()
    for threshold in scores.flatten()[::997].tolist():
        sets = chain.sets(grid, [threshold])
        assert torch.equal(sets.contains(y), scores <= threshold)


@objectives
@tails
def test_sets_are_nested_and_well_formed(backend, generator, objective, tail):
    grid = grids(generator)
    limits = [-1.0, 0.0, *np.geomspace(0.01, 100, 60), math.inf]
    sets = Chain(3, 9, objective, backend, tail).sets(grid, limits)
    assert sets.count.max() == 3
    assert not (sets.lower[..., 1:] <= sets.upper[..., :-1]).any()
    assert torch.equal(sets.lower.isnan(), torch.arange(3) >= sets.count[..., None])
    small, large = sets[:, :-1], sets[:, 1:]
    within = (large.lower[..., None, :] <= small.lower[..., None]) & (
        small.upper[..., None] <= large.upper[..., None, :]
    )
    assert (within.any(-1) | small.lower.isnan()).all()
    assert (sets.count[:, :2] == 0).all()
    assert sets[:, -1].tolist() == [[(-math.inf, math.inf)]] * 24
    assert sets.volume[:, -2].isfinite().all()


@objectives
def test_back_ends_and_chunks_agree(generator, objective, monkeypatch):
    grid, y = grids(generator, 50, 33).float(), torch.randn(50, 9, generator=generator)
    fused, tensor = (Chain(4, 25, objective, backend) for backend in ("numba", "torch"))
    scores, sets = fused.score(grid, y), fused.sets(grid, [0.3, 0.9, 2.5])
    assert torch.equal(tensor.score(grid, y), scores)
    assert tensor.sets(grid, [0.3, 0.9, 2.5]).tolist() == sets.tolist()
    monkeypatch.setattr(chunks, "working_bytes", lambda device: 4000)
    assert torch.equal(fused.score(grid, y), scores)
    assert fused.sets(grid, [0.3, 0.9, 2.5]).tolist() == sets.tolist()


def test_goes_on_by_distance_past_the_grid():
    grid = torch.tensor([[0.0, 1.0, 3.0]])
    assert Chain(1, 1).score(grid, torch.tensor([[-2.0, 7.0]]))[0].tolist() == pytest.approx([3, 5])
    assert Chain(1, 1).sets(grid, [3.0]).tolist() == [[[(-2, 5)]]]


def test_prices_are_the_isotonic_fit_to_the_widths(backend, generator):
    widths = torch.rand(10, 20, generator=generator, dtype=torch.float64).round(decimals=1) + 0.1
    grid = torch.nn.functional.pad(widths.cumsum(1), (1, 0))
    middles = (grid[:, 1:] + grid[:, :-1]) / 2
    order = Chain(3, 12, "conditional", backend).score(grid, middles).argsort()
    prices = Chain(3, 12, "marginal", backend).score(grid, middles).gather(1, order)
    expected = [20 * isotonic_regression(row).x for row in widths.gather(1, order).numpy()]
    np.testing.assert_allclose(prices, expected, rtol=2**-10)


def test_marginal_sets_are_density_level_sets(backend):
    sigma = torch.tensor([0.5, 1.0, 30.0], dtype=torch.float64)
    grid = sigma[:, None] * torch.special.ndtri((torch.arange(257) + 0.5) / 257)
    density = 0.1
    volume = Chain(2, 230, "marginal", backend).sets(grid, [1 / density]).volume[:, 0]
    half = sigma * (-2 * torch.log(density * sigma * math.sqrt(2 * math.pi))).clamp(min=0).sqrt()
    torch.testing.assert_close(volume, 2 * half, rtol=0.03, atol=0)


@objectives
def test_stays_on_its_device(objective):
    grid, chain = torch.zeros(5, 6, device="meta"), Chain(2, 4, objective)
    assert chain.score(grid, torch.zeros(5)).is_meta
    assert chain.sets(grid, [0.5, 0.9]).lower.is_meta


@pytest.mark.parametrize(
    ("grid", "y", "cause"),
    [
        ((4, 5), (3,), "y must"),
        ((4, 5), (4, 1, 1), "y must"),
        ((5,), (5,), "grid must"),
        ((4, 2), (4,), "anchor"),
    ],
)
def test_bad_shapes(grid, y, cause):
    with pytest.raises(ValueError, match=cause):
        Chain(2, 3).score(torch.zeros(grid), torch.zeros(y))


def test_the_operators_keep_the_first_release_s_arguments():
    grid, y, settings = (
        torch.tensor([[0.0, 1.0, 3.0]]),
        torch.tensor([6.0]),
        (1, 1, "conditional", "auto"),
    )
    assert torch.ops.torchcdp.chain_score(grid, y, *settings, 0).item() == pytest.approx(4)
    assert torch.ops.torchcdp.chain_score(grid, y, *settings, 0, "spread").item() == pytest.approx(
        2
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_price_gives_the_set_that_it_gives_among_several(generator, dtype):
    """Alone it mostly needs no hull. Scores, and prices near them, are the hardest thresholds."""
    widths = torch.randn(600, 40, generator=generator).cumsum(1).div(4).exp()
    widths[::3] = widths[::3].round(decimals=1)
    grid, chain = widths.cumsum(1).to(dtype), Chain(3, 34, "marginal", "numba", "spread")
    scores = chain.score(grid, grid[:, 1::7] - 0.01)
    for column in torch.cat([scores * factor for factor in (1, 0.999, 1.001, 1.3)], 1).split(1, 1):
        alone, among = chain.sets(grid, column), chain.sets(grid, column.repeat(1, 2))[:, :1]
        np.testing.assert_array_equal(alone.numpy(), among.numpy())


@objectives
def test_an_absent_label_has_no_score(backend, generator, objective):
    grid, chain = grids(generator, 3), Chain(3, 9, objective, backend, "spread")
    y = torch.tensor([0.0, math.nan, 9.0])
    scores = chain.score(grid, y)
    assert scores[1].isnan() and torch.equal(scores[::2], chain.score(grid[::2], y[::2]))
