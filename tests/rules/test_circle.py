import itertools
import math

import pytest
import torch

from torchcdp.dp import Chain
from torchcdp.dp.levels import GridLevels
from torchcdp.rules.targets.circle import Circle

LEVELS = (torch.arange(65, dtype=torch.float64) + 0.5) / 65
NORMAL = torch.special.ndtri(LEVELS)


def uniform(generator, *shape):
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def least_volumes(grid, period, count, k):
    """By trying every choice of `count` of the cells round the circle."""
    edges = grid.remainder(period).sort().values
    widths = torch.cat([edges, edges[:, :1] + period], 1).diff()
    choices = torch.tensor(list(itertools.product([0, 1], repeat=grid.shape[1])))
    arcs = (choices > choices.roll(1, 1)).sum(1)
    return (widths @ choices[(choices.sum(1) == count) & (arcs <= k)].double().T).amin(1)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_sets_are_the_smallest_unions_of_arcs(generator, k, backend):
    grid = 360 * uniform(generator, 300, 11)
    grid[:100] = (grid[:100] / 30).floor() * 30  # Ties and point masses.
    grid += (1000 * uniform(generator, 300, 1) - 500).round()
    for count in (1, 4, 7, 9, 10):
        chain = Chain(k, count, backend=backend)
        sets = Circle(period=360.0).sets(chain, grid, [count / 10])[:, 0]
        assert sets.volume.tolist() == pytest.approx(least_volumes(grid, 360, count, k), abs=1e-7)
        assert not ((sets.lower < 0) | (sets.lower >= 360)).any()
        assert (sets[:, None].contains(grid).sum(1) > count).all()


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
@pytest.mark.parametrize(
    "circle",
    [
        Circle(period=360.0),
        Circle(period=math.tau),
        Circle(period=24.0, step=1.0),
        Circle(period=math.tau, step=math.tau / 16, slack=2.0**-22),
    ],
)
def test_a_set_holds_a_label_exactly_when_it_scores_within_the_threshold(
    generator, circle, objective
):
    period, chain = circle.period, Chain(3, 9, objective, tail="spread")
    grid = uniform(generator, 60, 13) * 3 * uniform(generator, 60, 1) ** 3
    grid[:10], grid[10:15] = (grid[:10] * 8).round() / 8, 0
    grid = (grid + 4 * uniform(generator, 60, 1).round(decimals=1) - 2) * period
    y = (6 * uniform(generator, 60, 20) - 3) * period
    y = torch.cat([y, (y * 48 / period).round() * period / 48, grid, 0 * grid - 1e-20], 1)
    thresholds = circle.score(chain, grid, y)[:, 16:44].sort().values
    thresholds[:, -1] = math.inf
    sets = circle.sets(chain, grid, thresholds)

    ends = torch.cat([sets.lower, sets.upper], -1).flatten(1).nan_to_num()
    y = torch.cat([y, ends, ends + 2e-12 * period, ends - 2e-12 * period], 1)
    within = circle.score(chain, grid, y)[:, None] <= thresholds[..., None]
    assert torch.equal(sets[..., None].contains(y[:, None]), within)
    assert sets[:, -1].tolist() == [[(0, period)]] * 60
    assert not ((sets.lower < 0) | (sets.lower >= period)).any()
    assert not (sets.lower[..., 1:] <= sets.upper[..., :-1]).any()
    assert not (sets.upper >= sets.lower[..., :1] + period)[sets.volume < period].any()


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_turning_the_grid_turns_the_sets(generator, objective):
    circle, chain = Circle(period=360.0), Chain(2, 14, objective, tail="spread")
    grid, y, angle = (360 * uniform(generator, 100, n) for n in (20, 30, 1))
    scores = circle.score(chain, grid, y)
    for turned in (grid + angle, (grid + angle) % 360):
        torch.testing.assert_close(circle.score(chain, turned, y + angle - 720), scores)


def test_a_grid_wider_than_a_turn_is_folded():
    circle = Circle(period=360.0)
    edges = circle.unroll(10 + 100 * NORMAL[None], GridLevels())[0]
    turns = 360 * torch.arange(-3, 4)[:, None]
    wrapped = torch.special.ndtr((edges - 10 + turns) / 100).sum(0)
    assert (wrapped.diff() * 65).tolist() == pytest.approx([1] * 64, abs=0.3)
    sets = circle.sets(Chain(4, 52), 10 + 100 * NORMAL[None], [52 / 64])[0, 0]
    assert sets.hull().volume == pytest.approx(2 * 100 * 1.28, rel=0.03)

    # Two point masses, whole turns apart, are one.
    twice = torch.tensor([[5.0] * 10 + [725.0] * 10])
    assert circle.sets(Chain(2, 17), twice, [0.85])[0, 0].tolist() == [(5, 5)]


def test_hours_join_across_midnight_and_the_likeliest_come_first():
    hours, chain = Circle(period=24.0, step=1.0), Chain(2, 36)
    grid = torch.tensor([[23.0] * 14 + [0.0] * 12 + [1.0] * 8 + [12.0] * 6 + [6.0]])
    sets = hours.sets(chain, grid, [0.2, 0.5, 0.75, 0.9])[0]
    assert sets.tolist() == [[(23, 23)], [(23, 24)], [(23, 25)], [(12, 12), (23, 25)]]
    assert hours.size(sets).tolist() == [1, 2, 3, 4]


def test_rounded_multiples_of_a_step_count_as_points_in_any_turn():
    y = torch.arange(-3600, 7200, dtype=torch.float64) * 0.1
    tenths = Circle(period=360.0, step=0.1)
    assert not tenths.breaches(y)[0].where.any()
    assert tenths.breaches(y + 0.01)[0].where.all()
    single = y.float().double()
    assert not tenths.rounded_like(single).breaches(single)[0].where.any()
    assert tenths.rounded_like(y) == tenths
