import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp.nn import MixtureHead, QuantileHead

HEADS = pytest.mark.parametrize("head_type", [MixtureHead, QuantileHead])


def train(head, x, y, steps=150):
    optimizer = torch.optim.Adam(head.parameters(), 0.04)
    for _ in range(steps):
        optimizer.zero_grad()
        head.loss(x, y).backward()
        optimizer.step()
    return head(x).detach()


@HEADS
@pytest.mark.parametrize("adapt", [True, False])
def test_a_head_learns_normal_quantiles_far_from_zero(head_type, adapt, generator):
    torch.manual_seed(0)
    x = (torch.arange(1000) % 2).float()[:, None]
    y = 1e9 + 3 * x[:, 0].double() + torch.randn(1000, generator=generator).double()
    head = head_type(1, quantiles=9)
    grid = train(head.adapt(y) if adapt else head, x, y)[:2] - 1e9
    truth = stats.norm.ppf((np.arange(9) + 0.5) / 9) + np.array([[0], [3]])
    np.testing.assert_allclose(grid, truth, atol=0.25)


def test_the_mass_of_a_repeated_value_follows_x(generator):
    torch.manual_seed(0)
    x = (torch.arange(1000) % 2).float()[:, None]
    repeated = torch.rand(1000, generator=generator) < 0.1 + 0.6 * x[:, 0]
    y = torch.randn(1000, generator=generator).double().masked_fill(repeated, 0.1)
    grid = train(MixtureHead(1).adapt(y), x, y)[:2]
    assert (grid == 0.1).double().mean(1).tolist() == pytest.approx([0.1, 0.7], abs=0.06)


@HEADS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_grids_are_sorted_and_finite(head_type, dtype, generator):
    features = 30 * torch.randn(50, 4, generator=generator).to(dtype)
    grid = head_type(4).to(dtype)(features)
    assert grid.shape == (50, 129) and grid.isfinite().all() and (grid.diff() >= 0).all()


@HEADS
def test_bad_arguments_are_named(head_type):
    with pytest.raises(ValueError, match="quantiles must be"):
        head_type(4, quantiles=1)
    with pytest.raises(ValueError, match="one row for each of the 3 labels"):
        head_type(4).loss(torch.zeros(2, 4), torch.zeros(3))
    with pytest.raises(ValueError, match="at least one label"):
        head_type(4).adapt([])
