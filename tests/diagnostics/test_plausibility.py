import pytest
import torch
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.diagnostics.plausibility import doubt_about
from torchcdp.nn import FromGaussian

Z = torch.special.ndtri((torch.arange(9) + 0.5) / 9)


def rows(seed, n=200, offset=0.0):
    torch.manual_seed(seed)
    mean, sigma = offset + 2 * torch.randn(n, 1), 0.2 + 0.4 * torch.rand(n, 1)
    return mean, sigma, (mean + sigma * torch.randn(n, 1))[:, 0]


def logits(mean, sigma, offset):
    return -(((offset + torch.linspace(-7, 7, 30) - mean) / sigma) ** 2) / 2


@pytest.mark.parametrize("offset", [0, 100, -100])
@pytest.mark.parametrize(
    ("output", "remedy"),
    [
        (lambda mean, sigma, _: torch.cat([mean, sigma], 1), "FromGaussian"),
        (lambda mean, sigma, _: FromGaussian()((mean, sigma.log())), "log_sigma"),
        (logits, "FromBins"),
        (lambda *row: logits(*row).softmax(1).half(), "FromBins"),
        (lambda *row: logits(*row).log_softmax(1), "FromBins"),
    ],
)
def test_other_outputs_are_told_from_quantiles(output, remedy, offset):
    mean, sigma, y = rows(0, offset=offset)
    assert remedy in doubt_about(output(mean, sigma, offset), y)


@pytest.mark.parametrize(
    "output",
    [
        lambda mean, sigma: mean + sigma * Z + 0.5 * torch.randn(len(mean), 9),
        lambda mean, sigma: mean + sigma * Z.flip(0),
        lambda mean, sigma: mean + sigma * Z[[0, -1]] + 0.5 * torch.randn(len(mean), 2),
        lambda mean, sigma: mean + sigma * Z[[3, 5]] + 0.2 * torch.randn(len(mean), 2),
        lambda mean, sigma: mean + sigma * torch.randn(len(mean), 2),
        lambda mean, sigma: mean + sigma * torch.randn(len(mean), 50),
    ],
    ids=["crossed", "falling", "pair", "narrow pair", "two samples", "samples"],
)
@pytest.mark.parametrize("shape", [torch.clone, torch.exp, torch.relu, torch.round, torch.sigmoid])
def test_quantiles_and_samples_raise_no_doubt(output, shape):
    for seed, n in enumerate([20, 50, 200, 2000] * 2):
        mean, sigma, y = rows(seed, n)
        assert doubt_about(shape(output(mean, sigma)), shape(y)) is None


def test_calibrate_warns():
    mean, sigma, y = rows(0)
    with pytest.warns(UserWarning, match=r"torchcdp\.nn\.FromGaussian"):
        ConformalRegressor(nn.Identity()).calibrate(torch.cat([mean, sigma], 1), y)
