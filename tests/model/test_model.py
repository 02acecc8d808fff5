import copy
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcdp
from torchcdp import ConformalRegressor

LEVELS = (torch.arange(17, dtype=torch.float64) + 0.5) / 17
NORMAL = torch.special.ndtri(LEVELS)
objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])


def noisy_rows(generator, n):
    """Exact quantiles and labels of normal rows that differ in place and spread."""
    mean, spread, z = torch.randn(3, n, generator=generator, dtype=torch.float64)
    spread = (spread / 2).exp()
    return mean[:, None] + spread[:, None] * NORMAL, mean + spread * z


def identity(**settings):
    return ConformalRegressor(nn.Identity(), **settings)


@objectives
@pytest.mark.parametrize("case", ["right", "wrong", "zeros", "same_grid"])
def test_coverage_is_the_exact_finite_sample_value(generator, objective, case):
    n, repeats, tests = 20, 300, 100
    grid, y = noisy_rows(generator, repeats * (n + tests))
    if case == "wrong":
        grid = grid / 20 + 1
    elif case == "same_grid":
        grid = NORMAL.expand_as(grid)
    elif case == "zeros":
        y = y.exp() * (torch.rand(len(y), generator=generator) > 0.8)
        grid = grid.exp() * (LEVELS > 0.8)
    model, covered = identity(k=2, alpha=0.12, objective=objective, backend="numba"), []
    for q, labels in zip(grid.split(n + tests), y.split(n + tests), strict=True):
        sets = model.calibrate(q[:n], labels[:n]).predict(q[n:])
        assert sets.volume.isfinite().all()
        covered.append(sets.contains(labels[n:]).double().mean().item())
    # Rank 19 of 21; the neighbouring ranks are twelve standard errors away.
    assert np.mean(covered) == pytest.approx(19 / 21, abs=3.5 * stats.sem(covered))


@objectives
def test_every_row_left_out_in_turn_misses_exactly_alpha(backend, generator, objective):
    grid, y = noisy_rows(generator, 10)
    model, hits = identity(alpha=0.3, objective=objective, backend=backend), 0
    for row in range(10):
        rest = torch.arange(10) != row
        hits += model.calibrate(grid[rest], y[rest]).predict(grid)[row].contains(y[row])
    assert hits == 7


@objectives
def test_levels_are_nested_and_agree_with_the_score(backend, generator, objective):
    grid, y = noisy_rows(generator, 199)
    grid, y = grid + 1e9, y + 1e9
    model = identity(objective=objective, backend=backend).calibrate(grid, y)
    sets = model.predict(grid, alpha=[0.05, 0.1, 0.5])
    inside = sets.contains(y)
    assert inside.sum(0).tolist() == [190, 180, 100]
    assert (inside[:, :-1] >= inside[:, 1:]).all()
    assert torch.equal(inside[:, 1], model.score(grid, y) <= model.threshold)
    assert sets[:, 1].tolist() == model.predict(grid).tolist()
    assert sets[:, 1].tolist() == model.predict_at(grid, model.threshold).tolist()
    assert torch.equal(model(grid)[0].nan_to_num(), sets.lower[:, 1].nan_to_num())


def test_marginal_sets_are_smaller_and_hard_rows_pay(generator):
    grid, y = noisy_rows(generator, 4000)
    conditional, marginal = (
        identity(alpha=0.3, objective=objective).calibrate(grid[:2000], y[:2000]).predict(grid)
        for objective in ("conditional", "marginal")
    )
    hard = grid[:, -1] - grid[:, 0] > 8
    assert marginal.volume.mean() < 0.9 * conditional.volume.mean()
    assert conditional.contains(y)[hard].double().mean() > 0.6
    assert marginal.contains(y)[hard].double().mean() < 0.3


def test_few_uneven_levels_give_the_normal_interval(generator):
    levels = [0.01, 0.05, 0.5, 0.8, 0.99]
    grid = torch.special.ndtri(torch.tensor(levels)).expand(20_000, -1)
    model = identity(levels=levels).calibrate(grid, torch.randn(20_000, generator=generator))
    assert model.predict(grid[:1])[0].tolist() == [pytest.approx((-1.645, 1.645), abs=0.08)]
    with pytest.raises(ValueError, match="5 values, but net gives 3"):
        model.predict(grid[:, :3])


def test_uncalibrated_views_of_the_network():
    model, grid = identity(levels=[0.1, 0.3, 0.5, 0.9]), np.array([[6.0, 0.0, 0.0, 2.0]] * 4)
    assert model.quantiles(grid)[0].tolist() == [0, 0, 2, 6]
    assert model.quantiles(grid, [0.01, 0.4, 0.7])[0].tolist() == pytest.approx([0, 1, 4])
    assert model.median(grid).tolist() == [2] * 4
    assert model.cdf(grid, [-1, 0, 4, 7]).tolist() == pytest.approx([0, 0.3, 0.7, 1])


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_auto_k_counts_the_modes(backend, generator, modes):
    grid = torch.cat([NORMAL + 30 * mode for mode in range(modes)]).expand(40, -1)
    y = torch.randn(40, generator=generator)
    model = identity(k="auto", alpha=0.25, backend=backend)
    with pytest.raises(RuntimeError, match="chosen by fit"):
        model.calibrate(grid, y)
    assert model.fit(grid, y).k == modes
    assert model.calibrate(grid, y).predict(grid).lower.shape == (40, modes)


def test_input_that_simply_works(backend, generator):
    grid, y = noisy_rows(generator, 50)
    grid, y, model = grid.half(), y.round(), identity(k=40, backend=backend)
    expected = model.calibrate(grid.float(), y).predict(grid.float()).tolist()
    crossed = grid[:, torch.randperm(17, generator=generator)]
    assert model.calibrate(crossed, y.long()[:, None]).predict(crossed).tolist() == expected
    assert model.calibrate(grid.numpy(), y.tolist()).predict(grid.numpy()).tolist() == expected
    assert model.predict(grid[:0], [0.1, 0.2]).lower.shape == (0, 2, 40)
    assert model.score(grid[:0], y[:0]).shape == (0,)
    constant = torch.full((50, 5), 7.0)
    assert model.calibrate(constant, constant[:, 0]).predict(constant)[0].tolist() == [(7, 7)]


def test_dropout_is_off_and_modes_come_back(generator):
    grid, y = noisy_rows(generator, 50)
    net = nn.Sequential(nn.Dropout(0.5), nn.Dropout(0.5).eval())
    model = ConformalRegressor(net).calibrate(grid, y)
    assert model.predict(grid).tolist() == identity().calibrate(grid, y).predict(grid).tolist()
    assert [part.training for part in net] == [True, False]


def test_streams_loaders_and_long_tensors(generator):
    grid, y = noisy_rows(generator, 40_000)
    whole = identity().calibrate(grid, y)
    loader = DataLoader(list(zip(grid.split(9000), y.split(9000), strict=True)), batch_size=None)
    streamed = identity().calibrate(loader)
    assert streamed.threshold == whole.threshold
    np.testing.assert_array_equal(streamed.predict(loader), whole.predict(grid))
    np.testing.assert_array_equal(whole.predict(DataLoader(grid[:9], 4)), whole.predict(grid[:9]))
    grid[39_000, 3] = math.nan
    with pytest.raises(ValueError, match="row 39000 holds NaN"):
        whole.predict(grid)


def test_autocast_and_casts_leave_the_conformal_step_alone(backend, generator):
    grid, y = noisy_rows(generator, 50)
    model = identity(backend=backend, objective="marginal").calibrate(grid.float(), y)
    expected = model.predict(grid.float()).tolist()
    with torch.autocast("cpu", torch.bfloat16):
        assert model.calibrate(grid.float(), y).predict(grid.float()).tolist() == expected
    assert copy.deepcopy(model).half().predict(grid.float()).tolist() == expected


def test_too_few_rows_give_the_whole_line(generator):
    grid, y = noisy_rows(generator, 8)
    with pytest.warns(UserWarning, match="at least 9 calibration rows, got 8"):
        model = identity().calibrate(grid, y)
    with pytest.warns(UserWarning, match="at least 9"):
        sets = model.predict(grid, [0.1, 0.5])
    assert sets[:, 0].tolist() == [[(-math.inf, math.inf)]] * 8
    assert sets[:, 1].volume.isfinite().all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m, q, y: m.calibrate(q, y.log()), "y must be finite.*NaN"),
        (lambda m, q, y: m.calibrate(q, y / 0), "y must be finite.*infinite"),
        (lambda m, q, y: m.calibrate(q.log(), y), "quantiles must be finite.*NaN"),
        (lambda m, q, y: m.predict(q / 0), "quantiles must be finite.*infinite"),
        (lambda m, q, y: m.calibrate(q, y[1:]), "same length, got 30 and 29"),
        (lambda m, q, y: m.calibrate(q, q), r"shape \(n,\) or \(n, 1\)"),
        (lambda m, q, y: m.calibrate(q[:0], y[:0]), "calibration set is empty"),
        (lambda m, q, y: m.calibrate(DataLoader(TensorDataset(q), 9)), r"\(x, y\) pairs"),
        (lambda m, q, y: m.predict(q, alpha=1), "alpha must be"),
        (lambda m, q, y: m.predict(q, alpha=[0.1, math.nan]), "alpha must be"),
        (lambda m, q, y: m.predict(q[:, 1:]), "calibrated on 17 quantiles a row, got 16"),
        (lambda m, q, y: m.predict(q[:, :1]), "at least 2 quantiles"),
        (lambda m, q, y: m.predict_at(q, math.nan), "NaN"),
        (lambda m, q, y: identity(alpha=0), "alpha must be"),
        (lambda m, q, y: identity(k=0), "k must be"),
        (lambda m, q, y: identity(objective="joint"), "objective must be"),
        (lambda m, q, y: identity(levels=[0.5, 0.1]), "levels must rise"),
    ],
)
def test_bad_input_names_its_cause_and_loses_nothing(generator, call, cause):
    grid, y = noisy_rows(generator, 30)
    model = identity().calibrate(grid, y)
    before = model.predict(grid).tolist()
    with pytest.raises(ValueError, match=cause):
        call(model, grid, y)
    assert model.predict(grid).tolist() == before


def test_predict_needs_a_current_calibration(generator):
    x, y = torch.randn(60, 2, generator=generator), torch.randn(60, generator=generator)
    model = ConformalRegressor()
    with pytest.raises(RuntimeError, match="call fit, then calibrate"):
        model.predict(x)
    with pytest.raises(RuntimeError, match="call fit first"):
        model.calibrate(x, y)
    model.fit(x, y, epochs=1, progress=False).calibrate(x, y)
    before = model.predict(x).tolist()
    with pytest.raises(ValueError, match="NaN"):
        model.fit(x, y.log())
    assert model.predict(x).tolist() == before
    model.k = 2
    with pytest.raises(RuntimeError, match="k changed from 4 to 2"):
        model.predict(x)
    model.calibrate(x, y).fit(x, y, epochs=1, progress=False)
    with pytest.raises(RuntimeError, match="not calibrated"):
        model.predict(x)


@pytest.mark.parametrize("change", ["optimizer", "data", "statistics"])
def test_changed_weights_are_noticed(generator, change):
    x, y = torch.randn(60, 2, generator=generator), torch.randn(60, generator=generator)
    net = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 9))
    model = ConformalRegressor(net)
    model.loss(x, y).backward()
    model.calibrate(x, y).double().float().predict(x)
    if change == "optimizer":
        torch.optim.SGD(model.parameters(), lr=1e-3).step()
    elif change == "data":
        net[1].weight.data[0, 0] *= -1
    else:
        net(x)
    with pytest.raises(RuntimeError, match="weights changed after calibrate"):
        model.predict(x)


@objectives
def test_tied_rows_survive_rounding_in_the_network(generator, objective):
    y = torch.poisson(torch.ones(500), generator).double()
    net = nn.Linear(1, 17, dtype=torch.float64)
    with torch.no_grad():
        net.weight.fill_(1)
        net.bias.copy_(1.1 + NORMAL)
    x = torch.zeros(500, 1, dtype=torch.float64)
    model = ConformalRegressor(net, objective=objective, check_shift=False).calibrate(x, y)
    for noise in -1e-6, 0, 1e-6:
        assert model.predict(x + noise).contains(y).sum() >= 451


def test_columns_match_by_name_without_a_fit(generator):
    x = pd.DataFrame(torch.randn(40, 2, generator=generator).numpy(), columns=["a", "b"])
    model = ConformalRegressor(nn.Linear(2, 5)).calibrate(x, x["a"])
    assert model.predict(x[["b", "a"]]).tolist() == model.predict(x).tolist()


def test_threads_share_a_model_in_training_mode(generator):
    grid, y = noisy_rows(generator, 30)
    model = ConformalRegressor(nn.Sequential(*(nn.BatchNorm1d(17) for _ in range(8))))
    expected = model.calibrate(grid, y).predict(grid).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert all(sets.tolist() == expected for sets in pool.map(model.predict, [grid] * 100))


def test_settings_changed_later_are_checked_before_any_work(generator):
    grid, y = noisy_rows(generator, 30)
    model = identity()
    model.alpha, model.seed = 1 - 0.9, np.int64(3)
    model.load_state_dict(model.state_dict())
    assert (model.alpha, model.seed) == (0.1, 3)
    with pytest.raises(ValueError, match="alpha must be"):
        model.alpha = 5
    with pytest.raises(ValueError, match="k must be at most 1,024"):
        model.k = 10**6
    with pytest.raises(TypeError, match=r"ConformalRegressor.* 'alfa'"):
        identity(alfa=0.2)
    assert model.calibrate(grid, y).predict(grid).lower.shape == (30, 4)


def test_import_is_light():
    heavy = "{'numba', 'pandas', 'matplotlib', 'hydra', 'sklearn', 'triton', 'torch._dynamo'}"
    code = f"import sys, torchcdp; print(*({heavy} & set(sys.modules)), end='')"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == ""


def test_rows_unlike_the_old_ones_give_one_warning(generator, tmp_path):
    def draw(n):
        return pd.DataFrame(torch.randn(n, 2, generator=generator).numpy(), columns=["a", "b"])

    x, new = draw(400), draw(50)
    model = ConformalRegressor(nn.Linear(2, 5)).fit(x[:200], x["a"][:200] ** 2, epochs=1)
    model.calibrate(x[200:], x["a"][200:] ** 2).save(tmp_path / "model")
    model = torchcdp.load(tmp_path / "model", nn.Linear(2, 5))
    with pytest.warns(torchcdp.ShiftWarning, match="'b'") as caught:
        model.predict(new)
        model.predict(new.assign(b=new["b"] + 100), batch_size=10)
        model.check_shift = False
        model.predict(new.assign(b=new["b"] + 100))
    assert [warning.filename for warning in caught] == [__file__]
