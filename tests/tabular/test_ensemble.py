"""The default network's fit, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from emulated_device import DEVICE, emulated_device
from scipy import stats

import torchcdp
from torchcdp.tabular.candidates import may_still_win
from torchcdp.tabular.ensemble import EnsembleTask, TrainingTable
from torchcdp.tabular.folds import MemberRows
from torchcdp.tabular.sizing import plan_for
from torchcdp.training import Settings

NORMAL_WIDTH = 2 * stats.norm.ppf(0.95)  # the least size of a 90 % set, in standard deviations


def fitted(x, y, epochs=20, **settings):
    model = torchcdp.ConformalRegressor(check_shift=False)
    return model.fit(x, y, epochs=epochs, members=2, width=16, **settings)


def size_and_coverage(x, y, train, calibration, epochs=20):
    """Of the rows that follow the training and calibration rows."""
    end = train + calibration
    model = fitted(x[:train], y[:train], epochs).calibrate(x[train:end], y[train:end])
    sets = model.predict(x[end:])
    return float(sets.volume.mean()), float(sets.contains(y[end:]).double().mean())


def spectra(rows):
    """A large offset and slope, plus four small bumps; and the height of one bump."""
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 100)
    heights = rng.uniform(size=(rows, 4))
    bumps = np.exp(-(((places - np.array([[0.2], [0.4], [0.6], [0.8]])) / 0.08) ** 2))
    x = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 1)) * places + 0.05 * heights @ bumps
    return x + 1e-4 * rng.normal(size=x.shape), heights[:, 1], rng.normal(size=rows)


def days(slope, rows=730):
    """Dates, and a weekly pattern with this rise a day and standard normal noise."""
    day, rng = np.arange(rows), np.random.default_rng(0)
    y = 50 + slope * day + np.array([0, 1, 2, 1, 0, -4, -6])[day % 7] + rng.normal(size=rows)
    return pd.DataFrame({"date": pd.date_range("2022-01-03", periods=rows)}), y


def test_collinear_columns_give_sets_near_the_optimum():
    x, height, noise = spectra(1000)
    size, coverage = size_and_coverage(x, 5 + 10 * height + 0.2 * noise, 112, 400)
    assert size < 1.2 * 0.2 * NORMAL_WIDTH and coverage > 0.85


def test_a_curve_in_the_small_difference_of_two_columns_is_found():
    common, small, noise = np.random.default_rng(0).normal(size=(3, 1200))
    x, y = np.c_[common, common + 1e-3 * small], 3 * np.abs(small) + 0.3 * noise
    size, coverage = size_and_coverage(x, y, 600, 300)
    assert size < 1.6 * 0.3 * NORMAL_WIDTH and coverage > 0.85  # Blind to it, 5 times.


@pytest.mark.parametrize(("slope", "slack"), [(0.1, 1.5), (0, 1.2)])
def test_later_dates_follow_a_trend_if_there_is_one(slope, slack):
    size, coverage = size_and_coverage(*days(slope), 410, 175)
    assert size < slack * NORMAL_WIDTH and coverage > 0.8


@pytest.mark.parametrize("shape", ["level", "season", "step", "peak"])
def test_what_only_looks_like_a_trend_is_not_followed(shape):
    x, y = days(0, 500)
    day = np.arange(500)
    y += {
        "level": 0,
        "season": 5 * np.cos(2 * np.pi * day / 365),
        "step": 5 * (day > 150),
        "peak": -0.05 * np.abs(day - 330),
    }[shape]
    model = fitted(x, y, epochs=2)
    median = model.quantiles(pd.DataFrame({"date": pd.to_datetime(["2035-03-01"])}))[0, 64]
    assert y.min() < median < y.max()


def test_projections_survive_saving_and_agree_on_both_paths(tmp_path):
    x, height, noise = spectra(100)
    y = np.c_[height + 0.02 * noise, (noise > 0) * height]
    y[:5, 0] = np.nan
    model = fitted(x, y, epochs=2)
    assert model.net.path is not None and model.net.contrasts is not None
    grid = model.quantiles(x)
    assert (grid[:, 1] == 0).any()  # The output with a point mass is not shifted.
    assert torch.equal(model.quantiles(x[3:4]), grid[3:4])
    torch.testing.assert_close(model.net(torch.from_numpy(x)), grid, atol=2e-3, rtol=0)
    model.save(tmp_path / "model.safetensors")
    assert torch.equal(torchcdp.load(tmp_path / "model.safetensors").quantiles(x), grid)


def test_size_and_effort():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    assert fitted(x, y, epochs=1).net.weights[1].shape == (2, 16, 16)
    thorough = torchcdp.ConformalRegressor().fit(x, y, effort="thorough", epochs=1)
    assert len(thorough.net.weights[1]) == 10
    quick, slow = (plan_for(25_000, 23_500, Settings(effort=e)) for e in ("default", "thorough"))
    assert slow.steps == 2 * quick.steps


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
    folds = MemberRows.rotating(subjects, 5, 0.2)
    for fit, held in zip(folds.fit, folds.held, strict=True):
        assert set(subjects[fit].tolist()).isdisjoint(subjects[held].tolist())
        assert {*fit.tolist(), *held.tolist()} == set(range(14))
    assert sorted(folds.held[folds.counted].tolist()) == list(range(14))
    with pytest.raises(ValueError, match="at least 2 subjects"):
        MemberRows.rotating(torch.zeros(5), 5, 0.2)


def test_labels_of_any_shape_are_the_flat_ones_reshaped(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 60, 6))
    flat, model = fitted(x, y, epochs=1), fitted(x, y.reshape(60, 2, 3), epochs=1)
    model.save(tmp_path / "model.safetensors")
    grid = torchcdp.load(tmp_path / "model.safetensors").quantiles(x)
    assert torch.equal(grid, flat.quantiles(x).view(60, 2, 3, 129))
    assert model.loss(x, y.reshape(60, 2, 3)) == flat.loss(x, y)
    with pytest.raises(ValueError, match=r"\(60, 2, 3\) and y has \(60, 3, 2\)"):
        model.loss(x, y.reshape(60, 3, 2))


def test_a_candidate_stops_once_it_overfits_or_cannot_catch_up():
    best = torch.tensor([1.0, 1.005, 1.04, 1.3])
    latest = best + torch.tensor([0, 0.1, 0, 0])
    assert may_still_win(latest, best, 0.05).all()
    assert may_still_win(latest, best, 0.2).tolist() == [True, False, True, False]
    assert may_still_win(latest, best, 0.8).tolist() == [True, False, False, False]


def test_a_fit_whose_candidates_stop_resumes_to_the_same_network(tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))

    def fit(**settings):
        return fitted(x, np.sin(3 * x) + 0.1 * noise, epochs=None, **settings)

    def interrupt(entry):
        if entry["step"] == 80:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "checkpoint", callbacks=interrupt)
    assert torch.equal(fit(checkpoint=tmp_path / "checkpoint").quantiles(x), fit().quantiles(x))


def test_stopped_candidates_get_no_gradient_and_leave_the_others_theirs():
    x, y = torch.randn(2, 60, 1, generator=torch.Generator().manual_seed(0)).double()
    settings = Settings(members=2, width=8, epochs=1)
    with emulated_device():
        task = EnsembleTask(TrainingTable(x, y[:, 0]), torch.device(DEVICE), settings)
        rows, weight = next(task.batches(0, 0)), task.net.weights[0]
        (before,), losses = torch.autograd.grad(task(rows), weight), task.validate().cpu()
        task.set_extra_state(torch.tensor([True, False, True]))
        (after,), later = torch.autograd.grad(task(rows), weight), task.validate().cpu()
        running = torch.tensor([1.0, 1, 0, 0, 1, 1]).bool()
        torch.testing.assert_close(after.cpu(), before.cpu() * running[:, None, None])
    torch.testing.assert_close(later[running], losses[running])
    assert (later[~running] > losses[~running]).all()
