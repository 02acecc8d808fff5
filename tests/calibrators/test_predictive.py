"""Calibrated quantiles and probabilities hold for any network, ties included."""

import math

import pytest
import torch
from released import FIXTURES
from scipy import stats
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor

LEVELS = (torch.arange(17, dtype=torch.float64) + 0.5) / 17
NORMAL = torch.special.ndtri(LEVELS)


def rows(generator, n, case):
    mean, z = torch.randn(2, n, generator=generator, dtype=torch.float64)
    grid, y = mean[:, None] + NORMAL, mean + z
    return {
        "right": (grid, y),
        "float32": (grid.float() + 1e5, y + 1e5),
        "too narrow": (grid / 30 + 1, y),
        "a point": (mean[:, None].expand(-1, 2), y),
        "point masses": (grid.clamp(min=0), y.clamp(min=0)),
        "tied labels": (1e9 + NORMAL.expand(n, -1), 1e9 + z.round()),
    }[case]


def identity(**settings):
    return ConformalRegressor(nn.Identity(), alpha=0.5, **settings)


@pytest.mark.parametrize("case", ["right", "float32", "too narrow", "a point", "tied labels"])
def test_every_row_left_out_in_turn_keeps_each_level(generator, case):
    grid, y = rows(generator, 20, case)
    bounds, probabilities = [], []
    for row in range(20):
        rest = torch.arange(20) != row
        model = identity().calibrate(grid[rest], y[rest])
        bounds.append(model.quantiles(grid, [0.9, 0.12, 0.5], calibrated=True)[row])
        probabilities.append(model.cdf(grid, y, calibrated=True)[row])
    upper, lower, middle = torch.stack(bounds).T
    misses = torch.stack([y > upper, y < lower, y > middle]).sum(1)
    ranks = (20 * torch.stack(probabilities)).round().sort().values
    assert (misses <= torch.tensor([2, 2, 10])).all() and (ranks >= torch.arange(1, 21)).all()
    if case != "tied labels":
        assert (misses.tolist(), ranks.tolist()) == ([2, 2, 10], list(range(1, 21)))


@pytest.mark.parametrize("case", ["too narrow", "point masses", "tied labels"])
def test_seeded_probabilities_are_uniform(generator, case):
    model = identity().calibrate(*rows(generator, 8000, case))
    smooth = model.cdf(*rows(generator, 8000, case), calibrated=True, seed=0)
    assert stats.kstest(smooth, "uniform").statistic < 0.025


def test_a_right_network_is_left_nearly_as_it_is(generator):
    grid, y = rows(generator, 8000, "point masses")
    model = identity().calibrate(grid, y)
    at_zero = model.cdf(grid, 0 * y, calibrated=True)
    assert (at_zero - (grid == 0).double().mean(1)).abs().max() < 0.08
    bounds = model.quantiles(grid, [0.1, 0.9], calibrated=True)
    assert (y < bounds[:, 0]).double().mean() <= 0.1
    assert (y > bounds[:, 1]).double().mean() <= 0.105
    assert (bounds - model.quantiles(grid, [0.1, 0.9])).abs().max() < 0.1


def test_groups_outputs_and_saving(generator, tmp_path):
    groups = torch.arange(4000) % 2
    scale = (1 + groups[:, None]) * torch.tensor([1.0, 5.0])
    grid, y = NORMAL.expand(4000, 2, -1), torch.randn(4000, 2, generator=generator) * scale
    identity(joint=True).calibrate(grid, y, groups=groups).save(tmp_path / "model")
    model = torchcdp.load(tmp_path / "model")
    upper = model.quantiles(grid[:2], 0.9, calibrated=True, groups=[0, 1])
    torch.testing.assert_close(upper, 1.2816 * scale[:2].double(), rtol=0.1, atol=0)
    reached = model.cdf(grid[:2], upper, calibrated=True, groups=[0, 1])
    assert ((reached >= 0.9) & (reached < 0.902)).all()
    with pytest.raises(ValueError, match="only with calibrated=True"):
        model.quantiles(grid[:2], 0.9, groups=[0, 1])


def test_levels_beyond_the_rows_are_unbounded(generator):
    grid, y = rows(generator, 20, "right")
    with pytest.warns(UserWarning, match="at least 99 calibration rows"):
        bounds = identity().calibrate(grid, y).quantiles(grid[:1], [0.01, 0.99], calibrated=True)
    assert bounds.tolist() == [[-math.inf, math.inf]]


def test_an_older_file_must_be_calibrated_again(generator):
    model = torchcdp.load(FIXTURES / "v1" / "identity.safetensors")
    grid, y = rows(generator, 20, "right")
    with pytest.raises(RuntimeError, match="call calibrate again"):
        model.cdf(grid[:, :7], y, calibrated=True)
    assert model.calibrate(grid[:, :7], y).cdf(grid[:, :7], y, calibrated=True).max() == 1
