"""The fused kernels against the tensor operations that define the default network."""

import math

import pytest
import torch

from torchcdp.nn import mixture
from torchcdp.nn.warp import Warp
from torchcdp.tabular import fused
from torchcdp.tabular.features import Features
from torchcdp.tabular.first_layer import squared_norms
from torchcdp.tabular.fused_training import SparseInputs, mixture_losses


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


def assert_same_with_gradients(result, expected, inputs, generator, tolerance):
    direction = torch.randn(expected.shape, generator=generator)
    found, wanted = ((r, *torch.autograd.grad(r, inputs, direction)) for r in (result, expected))
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("spread", [0.1, 2])
def test_losses_and_their_gradients(generator, spread):
    raw = (spread * torch.randn(3, 70, 26, generator=generator)).requires_grad_()
    start = 2 * torch.randn(3, 70, generator=generator)
    width = 3 * torch.rand(3, 70, generator=generator) ** 6 + 8e-4
    expected = mixture.losses(mixture.unpack(raw.double()), start.double(), width.double()).float()
    assert_same_with_gradients(mixture_losses(raw, start, width), expected, raw, generator, 1e-3)
    assert mixture_losses(raw * math.nan, start, width).isnan().all()


def test_the_sparse_first_layer_and_its_gradients(generator):
    x = torch.randn(300, 3, generator=generator, dtype=torch.float64)
    x[:, 1] = torch.randint(4, (300,), generator=generator)
    x[torch.rand(300, 3, generator=generator) < 0.1] = math.nan
    features = Features.from_data(x, [0, 4, 0], 32)
    sparse = SparseInputs.of(features(x).split(128), features.means.float())
    assert sparse.density < 0.25
    rows = torch.randint(300, (2, 50), generator=generator)
    weight = torch.randn(2, features.width, 64, generator=generator, requires_grad=True)
    bias = torch.randn(2, 1, 64, generator=generator, requires_grad=True)
    result, expected = sparse.linear(rows, weight, bias), features(x)[rows] @ weight + bias
    assert_same_with_gradients(result, expected, (weight, bias), generator, 1e-4)
    assert_same_with_gradients(squared_norms(weight), (weight**2).sum(2), weight, generator, 1e-5)
