"""Groups, weights and p-values: each holds where plain calibration fails."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader

from torchcdp import ConformalRegressor
from torchcdp.calibrators.weights import weighted_thresholds

NORMAL = torch.special.ndtri((torch.arange(9, dtype=torch.float64) + 0.5) / 9)


def grid(n):
    return NORMAL.expand(n, -1)


def coverage(sets, y):
    return sets.contains(y).double().mean().item()


@pytest.fixture
def model(backend):
    return ConformalRegressor(nn.Identity(), k=2, backend=backend)


def test_a_small_noisy_group_is_covered(model, generator):
    noisy = torch.rand(2, 8000, generator=generator) < 0.08
    y, y_new = torch.randn(2, 8000, generator=generator) * (1 + 4 * noisy)
    names, names_new = np.where(noisy, "noisy", "calm")
    plain = model.calibrate(grid(8000), y).predict(grid(8000))
    sets = model.calibrate(grid(8000), y, groups=names).predict(grid(8000), groups=names_new)
    assert coverage(plain[noisy[1]], y_new[noisy[1]]) < 0.5
    for rows in noisy[1], ~noisy[1]:
        assert coverage(sets[rows], y_new[rows]) == pytest.approx(0.9, abs=0.04)


def test_a_known_shift_is_covered(model, generator):
    x, x_new, z, z_new = torch.randn(4, 8000, generator=generator)
    x_new = x_new + 1
    y, y_new = z * x.exp(), z_new * x_new.exp()
    assert coverage(model.calibrate(grid(8000), y).predict(grid(8000)), y_new) < 0.75
    sets = model.calibrate(grid(8000), y, weights=x.exp()).predict(grid(8000), weights=x_new.exp())
    assert coverage(sets, y_new) == pytest.approx(0.9, abs=0.025)


def test_weighted_thresholds_follow_the_definition(generator):
    scores = torch.randint(0, 9, (12,), generator=generator).double().sort().values
    weights = torch.tensor([4, 0, 1, 2, 4, 1, 0, 2, 1, 1, 2, 2.0]).double()
    own, alphas = torch.arange(12.0).double(), [0.1, 0.25, 0.5]
    result = weighted_thresholds(scores, weights, own, alphas)
    for row, mine in enumerate(own.tolist()):
        for column, alpha in enumerate(alphas):
            needed = (1 - Fraction(str(alpha))) * int(20 + mine)
            enough = [s for s in scores.tolist() if int(weights[scores <= s].sum()) >= needed]
            assert result[row, column] == min(enough, default=math.inf)


@pytest.mark.parametrize(("n", "alpha"), [(9, 0.7), (99, 0.45), (149, 0.18)])
def test_equal_weights_and_one_group_are_the_plain_result(model, generator, n, alpha):
    y = torch.randn(n, generator=generator)
    plain = model.calibrate(grid(n), y).predict(grid(n), alpha).tolist()
    p = model.p_value(grid(n), y / 2)
    weights, groups = {"weights": [0.1] * n}, {"groups": pd.Series(["all"] * n)}
    for options in weights, groups, {**weights, **groups}:
        model.calibrate(grid(n), y, **options)
        assert model.predict(grid(n), alpha, **options).tolist() == plain
        assert torch.equal(model.p_value(grid(n), y / 2, **options), p)


def test_small_unseen_and_heavy_rows_get_the_whole_line(model, generator):
    y = torch.randn(33, generator=generator)
    with pytest.warns(UserWarning, match="group 'b' .*at least 9 calibration rows, got 3"):
        model.calibrate(grid(33), y, groups=["a"] * 30 + ["b"] * 3)
    with pytest.warns(UserWarning, match="group 'b' .*group 'c' .not seen"):
        sets = model.predict(grid(3), groups=["a", "b", "c"])
    assert sets.volume.isinf().tolist() == [False, True, True]
    model.calibrate(grid(33), y, weights=torch.ones(33))
    with pytest.warns(UserWarning, match="total weight"):
        assert model.predict(grid(2), weights=[3.6, 3.7]).volume.isinf().tolist() == [False, True]


def test_p_values_invert_the_sets(model, generator):
    y, y_new, w, w_new = torch.randn(4, 500, generator=generator).round(decimals=1)
    alphas = torch.tensor([0.05, 0.2, 0.6], dtype=torch.float64)
    for old, new in ({}, {}), ({"weights": w.exp()}, {"weights": w_new.exp()}):
        model.calibrate(grid(500), y, **old)
        inside = model.predict(grid(500), alphas, **new).contains(y_new)
        assert torch.equal(inside, model.p_value(grid(500), y_new, **new)[:, None] > alphas)


def test_random_tie_breaking_makes_p_values_uniform(model, generator):
    y, y_new = torch.randn(2, 5000, generator=generator).round()
    model.calibrate(grid(5000), y)
    smooth = model.p_value(grid(5000), y_new, seed=1)
    assert stats.kstest(model.p_value(grid(5000), y_new), "uniform").statistic > 0.2
    assert stats.kstest(smooth, "uniform").statistic < 0.03
    assert torch.equal(smooth, model.p_value(grid(5000), y_new, seed=1))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ({"weights": [-1] * 20}, {}, "must not be negative"),
        ({"weights": [math.inf] * 20}, {}, "weights must be finite"),
        ({"weights": [0] * 20}, {}, "all be zero"),
        ({"weights": [1] * 19}, {}, "same length"),
        ({"weights": [1] * 20}, {"weights": [math.nan] * 20}, "weights must be finite"),
        ({"weights": [1] * 20}, {"weights": [1] * 19}, "longer than weights"),
        ({"weights": [1] * 20}, {}, "calibrated with weights"),
        ({"groups": [None] * 20}, {}, "none missing"),
        ({"groups": [1] * 20}, {"groups": [1] * 21}, "same length"),
        ({"groups": [1] * 20}, {}, "calibrated with groups"),
        ({}, {"groups": [1] * 20}, "calibrated with groups= too"),
    ],
)
def test_bad_options(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        model = ConformalRegressor(nn.Identity()).calibrate(grid(20), range(20), **old)
        model.predict(grid(20), **new)


def test_groups_follow_a_loader_unless_it_shuffles(model, generator):
    groups, y = torch.arange(40) % 2, torch.randn(40, generator=generator)
    expected = model.calibrate(grid(40), y, groups=groups).predict(grid(40), groups=groups)
    assert model.predict(DataLoader(grid(40), 7), groups=groups).tolist() == expected.tolist()
    with pytest.raises(ValueError, match="shuffles"):
        model.predict(DataLoader(grid(40), 7, shuffle=True), groups=groups)
