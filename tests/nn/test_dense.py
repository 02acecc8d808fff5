"""A label for each pixel or step: blocks equal the whole grid, and losses equal flat ones."""

import pytest
import torch
from test_distribution_grids import Returning
from torch import distributions as D
from torch import nn

from torchcdp.nn import FromBins, FromGaussian, FromPoint, MixtureHead, QuantileHead, base, mixture
from torchcdp.nn.forecast import LazyForecast
from torchcdp.nn.forecaster import Forecaster

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(3, 2, 4, 5, generator=GENERATOR)
Y = torch.randn(3, 2, 4, 5, generator=GENERATOR).double()
Y[:, 1] = 1e4 + 100 * Y[:, 1]
Y[0, :, 1] = torch.nan
CPU = torch.device("cpu")


def modes(x):
    return D.MixtureSameFamily(D.Categorical(torch.ones(5)), D.Normal(x, 0.1))


NETS = {
    "mixture": lambda: MixtureHead(2, channels_first=True),
    "channels": lambda: MixtureHead(2, outputs=2, channels_first=True).adapt(Y),
    "quantile channels": lambda: QuantileHead(2, outputs=2, channels_first=True).adapt(Y),
    "channels last": lambda: MixtureHead(5, outputs=2).adapt(Y.movedim(1, -1)),
    "cast": lambda: nn.Sequential(QuantileHead(5), Returning(lambda grid: grid.float())),
    "changed": lambda: nn.Sequential(QuantileHead(5), nn.ReLU(inplace=True)),
    "point": FromPoint,
    "gaussian": lambda: FromGaussian("softplus", channels_first=True),
    "bins": lambda: FromBins([0, 1, 3], channels_first=True),
    "own bins": lambda: nn.Sequential(nn.Flatten(1, 2), FromBins(torch.arange(48).view(8, 6))),
    "tensor": nn.Identity,
    "student": lambda: Returning(lambda x: D.Independent(D.StudentT(3.0, x, 0.5), 3)),
    "log normal": lambda: Returning(lambda x: D.LogNormal(x, 0.5)),
    "moved": lambda: Returning(
        lambda x: D.TransformedDistribution(D.Normal(x, 1), D.AffineTransform(X[0, 0], 2.0))
    ),
    "modes": lambda: Returning(modes),
}


@pytest.mark.parametrize("name", NETS)
def test_a_block_is_that_part_of_the_whole_grid(name, monkeypatch):
    monkeypatch.setattr(base, "BLOCK_LABELS", 4)
    forecaster = Forecaster(NETS[name]())
    if name in ("point", "tensor"):
        forecaster.scale = [7.0, 3.0]
    whole, forecast = forecaster.infer(X), forecaster.forecast(X)
    assert isinstance(forecast, LazyForecast) and forecast.shape == whole.shape
    for block in (slice(None), slice(None)), (slice(1, 3), slice(3, None, 3)):
        expected = whole.flatten(1, -2)[block]
        torch.testing.assert_close(forecast.grid(*block), expected, rtol=1e-5, atol=1e-5)


def test_only_the_block_is_worked_out(monkeypatch):
    sizes, quantiles = [], mixture.quantiles
    monkeypatch.setattr(
        mixture, "quantiles", lambda *a: sizes.append(a[0][..., 0].numel()) or quantiles(*a)
    )
    forecast = Forecaster(MixtureHead(1, channels_first=True)).forecast(torch.ones(2, 1, 99, 99))
    assert forecast.grid(slice(1), slice(50)).shape == (1, 50, 129) and max(sizes) == 50


def test_a_distribution_of_unknown_structure_is_worked_out_whole(monkeypatch):
    monkeypatch.setattr(base, "BLOCK_LABELS", 4)
    power = D.PowerTransform(torch.tensor([1.0, 2, 3, 4, 5]))
    forecaster = Forecaster(
        Returning(lambda x: D.TransformedDistribution(D.LogNormal(x, 1), power))
    )
    assert torch.equal(forecaster.forecast(X).grid(), forecaster.infer(X).flatten(1, -2))


@pytest.mark.parametrize("kind", [MixtureHead, QuantileHead])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("adapt", [True, False])
def test_an_image_is_its_pixels_as_rows(kind, outputs, adapt):
    dense, flat = kind(2, outputs=outputs, channels_first=True), kind(2, outputs=outputs)
    flat.load_state_dict(dense.state_dict())
    y = Y[:, :outputs]
    x_rows, y_rows = (values.movedim(1, -1).flatten(0, 2) for values in (X, y))
    seen = ~y_rows[:, 0].isnan()
    x_rows, y_rows = x_rows[seen], y_rows[seen].squeeze(1)
    if adapt:
        dense.adapt(y)
        flat.adapt(y_rows)
    weights = torch.tensor([1.0, 2.0, 0.5])
    loss = dense.loss(X, y, weights)
    torch.testing.assert_close(loss, flat.loss(x_rows, y_rows, weights.repeat_interleave(20)[seen]))
    loss.backward()
    assert dense.linear.weight.grad.isfinite().all()
    grid = dense(X) if outputs == 1 else dense(X).movedim(1, -2)
    torch.testing.assert_close(grid.flatten(0, 2)[seen], flat(x_rows), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("ragged", [False, True])
def test_a_scale_serves_sequences_of_any_length(ragged):
    forecaster, labels = Forecaster(FromPoint()), 1e3 * torch.tensor([[1.0, 2, 3]]).double()
    forecaster.adapt(labels.expand(5, 3), torch.zeros(1, 3), labels, CPU, ragged)
    expected = [2e3] * 5 if ragged else [1e3, 2e3, 3e3, 3e3, 3e3]
    for length in 1, 2, 5:
        x, y = torch.zeros(1, length), torch.tensor([expected[:length]]).double()
        assert forecaster.infer(x)[..., 0].flatten().tolist() == expected[:length]
        assert forecaster.loss(x, y) == 0


def test_all_pixels_share_one_scale():
    forecaster, y = Forecaster(FromPoint()), Y[:, 1:]
    forecaster.adapt(y, X[:, 1:], y, CPU)
    assert forecaster.scale[0] == y.nanmedian()
    assert forecaster.infer(torch.zeros(2, 1, 9, 7)).shape == (2, 1, 9, 7, 2)


def test_labels_of_another_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 4, 5\) and y has \(3, 5, 4\)"):
        Forecaster(MixtureHead(2, channels_first=True)).loss(X, Y[:, 0].mT)
    with pytest.raises(ValueError, match="FromPoint"):
        Forecaster(nn.Identity()).loss(X, Y)
