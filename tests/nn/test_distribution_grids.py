"""Grids of `torch.distributions` objects, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch import nn

from torchcdp import ConformalRegressor
from torchcdp.nn import distributions

LEVELS = (torch.arange(129).double() + 0.5) / 129
A, B = torch.tensor([0.4, 1.0, 30.0]), torch.tensor([2.0, 0.5, 700.0])
a, b = A.double().numpy()[:, None], B.double().numpy()[:, None]


def mixture(components):
    return D.MixtureSameFamily(D.Categorical(torch.tensor([0.3, 0.7]).expand(3, 2)), components)


def mixed(first, second):
    return lambda y: 0.3 * first.cdf(y) + 0.7 * second.cdf(y)


PAIR = torch.stack([A, B], 1)
CONTINUOUS = {
    "normal": (D.Normal(A, B), stats.norm(a, b).cdf),
    "student": (D.StudentT(1 + A, 1e3 * B, A / 100), stats.t(1 + a, 1e3 * b, a / 100).cdf),
    "moved student": (
        D.TransformedDistribution(D.StudentT(2 + A), D.AffineTransform(B, 0.1)),
        stats.t(2 + a, b, 0.1).cdf,
    ),
    "gamma": (D.Gamma(A, B), stats.gamma(a, scale=1 / b).cdf),
    "beta": (D.Beta(A, B), stats.beta(a, b).cdf),
    "inverse gamma": (D.InverseGamma(1 + A, B), stats.invgamma(1 + a, scale=b).cdf),
    "mirrored": (
        D.TransformedDistribution(D.Exponential(A), D.AffineTransform(0.0, -1.0)),
        lambda y: stats.expon(scale=1 / a).sf(-y),
    ),
    "narrow modes": (
        mixture(D.Normal(PAIR, 1e-3)),
        mixed(stats.norm(a, 1e-3), stats.norm(b, 1e-3)),
    ),
    "student modes": (mixture(D.StudentT(3.0, PAIR, 1.0)), mixed(stats.t(3, a), stats.t(3, b))),
}
DISCRETE = {
    "poisson": (D.Poisson(B), stats.poisson(b)),
    "negative binomial": (D.NegativeBinomial(A, 0.75), stats.nbinom(a, 0.25)),
    "binomial": (
        D.Binomial(torch.tensor([3.0, 10, 50]), 0.25),
        stats.binom([[3], [10], [50]], 0.25),
    ),
    "bernoulli": (D.Bernoulli(A / 40), stats.bernoulli(a / 40)),
    "categorical": (D.Categorical(torch.ones(3, 5)), stats.randint([[0]] * 3, 5)),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_quantiles(name):
    distribution, cdf = CONTINUOUS[name]
    grid = distributions.quantiles(distribution, LEVELS)
    np.testing.assert_allclose(cdf(grid.numpy()), LEVELS.expand(3, -1), atol=1e-3)


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_quantiles(name):
    distribution, truth = DISCRETE[name]
    grid = distributions.quantiles(distribution, LEVELS).numpy()
    assert (grid == grid.round()).all()
    assert (truth.cdf(grid - 1) - 1e-4 < LEVELS.numpy()).all()
    assert (LEVELS.numpy() <= truth.cdf(grid) + 1e-4).all()


class Returning(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def forward(self, x):
        return self.make(x)


def test_a_rows_grid_depends_neither_on_chance_nor_on_its_batch():
    model = ConformalRegressor(Returning(lambda x: D.StudentT(3.0, x[:, :1], x[:, 1:])))
    torch.testing.assert_close(
        model.quantiles(PAIR)[1:2], model.quantiles(PAIR[1:2]), rtol=1e-12, atol=0
    )


def test_the_loss_is_the_likelihood_of_the_observed_labels():
    rate = PAIR.clone().requires_grad_()
    y = torch.tensor([[1.0, np.nan], [np.nan, 2.0], [3.0, 0.1]])
    model = ConformalRegressor(Returning(lambda x: D.Independent(D.Gamma(2.0, x), 1)))
    loss = model.loss(rate, y)
    assert loss.item() == pytest.approx(-np.nanmean(stats.gamma(2, scale=1 / PAIR).logpdf(y)))
    loss.backward()
    assert rate.grad.isfinite().all() and model.quantiles(PAIR).shape == (3, 2, 129)


def test_a_density_that_cannot_be_integrated_gets_a_warning():
    class Halved(D.StudentT):
        def log_prob(self, value):
            return super().log_prob(value) - 0.7

    with pytest.warns(UserWarning, match="did not integrate to 1"):
        distributions.quantiles(Halved(3 + A), LEVELS)


def test_a_vector_event_is_refused():
    with pytest.raises(ValueError, match="scalar event"):
        distributions.quantiles(D.MultivariateNormal(PAIR, torch.eye(2)), LEVELS)
