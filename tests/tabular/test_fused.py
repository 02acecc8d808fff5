"""The fused kernels against the tensor operations that define the default network."""

import math

import pytest
import torch

from torchcdp.nn import mixture
from torchcdp.nn.warp import Warp
from torchcdp.tabular import fused
from torchcdp.tabular.features import Features


def grid_of(raw, warp, n):
    return torch.from_numpy(fused.grid(raw[:, :, None].numpy(), warp, n)[:, 0])


def test_features(generator):
    x = torch.randn(300, 3, generator=generator, dtype=torch.float64) + 1e9
    x[:, 1] = torch.randint(4, (300,), generator=generator)
    x[torch.rand(300, 3, generator=generator) < 0.1] = math.nan
    features = Features.from_data(x[:100], [0, 4, 0], 8)
    assert torch.equal(fused.apply(features, x), features(x))


@pytest.mark.parametrize(("members", "components", "spread"), [(5, 8, 1), (5, 8, 0), (1, 3, 3)])
def test_grid(generator, members, components, spread):
    raw = spread * torch.randn(300, members, 3 * components + 2, generator=generator)
    warp = Warp()
    warp.adapt(torch.randn(500, generator=generator).clamp(min=0))
    log_weight, location, scale = (part.flatten(1) for part in mixture.unpack(raw))
    expected = warp(mixture.quantiles(log_weight.exp() / members, location, scale, 129))
    grid = grid_of(raw, warp, 129)
    # Between two far modes the CDF is flat, and its inverse magnifies any rounding.
    assert (grid - expected).abs().quantile(0.999) < 2e-4
    assert (grid.diff() >= 0).all()
    assert ((grid == 0) != (expected == 0)).sum() <= 2 < (grid == 0).sum()


def test_a_broken_network_gives_nan():
    raw = torch.zeros(3, 2, 26)
    raw[1, 0, 0], raw[2, 1, 9] = math.nan, math.inf
    assert grid_of(raw, Warp(), 9).isnan().all(1).tolist() == [False, True, True]
