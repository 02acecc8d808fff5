"""Networks whose labels lie on a circle."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import stats
from test_distribution_grids import Returning
from torch import distributions as D
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import FromBins, FromGaussian, FromPoint, MixtureHead, QuantileHead, distributions
from torchcdp.nn.forecaster import Forecaster

LEVELS = (torch.arange(129).double() + 0.5) / 129
CPU = torch.device("cpu")
LOCATION = torch.tensor([0.0, 3.1, -9.0, 2.0]).double()
KAPPA = torch.tensor([15.0, 15.0, 0.2, 1e4]).double()


def on_circle(net, period=360.0):
    forecaster = Forecaster(net)
    forecaster.period = period
    return forecaster


def mass(start, end, location):
    truth = stats.vonmises(KAPPA[:, None], location[:, None])
    return truth.cdf(end) - truth.cdf(start)


@pytest.mark.parametrize("period", [None, math.tau])
def test_von_mises_quantiles(period):
    start = LOCATION[:, None] - math.pi if period else -math.pi
    grid = distributions.quantiles(D.VonMises(LOCATION, KAPPA), LEVELS, period)
    np.testing.assert_allclose(mass(start, grid, LOCATION), LEVELS.expand(4, -1), atol=1e-3)

    parts = D.VonMises(torch.stack([LOCATION + 2, LOCATION], 1), KAPPA[:, None])
    mixed = D.MixtureSameFamily(D.Categorical(torch.tensor([0.3, 0.7])), parts)
    both = distributions.quantiles(mixed, LEVELS, period)
    cdf = 0.3 * mass(start, both, LOCATION + 2) + 0.7 * mass(start, both, LOCATION)
    np.testing.assert_allclose(cdf, LEVELS.expand(4, -1), atol=1e-3)

    degrees = D.AffineTransform(0.0, 180 / math.pi)
    moved = D.TransformedDistribution(D.VonMises(LOCATION, KAPPA), degrees)
    torch.testing.assert_close(
        distributions.quantiles(moved, LEVELS, period and 360), grid.rad2deg()
    )


def test_von_mises_needs_no_period_for_labels_where_its_samples_lie():
    torch.manual_seed(0)
    x = math.tau * torch.rand(1000)
    y, model = (
        D.VonMises(x, 15).sample(),
        ConformalRegressor(Returning(lambda x: D.VonMises(x, 15))),
    )
    assert model.calibrate(x, y).predict(x).volume.mean() == pytest.approx(0.86, abs=0.06)
    with pytest.warns(UserWarning, match="period=2"):
        model.calibrate(x, y % math.tau)
    with pytest.raises(ValueError, match="VonMises is in radians"):
        on_circle(model.net).infer(x)


ENDS = {
    "mixture": lambda: MixtureHead(2),
    "quantile": lambda: QuantileHead(2),
    "gaussian": lambda: FromGaussian("softplus"),
    "point": lambda: nn.Sequential(nn.Linear(2, 1), FromPoint()),
    "tensor": nn.Identity,
}


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("spread", [10, 120])
def test_neither_the_cut_nor_the_turn_matters(name, spread):
    torch.manual_seed(0)
    x, y, net = torch.randn(200, 2), 100 + spread * torch.randn(200).double(), ENDS[name]()
    first, second = on_circle(net), on_circle(copy.deepcopy(net))
    turned = (y + 255) % 360 + 360 * torch.randint(-3, 4, (200,))
    for forecaster, labels in (first, y), (second, turned):
        forecaster.adapt(labels, x, labels, CPU)
    torch.testing.assert_close(first.loss(x, y), second.loss(x, turned))
    assert ((second.infer(x) - first.infer(x) - 255 + 180) % 360 - 180).abs().max() < 1e-3


def test_likelihoods_sum_over_the_turns():
    y, x = torch.tensor([350.0, -700.0]).double(), torch.tensor([[10.0, 150.0], [200.0, 90.0]])
    copies = y[:, None] + 360 * torch.arange(-9, 10)
    wrapped = -np.log(stats.norm(x[:, :1], x[:, 1:]).pdf(copies).sum(1)).mean()
    for net in FromGaussian(), Returning(lambda x: D.Normal(*x.T)):
        assert float(on_circle(net).loss(x, y)) == pytest.approx(wrapped, rel=1e-5)
    gamma = -np.log(stats.gamma(2, scale=x[:, 1:]).pdf(copies).sum(1)).mean()
    positive = Returning(lambda x: D.Gamma(2.0, 1 / x[:, 1]))
    assert float(on_circle(positive).loss(x, y)) == pytest.approx(gamma, rel=1e-2)
    bins = FromBins([-180, 0, 180])
    assert on_circle(bins).loss(x, torch.tensor([180.0, 360]).double()) == bins.loss(x, [-180, 0])


@pytest.mark.parametrize("adapt", [True, False])
def test_a_mixture_learns_a_mode_wherever_it_lies_and_a_point_mass(adapt):
    torch.manual_seed(0)
    group = torch.arange(600) % 6
    x, y = nn.functional.one_hot(group).float(), 60.0 * group + 15 * torch.randn(600).double()
    if adapt:
        y[:120] = 360.0
    forecaster = on_circle(MixtureHead(6, components=3))
    if adapt:
        forecaster.adapt(y, x, y, CPU)
    optimizer = torch.optim.Adam(forecaster.parameters(), 0.08)
    for _ in range(80):
        optimizer.zero_grad()
        forecaster.loss(x, y).backward()
        optimizer.step()
    grid = forecaster.infer(x[:6])
    at_zero = grid % 360 == 0
    assert at_zero.double().mean() == pytest.approx(0.2 * adapt, abs=0.04)
    near = ((grid - 60 * torch.arange(6)[:, None] + 180) % 360 - 180).abs() < 30
    assert (near | at_zero).double().mean(1).min() > 0.88
