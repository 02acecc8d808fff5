import math

import pytest
import torch
from scipy import stats
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import FromPoint

NORMAL = torch.special.ndtri((torch.arange(129, dtype=torch.float64) + 0.5) / 129)


def test_draws_follow_each_rows_grid_and_keep_to_the_target():
    grid, model = torch.stack([NORMAL, 5 + 2 * NORMAL]), ConformalRegressor(nn.Identity())
    draws = model.sample(grid, 4000, seed=0)
    assert stats.kstest(draws[0], "norm").statistic < 0.03
    assert stats.kstest(draws[1], stats.norm(5, 2).cdf).statistic < 0.03
    model.bounds, model.step = (0, None), 0.5
    assert torch.equal(model.sample(grid, 4000, seed=0), (2 * draws).round().clamp(min=0) / 2)


def test_calibrated_draws_have_the_errors_spread_and_dependence(generator):
    errors = 2 + torch.randn(3000, 1, generator=generator) * torch.tensor([0.3, -3.0])
    errors[:100, 1] = math.nan
    model, x = ConformalRegressor(FromPoint()), torch.zeros(3000, 2)
    draws = model.calibrate(x, errors).sample(x[:1] + 10, 3000, calibrated=True, seed=0)[0]
    assert stats.kstest(draws[0], stats.norm(12, 0.3).cdf).statistic < 0.04
    assert stats.kstest(draws[1], stats.norm(12, 3).cdf).statistic < 0.04
    assert draws.corrcoef()[0, 1] < -0.9
    with pytest.warns(UserWarning, match="all draws are equal"):
        model.sample(x[:1], 5)
