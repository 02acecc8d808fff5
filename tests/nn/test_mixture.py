import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp.nn import mixture

LEVELS = (np.arange(129) + 0.5) / 129


def cdf(weight, location, scale, points):
    each = stats.logistic.cdf(points[..., None], location[:, None], scale[:, None])
    return (each * weight[:, None].numpy()).sum(-1)


def test_one_component_gives_the_closed_form():
    grid = mixture.quantiles(*torch.tensor([[[1.0]], [[2.0]], [[0.3]]]), 129)
    np.testing.assert_allclose(grid[0], stats.logistic.ppf(LEVELS, 2, 0.3), atol=1e-4)


@pytest.mark.parametrize("components", [2, 8, 30, 70])
def test_quantiles_invert_the_cdf(components, generator):
    raw = torch.randn(200, 3 * components + 2, generator=generator)
    log_weight, location, scale = mixture.unpack(raw)
    grid = mixture.quantiles(log_weight.exp(), location, scale, 129)
    error = np.abs(cdf(log_weight.exp(), location, scale, grid.numpy()) - LEVELS)
    assert (grid.diff() >= 0).all()
    assert error.mean() < 0.003
    assert np.quantile(error, 0.99) < 0.03


def test_sharp_modes_leave_the_gap_between_them_empty():
    location = torch.tensor([[-3.0, 3.0] * 15])
    grid = mixture.quantiles(torch.full((1, 30), 1 / 30), location, torch.full((1, 30), 0.01), 128)
    assert ((grid.abs() - 3).abs() < 0.1).all()


def test_log_mass_matches_a_difference_of_cdfs(generator):
    log_weight, location, scale = mixture.unpack(torch.randn(50, 14, generator=generator).double())
    start, width = torch.rand(2, 50, generator=generator).double()
    ends = cdf(log_weight.exp(), location, scale, torch.stack([start, start + width], 1).numpy())
    mass = mixture.log_mass(log_weight, location, scale, start, width).exp()
    np.testing.assert_allclose(mass, ends[:, 1] - ends[:, 0], rtol=1e-6, atol=1e-12)


def test_extreme_outputs_keep_the_loss_and_its_gradient_finite(generator):
    raw = (1e3 * torch.randn(100, 20, generator=generator)).requires_grad_()
    loss = mixture.log_mass(*mixture.unpack(raw), torch.zeros(100), torch.full((100,), 1e-3)).sum()
    loss.backward()
    assert loss.isfinite() and raw.grad.isfinite().all()
