"""Seeded properties of the DP, the short way and the chain, on every back end."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchcdp import min_volume_sets
from torchcdp.dp import Chain, chunks
from torchcdp.dp.backends import select

CPU = torch.device("cpu")
NORMAL = torch.special.ndtri((torch.arange(129, dtype=torch.float64) + 0.5) / 129)

quick = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@st.composite
def problems(draw, most_cells=40, rows=24):
    """Grids, a count of cells and k. Widths are smooth or ragged, tied, nearly tied or zero."""
    cells = draw(st.integers(1, most_cells))
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    waves = random.uniform(0, 12, (rows, 1)) * np.linspace(0, 1, cells)
    widths = 1.2 + np.cos(waves + random.uniform(-1, 1, (rows, 1)))
    widths += random.choice([0, 0, 3], (rows, 1)) * random.random((rows, cells))
    if draw(st.booleans()):
        nudge = draw(st.sampled_from([0, 1, 30])) * torch.finfo(dtype).eps
        widths = widths.round(draw(st.integers(0, 1))) * (1 + nudge * random.random(widths.shape))
    widths *= widths > draw(st.sampled_from([0, 0.5, 2]))
    edges = np.pad(widths.cumsum(1), ((0, 0), (1, 0))) * draw(st.sampled_from([1, 1e-9, 1e12]))
    edges -= edges[:, cells // 2, None] * draw(st.sampled_from([0, 1, -100]))
    count = cells - draw(st.integers(0, cells - 1))
    return torch.tensor(edges).to(dtype), count, draw(st.integers(1, 5))


def runs_of(chosen):
    starts = [cell for cell in chosen if cell - 1 not in chosen]
    return list(zip(starts, [cell + 1 for cell in chosen if cell + 1 not in chosen], strict=True))


def rounded_sum(widths, chosen):
    return widths[list(chosen)].cumsum()[-1]


def solved_runs(grid, count, k):
    widths = grid.sort().values.diff()
    return select("numba", CPU).solve(widths, widths, [count], [k])[:, 0]


def paper_order(widths, runs):
    """The cells in the order of the chain, by the greedy rule with leftmost ends first."""
    order, ends = [], [list(run) for run in runs]
    while live := [run for run in ends if run[0] < run[1]]:
        offers = [(run, side) for run in live for side in (0, 1)]
        run, side = max(offers, key=lambda offer: widths[offer[0][offer[1]] - offer[1]])
        order.insert(0, run[side] - side)
        run[side] += 1 - 2 * side
    ends = [list(run) for run in runs]
    while free := set(range(len(widths))) - set(order):
        offers = [(run, side) for run in ends for side in (0, 1) if run[side] + side - 1 in free]
        run, side = min(offers, key=lambda offer: widths[offer[0][offer[1]] + offer[1] - 1])
        order.append(run[side] + side - 1)
        run[side] += 2 * side - 1
    return order


@quick
@given(problems(most_cells=8, rows=6))
def test_the_runs_are_the_least_of_all_choices(backend, problem):
    grid, count, k = problem
    _, found = select(backend, CPU).optimal_runs(grid, count, k, "grid")
    choices = itertools.combinations(range(grid.shape[1] - 1), count)
    allowed = [chosen for chosen in choices if len(runs_of(chosen)) <= k]
    for widths, runs in zip(grid.diff().numpy(), found.tolist(), strict=True):
        chosen = tuple(cell for run in runs for cell in range(*run))
        assert chosen in allowed
        assert runs_of(chosen) == [(first, stop) for first, stop in runs if first < stop]
        assert rounded_sum(widths, chosen) == min(rounded_sum(widths, c) for c in allowed)


@settings(quick, max_examples=60)
@given(problems())
def test_the_short_way_gives_the_runs_of_the_dp(backend, problem):
    short = select(backend, CPU).optimal_runs(*problem, "grid")
    assert torch.equal(short[1], solved_runs(*problem))


@quick
@given(
    problems(most_cells=16, rows=6), st.sampled_from(["conditional", "marginal"]), st.floats(0, 1)
)
def test_a_set_holds_the_labels_that_score_within_it(backend, problem, objective, share):
    grid, anchor, k = problem
    edges = grid.double()
    y = torch.cat([edges, edges[:, :-1].lerp(edges[:, 1:], share), edges * (1 + 4 * share) - 1], 1)
    chain = Chain(k, anchor, objective, backend, "spread")
    scores = chain.score(grid, y)
    assert torch.equal(scores, Chain(k, anchor, objective, "numba", "spread").score(grid, y))
    thresholds = scores.flatten().quantile(share, interpolation="lower")
    thresholds = torch.stack([thresholds.nextafter(thresholds - 1e300), thresholds])
    sets = chain.sets(grid, thresholds.tolist())
    assert torch.equal(sets[:, None].contains(y), scores[..., None] <= thresholds)
    # A single threshold takes a path of its own.
    assert chain.sets(grid, [thresholds[1].item()])[:, 0].tolist() == sets[:, 1].tolist()


@quick
@given(problems(most_cells=16, rows=6))
def test_scores_follow_the_greedy_order_even_in_ties(backend, problem):
    grid, anchor, k = problem
    cells, chain = grid.shape[1] - 1, Chain(k, anchor, backend=backend)
    middles = (grid.double()[:, 1:] + grid.double()[:, :-1]) / 2
    # A single label a row takes a path of its own.
    alone = chain.score(grid.repeat_interleave(cells, 0), middles.flatten()).view(-1, cells)
    assert torch.equal(alone, chain.score(grid, middles))
    runs = solved_runs(grid, anchor, k)
    for row, widths in enumerate(grid.diff().tolist()):
        order = paper_order(widths, [run for run in runs[row].tolist() if run[0] < run[1]])
        for step, cell in enumerate(order):
            if grid[row, cell].double() < middles[row, cell] < grid[row, cell + 1].double():
                assert math.ceil(alone[row, cell] * cells - 1e-12) == step + 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_which_rows_are_certified(backend, dtype):
    two_modes = NORMAL.exp() + 9 * (NORMAL > -0.5)
    easy = [NORMAL.exp(), two_modes, NORMAL.clamp(min=0), NORMAL.clamp(min=1.5), NORMAL * 0]
    tied, ragged = torch.arange(129.0), torch.arange(129) // 4 * 10 + NORMAL.exp()
    spoilt = [NORMAL.exp().index_fill(0, torch.tensor(60), bad) for bad in (math.nan, 0, math.inf)]
    grid = torch.stack([*easy, tied, ragged, *spoilt]).to(dtype)
    _, certified = select(backend, CPU).narrowest(grid, 116, 4)
    assert certified.tolist() == [True] * 5 + [False] * 5


def test_a_lead_that_the_dp_rounds_away_is_not_trusted(backend):
    # The first cell is the widest, but a float32 sum cannot tell it from the last.
    grid = torch.tensor([[-1 - 2**-21, *(cell / 2 for cell in range(31)), 16.0]])
    sets = min_volume_sets(grid, 31 / 32, 1, "quantiles", backend)
    assert sets.tolist() == [[(grid[0, 0].item(), 15.0)]]


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_rows_that_fall_back_are_sorted_or_named(backend, objective, monkeypatch):
    grid, chain = NORMAL.exp() + torch.arange(6)[:, None], Chain(2, 116, objective, backend)
    expected = chain.sets(grid, [0.9]).tolist(), chain.score(grid, grid[:, 7]).tolist()
    y, grid[1:4] = grid[:, 7].clone(), grid[1:4].flip(1)
    monkeypatch.setattr(chunks, "working_bytes", lambda device: 4000)
    assert (chain.sets(grid, [0.9]).tolist(), chain.score(grid, y).tolist()) == expected
    assert grid[2, 0] > grid[2, 1]
    grid[4, 50] = math.nan
    with pytest.raises(ValueError, match="row 4 holds NaN"):
        chain.sets(grid, [0.9])
