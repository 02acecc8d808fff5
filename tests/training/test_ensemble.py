"""The default network's fit, on data whose truth is known."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcdp
from torchcdp.training.folds import Folds


def fitted(x, y, epochs=20, **settings):
    settings = {"members": 2, "width": 16, "check_shift": False} | settings
    model = torchcdp.ConformalRegressor(check_shift=settings.pop("check_shift"))
    return model.fit(x, y, epochs=epochs, **settings)


def test_each_output_has_its_own_scale_and_point_mass_and_skips_missing_labels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    y = np.c_[1e6 + 1e3 * (x[:, 0] + 0.3 * rng.normal(size=600)), x[:, 1] + rng.normal(size=600)]
    y[:, 1] = y[:, 1].clip(0)
    y[::2, 0] = np.nan
    model = fitted(x, y)
    grid = model.quantiles(x).numpy()
    assert grid.shape == (600, 2, 129)
    assert np.abs(grid[:, 0, 64] - 1e6 - 1e3 * x[:, 0]).mean() < 150
    assert np.abs((grid[:, 1] == 0).mean(1) - stats.norm.cdf(-x[:, 1])).mean() < 0.08

    # With gradients on, the network takes the tensor path that GPUs and exports use.
    plain = model.net(torch.from_numpy(x)).detach().numpy()
    assert np.quantile(np.abs(plain - grid) / [[1e3], [1]], 0.999) < 1e-3
    assert model.loss(x, y).isfinite()


def test_row_weights_move_the_distribution():
    high = np.arange(400) % 2 == 1
    y = 10 * high + np.random.default_rng(0).normal(size=400)
    grid = fitted(np.zeros(400), y, sample_weight=1 + 3 * high).quantiles(np.zeros(1))
    assert (grid > 5).double().mean() == pytest.approx(0.8, abs=0.06)


def test_subjects_keep_the_fit_from_taking_memory_for_skill():
    rng = np.random.default_rng(0)
    subjects = np.arange(300) // 10
    x, y = rng.normal(size=(30, 8))[subjects], rng.normal(size=30)[subjects]
    y = y + 0.05 * rng.normal(size=300)
    # Nothing in x tells of a new subject's label, which needs 3.3 standard deviations.
    assert fitted(x, y, subjects=subjects).validation_volume > 2.5
    assert fitted(x, y).validation_volume < 2


def test_validation_rows_are_judged_by_and_not_learnt_from():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 1)), rng.normal(size=300)
    y[200:] *= 3
    model = fitted(x[:200], y[:200], epochs=5, validation=(x[200:], y[200:]))
    assert model.validation_volume > 7
    assert model.quantiles(x, [0.05, 0.95]).diff().mean() < 5


def test_folds_never_part_a_subject():
    subjects = torch.tensor([7] * 9 + [3] * 2 + [5, 6, 8])
    folds = Folds.rotating(subjects, 5, 0.2)
    for fit, held in zip(folds.fit, folds.held, strict=True):
        assert set(subjects[fit].tolist()).isdisjoint(subjects[held].tolist())
        assert {*fit.tolist(), *held.tolist()} == set(range(14))
    assert sorted(folds.held[folds.counted].tolist()) == list(range(14))
    with pytest.raises(ValueError, match="at least 2 subjects"):
        Folds.rotating(torch.zeros(5), 5, 0.2)
