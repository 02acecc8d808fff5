import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import FromBins, FromGaussian, FromPoint

RNG = np.random.default_rng(0)
MEAN, SIGMA = torch.tensor(RNG.normal(size=99)), torch.tensor(RNG.uniform(0.5, 2, 99))
Y = MEAN + SIGMA * torch.tensor(RNG.normal(size=99))
LEVELS = (np.arange(129) + 0.5) / 129


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_a_point_prediction_gives_split_conformal_intervals(objective):
    model = ConformalRegressor(FromPoint(), objective=objective)
    sets = model.calibrate(MEAN, Y).predict(MEAN[:, None])
    radius = (Y - MEAN).abs().sort().values[89]
    torch.testing.assert_close(sets.lower[:, 0], MEAN - radius)
    torch.testing.assert_close(sets.volume, 2 * radius.expand(99))
    torch.testing.assert_close(model.loss(MEAN, Y), F.mse_loss(MEAN, Y))


@pytest.mark.parametrize(
    ("spread", "second"),
    [
        ("sigma", SIGMA),
        ("log_sigma", SIGMA.log()),
        ("variance", SIGMA**2),
        ("log_variance", 2 * SIGMA.log()),
        ("softplus", SIGMA.expm1().log()),
    ],
)
def test_a_mean_and_a_spread_give_the_normal_distribution(spread, second):
    adapter, normal = FromGaussian(spread), stats.norm(MEAN[:, None], SIGMA[:, None])
    for output in torch.stack([MEAN, second], 1), (MEAN[:, None], second):
        np.testing.assert_allclose(adapter(output), normal.ppf(LEVELS), atol=1e-9)
        assert float(adapter.loss(output, Y)) == pytest.approx(-normal.logpdf(Y[:, None]).mean())


def test_an_untrained_network_learns_sigma_itself():
    torch.manual_seed(0)
    x = torch.rand(600, 1) * 4 - 2
    y = x[:, 0] + (0.6 + 0.2 * x[:, 0]) * torch.randn(600)
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2), FromGaussian())
    ConformalRegressor(net).fit(x, y, epochs=25, lr=0.02)
    mean, sigma = net[:-1](x).detach().T
    assert (mean - x[:, 0]).abs().mean() < 0.1 and (sigma - 0.6 - 0.2 * x[:, 0]).abs().mean() < 0.1


def test_logits_give_the_histogram():
    edges, shares = np.array([-9.0, -1, 0, 0.5, 2]), np.array([0.1, 0.0, 0.6, 0.3])
    adapter, logits = FromBins(edges), torch.tensor(shares).log().expand(3, 4)
    histogram = stats.rv_histogram((shares, edges), density=False)
    np.testing.assert_allclose(histogram.cdf(adapter(logits)[0]), LEVELS)
    assert float(adapter.loss(logits, [-99, 0, 7])) == pytest.approx(-math.log(0.018) / 3)


@pytest.mark.parametrize(
    ("adapter", "alone", "shape"),
    [
        (FromPoint(), [FromPoint()] * 2, ()),
        (FromGaussian("softplus"), [FromGaussian("softplus")] * 2, (2,)),
        (FromBins([[0, 1, 2], [-1, 0, 5]]), [FromBins([0, 1, 2]), FromBins([-1, 0, 5])], (2,)),
    ],
)
def test_several_outputs_with_a_missing_label(adapter, alone, shape, generator):
    output = torch.randn(2, 2, *shape, generator=generator, requires_grad=True)
    y = torch.tensor([[0.5, torch.nan], [torch.nan, 0.5]])
    torch.testing.assert_close(
        adapter(output), torch.stack([alone[i](output[:, i]) for i in (0, 1)], 1)
    )
    loss = adapter.loss(output, y)
    torch.testing.assert_close(
        loss, sum(alone[i].loss(output[i, i][None], [0.5]) for i in (0, 1)) / 2
    )
    loss.backward()
    assert output.grad.isfinite().all() and not output.grad[0, 1].any()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="strictly increasing"):
        FromBins([0, 1, 1])
    with pytest.raises(ValueError, match=r"3 edges takes logits of shape \(B, 2\)"):
        FromBins([0, 1, 2])(torch.zeros(5, 3))
    with pytest.raises(ValueError, match=r"a mean and a spread of shape \(B, 2\)"):
        FromGaussian()(torch.zeros(5))
    with pytest.raises(ValueError, match="spread must be one of"):
        FromGaussian("std")
