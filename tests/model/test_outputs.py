"""Several outputs: each with its own guarantee, or all of a row together."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor

NORMAL = torch.special.ndtri((torch.arange(65, dtype=torch.float64) + 0.5) / 65)
objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])


def walks(generator, n, steps=3):
    """Random walks, with the exact quantiles of each step."""
    start = torch.randn(n, 1, generator=generator, dtype=torch.float64)
    y = start + torch.randn(n, steps, generator=generator, dtype=torch.float64).cumsum(1)
    return start[..., None] + torch.arange(1, steps + 1).sqrt()[:, None] * NORMAL, y


def identity(**settings):
    return ConformalRegressor(nn.Identity(), **settings)


@objectives
def test_each_output_is_its_own_model(generator, objective):
    grid, y = walks(generator, 80)
    y[:, 1], y[:5, 2] = y[:, 1].round(), math.nan
    own = {"bounds": [None, None, (-9, 9)], "step": [None, 1, None]}
    groups, weights = torch.arange(80) % 2, 1 + torch.rand(80, generator=generator)
    for options in {}, {"groups": groups, "weights": weights}:
        model = identity(objective=objective, **own).calibrate(grid, y, **options)
        sets = model.predict(grid, [0.1, 0.3], batch_size=30, **options)
        p_values = model.p_value(grid, y, **options)
        assert sets.shape == (80, 3, 2)
        assert torch.equal(p_values.isnan(), y.isnan())
        for output in range(3):
            seen = ~y[:, output].isnan()
            rows = grid[seen, output], y[seen, output]
            given = {name: values[seen] for name, values in options.items()}
            alone = identity(objective=objective, **{name: own[name][output] for name in own})
            alone.calibrate(*rows, **given)
            assert (
                alone.predict(rows[0], [0.1, 0.3], **given).tolist() == sets[seen, output].tolist()
            )
            assert torch.equal(alone.p_value(*rows, **given), p_values[seen, output])


@objectives
def test_every_row_left_out_in_turn_misses_jointly_exactly_alpha(backend, generator, objective):
    grid, y = walks(generator, 10)
    model, hits = identity(alpha=0.3, objective=objective, backend=backend, joint=True), 0
    for row in range(10):
        rest = torch.arange(10) != row
        hits += (
            model.calibrate(grid[rest], y[rest])
            .predict(grid[row, None])
            .contains(y[row, None])
            .all()
        )
    assert hits == 7


def test_correlated_outputs_cost_less_than_bonferroni(generator):
    grid, y = walks(generator, 12_000, steps=6)
    train, calibration, test = slice(2000), slice(2000, 8000), slice(8000, None)
    joint = identity(joint=True).fit(grid[train], y[train])
    sets = joint.calibrate(grid[calibration], y[calibration]).predict(grid[test])
    inside = sets.contains(y[test])
    bonferroni = 2 * torch.special.ndtri(torch.tensor(1 - 0.1 / 12)) * torch.arange(1, 7).sqrt()
    assert inside.all(1).double().mean() == pytest.approx(0.9, abs=0.02)
    assert sets.volume.mean() < 0.93 * bonferroni.mean()
    assert torch.equal(inside.all(1), joint.score(grid[test], y[test]) <= joint.threshold)
    # The DP ran near the number of cells that the sets hold.
    assert joint.calibration.rule.anchor(65) == pytest.approx(64 * joint.threshold, abs=1.5)


@pytest.mark.parametrize("case", ["marginal", "points"])
def test_joint_sets_give_each_output_its_own_scale(generator, case):
    grid, y = walks(generator, 600)
    grid = grid[..., 32, None].expand(-1, -1, 2) if case == "points" else grid
    scale = torch.tensor([2.0**-20, 1, 2.0**10], dtype=torch.float64)
    model = identity(joint=True, objective="marginal" if case == "marginal" else "conditional")
    scaled = grid * scale[:, None], y * scale
    with pytest.warns(UserWarning, match="differ much in scale"):
        model.calibrate(*scaled)
    expected = model.fit(grid, y).calibrate(grid, y).predict(grid).volume
    sets = model.fit(*scaled).calibrate(*scaled).predict(scaled[0])
    torch.testing.assert_close(sets.volume / scale, expected, rtol=0.01, atol=0)
    assert torch.equal(sets.contains(scaled[1]).all(1), model.score(*scaled) <= model.threshold)


def test_joint_calibration_leaves_out_incomplete_rows(generator):
    grid, y = walks(generator, 50)
    expected = identity(joint=True).calibrate(grid[4:], y[4:]).threshold
    y[:4, 1] = math.nan
    with pytest.warns(UserWarning, match="4 of 50 calibration rows lack a label"):
        assert identity(joint=True).calibrate(grid, y).threshold == expected


@pytest.mark.parametrize("joint", [False, True])
def test_every_way_to_the_sets_agrees(generator, joint, tmp_path):
    grid, y = walks(generator, 60)
    y = torch.stack([y[:, 0], y[:, 1].abs(), y[:, 2].round()], 1)
    model = identity(k="auto", joint=joint).fit(grid, y).calibrate(grid, y)
    assert (model.bounds, model.step) == ([None, (0, None), None], [None, None, 1])
    model.save(tmp_path / "model")
    model, expected = torchcdp.load(tmp_path / "model"), model.predict(grid)
    thresholds = torch.as_tensor(model.threshold, dtype=torch.float64)
    for sets in (
        model.predict(grid),
        torchcdp.IntervalSet(*model(grid)),
        model.predict_at(grid, model.threshold),
        model.predict_at(grid, thresholds.expand(60, *thresholds.shape), batch_size=25),
    ):
        np.testing.assert_array_equal(sets, expected)
    assert model.predict(grid[:0]).shape == model.median(grid[:0]).shape == (0, 3)
    torch.testing.assert_close(model.median(grid), grid[..., 32])
    torch.testing.assert_close(model.cdf(grid, grid[..., 32]), torch.full_like(y, 0.5))


def test_bad_input_names_its_cause(generator):
    grid, y = walks(generator, 30)
    model = identity().calibrate(grid, y)
    with pytest.raises(ValueError, match=r"y must have shape \(n, 3\)"):
        model.calibrate(grid, y[:, :2])
    with pytest.raises(ValueError, match="calibrated on 3 x 65 quantiles a row, got 2 x 65"):
        model.predict(grid[:, :2])
    with pytest.raises(ValueError, match="one for each of the 3 outputs"):
        model.predict_at(grid, torch.ones(30))
    with pytest.warns(UserWarning, match="got 0 with a label for output 1"):
        identity().calibrate(grid, y.index_fill(1, torch.tensor([1]), math.nan))
    model.joint = True
    with pytest.raises(RuntimeError, match="joint changed from False to True"):
        model.predict(grid)
    grid[17, 2, 3] = math.inf
    with pytest.raises(ValueError, match="row 17 holds an infinite value"):
        model.calibrate(grid, y)
