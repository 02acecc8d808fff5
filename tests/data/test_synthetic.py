import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp import IntervalSet
from torchcdp.data import synthetic

LABEL_ONLY = ["gaussian", "censored_gaussian", "gaussian_mixture", "relu_gaussian"]


def relu_formula(z):
    a = np.array([-1, 24, -22.5, 14.5, -15.5, 31.5, -30])
    w = np.array([-1, 1, 1, 1, 1, 1, 1])
    b = np.array([-0.75, 0.75, 0.6875, 0.0625, -0.0625, -0.6875, -0.75])
    return np.maximum(z[:, None] * w + b, 0) @ a


@pytest.mark.parametrize(
    ("name", "coverage", "k", "expected", "tolerance"),
    [
        ("gaussian", 0.3, 1, 0.7706, 5e-5),
        ("censored_gaussian", 0.3, 2, 0, 0),
        ("censored_gaussian", 0.3, 1, 1 + stats.norm.ppf(0.3), 1e-3),
        ("gaussian_mixture", 0.8, 3, 3.0178, 3e-4),
        ("romano", 0.7, 5, 0.401, 0.003),
        ("izbicki", 0.7, 2, 3.181, 0.003),
        ("izbicki", 0.7, 1, 3.925, 0.003),
    ],
)
def test_optimal_volumes(name, coverage, k, expected, tolerance):
    assert synthetic.optimal_volume(name, coverage, k) == pytest.approx(expected, abs=tolerance)


def test_relu_optimum_is_the_densest_bins_and_needs_four_intervals():
    values = relu_formula(stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000))
    counts, _ = np.histogram(values, np.arange(-10, 20, 0.005))
    bins = np.searchsorted(np.sort(counts)[::-1].cumsum(), 0.8 * len(values))
    three, four = (synthetic.optimal_volume("relu_gaussian", 0.8, k) for k in (3, 4))
    assert four == pytest.approx(0.005 * bins, abs=0.03)
    assert three > 1.1 * four


@pytest.mark.parametrize("name", LABEL_ONLY)
def test_true_mass_is_the_frequency_among_draws(name):
    y = getattr(synthetic, name)(40_000, seed=1)
    starts = torch.arange(-7.0, 9.0)[:, None]
    sets = IntervalSet(starts + torch.tensor([0, 1.5]), starts + torch.tensor([0, 3.0]))
    frequency = torch.stack([one.contains(y).double().mean() for one in sets])
    assert synthetic.true_mass(name, sets) == pytest.approx(frequency, abs=0.01)


def test_censored_gaussian_has_exact_point_masses():
    y = synthetic.censored_gaussian(20_000)
    assert (y.min(), y.max()) == (0, 2)
    assert (y == 2).double().mean() == pytest.approx(stats.norm.cdf(-1), abs=0.01)


def papers_romano(x, rng):
    n = len(x)
    outliers = 25 * (rng.random(n) < 0.01) * rng.normal(size=n)
    return rng.poisson(np.sin(x) ** 2 + 0.1) + 0.03 * x * rng.normal(size=n) + outliers


def papers_izbicki(x, rng):
    shift = 2 * (x >= -0.5) * np.sqrt(np.abs(x + 0.5)) * rng.choice([-1, 1], len(x))
    return rng.normal((x - 1) ** 2 * (x + 1) + shift, np.sqrt(0.25 + np.abs(x)))


@pytest.mark.parametrize(
    ("name", "formula"), [("romano", papers_romano), ("izbicki", papers_izbicki)]
)
def test_draws_and_true_mass_follow_the_papers_formula(name, formula):
    x, y = getattr(synthetic, name)(20_000, seed=2)
    papers = torch.from_numpy(formula(x[:, 0].double().numpy(), np.random.default_rng(3)))
    for labels in (y, papers):
        rays = IntervalSet(torch.full((len(x), 1), -torch.inf), labels[:, None])
        assert stats.kstest(synthetic.true_mass(name, rays, x), "uniform").pvalue > 0.01


def test_true_mass_keeps_the_levels_axis():
    x, _ = synthetic.romano(3)
    lower = torch.tensor([[-torch.inf], [torch.nan]]).expand(3, 2, 1)
    mass = synthetic.true_mass("romano", IntervalSet(lower, -lower), x)
    assert mass.numpy() == pytest.approx(np.array([[1, 0]] * 3))


def test_the_seed_decides_the_draws():
    assert torch.equal(synthetic.romano(9, seed=1)[1], synthetic.romano(9, seed=1)[1])
    assert not torch.equal(synthetic.gaussian(9, seed=1), synthetic.gaussian(9, seed=2))


def test_bad_input_names_the_cause():
    sets = IntervalSet(torch.zeros(3, 1), torch.ones(3, 1))
    with pytest.raises(ValueError, match="n must"):
        synthetic.romano(-1)
    with pytest.raises(ValueError, match="name must"):
        synthetic.optimal_volume("cauchy", 0.5, 1)
    with pytest.raises(ValueError, match="x is None"):
        synthetic.true_mass("romano", sets)
    with pytest.raises(ValueError, match=r"\(n, 20\)"):
        synthetic.true_mass("izbicki", sets, torch.zeros(3, 1))
