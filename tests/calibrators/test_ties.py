"""Discrete rows keep their coverage, and their uniform p-values, however the network rounds."""

import pytest
import torch
from scipy import stats
from torch import nn

from torchcdp import ConformalRegressor

NORMAL = torch.special.ndtri((torch.arange(17, dtype=torch.float64) + 0.5) / 17)
objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])


class Stretch(nn.Module):
    """One grid for all rows, stretched by x: a change in x stands for rounding."""

    def __init__(self, width=1.0):
        super().__init__()
        self.quantiles = nn.Parameter(width * (NORMAL + NORMAL**2 / 20))

    def forward(self, x):
        return 2.1 + (1 + x) * self.quantiles


@objectives
@pytest.mark.parametrize("noise", [0, -1e-6, 1e-6])
def test_seeded_p_values_are_uniform(generator, objective, noise):
    y, y_new = torch.poisson(torch.full((2, 5000), 2.0), generator)
    x = torch.zeros(5000, 1, dtype=torch.float64)
    model = ConformalRegressor(Stretch(), objective=objective, check_shift=False).calibrate(x, y)
    smooth = model.p_value(x + noise, y_new, seed=1)
    assert stats.kstest(smooth, "uniform").statistic < 0.03
    inside = model.predict(x + noise).contains(y_new)
    assert torch.equal(inside, model.p_value(x + noise, y_new) > 0.1)


def test_a_price_may_move_by_a_whole_step(generator):
    y = torch.poisson(torch.full((500,), 2.0), generator)
    x = torch.zeros(500, 1, dtype=torch.float64)
    # Over these widths the price at the threshold crosses several of its steps.
    for width in 1.5 * (1 + 5e-5 * torch.arange(40, dtype=torch.float64)):
        model = ConformalRegressor(
            Stretch(width), objective="marginal", check_shift=False
        ).calibrate(x, y)
        assert model.predict(x + 6e-5).contains(y).sum() >= 451
