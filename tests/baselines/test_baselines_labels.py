import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp.baselines import kde_set, split_set
from torchcdp.data import synthetic
from torchcdp.label_only import split_labels

METHODS = {
    "split": split_set,
    "narrow kde": lambda y, **options: kde_set(y, 0.001, **options),
    "wide kde": lambda y, **options: kde_set(y, 1.0, **options),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@every_method
def test_coverage_is_the_exact_finite_sample_value(method):
    y = synthetic.gaussian_mixture(1000 * 24).view(2, 500, 24)
    mass = synthetic.true_mass("gaussian_mixture", method(y, alpha=0.3))
    assert mass.shape == (2, 500)
    assert stats.kstest(mass.flatten(), stats.beta(10, 3).cdf).pvalue > 0.001


@pytest.mark.parametrize("name", ["split", "wide kde"])
def test_a_gaussian_gives_the_central_interval(name):
    (found,) = METHODS[name](synthetic.gaussian(3000), alpha=0.2).tolist()
    assert found == pytest.approx(stats.norm.interval(0.8), abs=0.1)


@pytest.mark.parametrize("bandwidth", [0.02, 0.1, 0.5, 5.0])
def test_kde_set_is_the_level_set_of_the_density(bandwidth):
    y = synthetic.gaussian_mixture(198)
    fitting, calibration = (half[0].numpy() for half in split_labels(y, 0)[:2])
    density = stats.gaussian_kde(fitting, bandwidth / fitting.std(ddof=1))
    cut = np.sort(density(calibration))[19]
    line = np.linspace(-15, 15, 10_000)
    found = kde_set(y, bandwidth, alpha=0.2)
    assert (found.contains(line).numpy() != (density(line) >= cut)).sum() <= 2
    assert found.contains(calibration).sum() == 80


@every_method
def test_a_constant_is_covered_and_too_few_labels_give_the_whole_line(method):
    constant = method([0.1] * 40)
    assert constant.contains(0.1) and constant.volume < 1e-6
    with pytest.warns(UserWarning, match="at least 9"):
        assert method(torch.arange(10)).tolist() == [(-math.inf, math.inf)]


def test_the_bandwidth_must_be_positive():
    with pytest.raises(ValueError, match="bandwidth"):
        kde_set([1, 2, 3], 0)
