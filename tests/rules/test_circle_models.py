import math

import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor, IntervalSet, baselines, metrics
from torchcdp.cross.voting import fill_gaps, vote

NORMAL = torch.special.ndtri((torch.arange(65, dtype=torch.float64) + 0.5) / 65)
BEST = 2 * 1.645 * 15


@pytest.fixture
def bearings(generator):
    """Quantiles and labels near north, both given in [0, 360), and the true centres."""
    centre, noise = 15 * torch.randn(2, 600, generator=generator, dtype=torch.float64)
    return (centre[:, None] + 15 * NORMAL) % 360, (centre + noise) % 360, centre


def on_circle(**options):
    return ConformalRegressor(nn.Identity(), period=360, **options)


def apart(a, b):
    return ((a - b + 180) % 360 - 180).abs()


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_one_arc_serves_bearings_near_north(bearings, objective, tmp_path):
    x, y, _ = bearings
    model = on_circle(k="auto", objective=objective).fit(x, y).calibrate(x, y - 720)
    sets = model.predict(x)
    assert (model.k, model.bounds, model.step, sets.period) == (1, None, None, 360)
    assert metrics.mean_volume(sets) == pytest.approx(BEST, rel=0.08)
    assert metrics.coverage(sets, y) == pytest.approx(0.9, abs=0.005)
    assert torch.equal(sets.contains(y + 360), model.score(x, y + 360) <= model.threshold)
    model.save(tmp_path / "model")
    loaded = torchcdp.load(tmp_path / "model").predict(x)
    assert (loaded.tolist(), loaded.period) == (sets.tolist(), 360)
    assert model.predict(model.precompute(x)).tolist() == sets.tolist()


def test_the_distribution_is_read_from_the_least_likely_place(bearings):
    x, y, centre = bearings
    model = on_circle().calibrate(x, y)
    median = model.median(x)
    assert apart(median, centre).max() < 1e-6
    assert ((median >= 0) & (median < 360)).all()
    assert model.quantiles(x, [0.05, 0.95]).diff()[:, 0].tolist() == pytest.approx(
        [BEST] * 600, 0.01
    )
    truth = torch.special.ndtr(((y - centre + 180) % 360 - 180) / 15)
    assert (model.cdf(x, y) - truth).abs().max() < 0.01
    assert (model.cdf(x, y + 360, calibrated=True) - truth).abs().max() < 0.06
    assert apart(model.quantiles(x, 0.5, calibrated=True), centre).max() < 3

    levels = torch.tensor([0.05, 0.4, 0.5, 0.95], dtype=torch.float64)
    uneven = centre[:, None] - 720 + 15 * torch.special.ndtri(levels)
    assert (on_circle(levels=levels).median(uneven) - centre % 360).abs().max() < 1e-6


def test_whole_hours_are_counted_and_other_options_are_refused(bearings):
    x, y, _ = bearings
    x, y = x / 15, (y / 15).round()
    model = ConformalRegressor(nn.Identity(), period=24).fit(x, y).calibrate(x, y)
    sets = model.predict(x)
    assert (model.step, metrics.mean_count(sets)) == (1, 1)
    assert torch.equal(sets.contains(y), model.score(x, y) <= model.threshold)
    assert 3 <= metrics.mean_volume(sets, step=1) <= 4
    for options, message in (
        ({"step": 7}, "must divide period"),
        ({"bounds": (0, 360)}, "a circle has no ends"),
    ):
        with pytest.raises(ValueError, match=message):
            on_circle(**options).calibrate(x, y)
    with pytest.raises(ValueError, match="one positive number for all outputs"):
        model.period = [24, None]
    model.period = 12
    with pytest.raises(RuntimeError, match="period"):
        model.predict(x)


def test_joint_outputs_take_their_units_along_the_circle(bearings):
    x, y, _ = bearings
    x, y = torch.stack([x, x + 180], 1), torch.stack([y, y - 180], 1)
    model = on_circle(joint=True, objective="marginal").fit(x, y).calibrate(x, y)
    sets = model.predict(x)
    assert metrics.joint_coverage(sets, y) == pytest.approx(0.9, abs=0.005)
    assert metrics.mean_volume(sets[:, 0]) == pytest.approx(metrics.mean_volume(sets[:, 1]), 0.01)


def test_a_faulty_row_is_named(bearings):
    x, y, _ = bearings
    model = on_circle().calibrate(x, y)
    x[7, 3] = math.inf
    for call in (model.predict, model.median):
        with pytest.raises(ValueError, match="row 7 holds an infinite"):
            call(x)


@pytest.mark.parametrize("name", baselines.SUPERVISED)
def test_baselines_follow_the_period(bearings, name):
    x, y, _ = bearings
    sets = baselines.SUPERVISED[name](on_circle()).calibrate(x, y).predict(x)
    assert metrics.mean_volume(sets) == pytest.approx(BEST, rel=0.1)
    assert 0.89 <= metrics.coverage(sets, y) <= 0.93


def test_online_cross_and_label_only_sets_follow_the_period(bearings):
    x, y, centre = bearings
    cross = torchcdp.CrossConformalRegressor(3, nn.Identity(), k=1, period=360).fit(x, y)
    online = torchcdp.OnlineCalibrator(on_circle(k=1).calibrate(x, y))
    for sets in (cross.predict(x), online.replay(x, y)):
        assert metrics.mean_volume(sets) == pytest.approx(BEST, rel=0.1)
        assert metrics.coverage(sets, y) == pytest.approx(0.9, abs=0.02)
    assert apart(cross.median(x), centre).max() < 1e-6
    arc, turned = (torchcdp.conformal_set(y + angle, k=1, period=360) for angle in (0, 460))
    assert arc.upper > 360
    assert arc.volume == pytest.approx(BEST * 2**0.5, rel=0.1)
    assert turned.volume == pytest.approx(arc.volume)


def test_votes_and_gaps_go_round_the_circle(generator):
    lower = torch.randint(24, (3, 200, 3), generator=generator).double()
    length = torch.randint(12, (3, 200, 3), generator=generator)
    voters, hours = IntervalSet.union(lower, lower + length, 24), torch.arange(48)[None] / 2
    held = voters[..., None].contains(hours[None]).sum(0) >= 2
    voted = vote(list(voters), 2)
    assert torch.equal(voted[:, None].contains(hours), held)
    assert fill_gaps(voted, 1).tolist() == voted.hull().tolist()
    assert (fill_gaps(voted, 2)[:, None].contains(hours) >= held).all()


def test_arcs_survive_compiling(bearings):
    x, y, _ = bearings
    model = on_circle(k=2).calibrate(x, y)
    x = torch.cat([x[:4], 200 * NORMAL[None]])  # The last row is folded, and cut by the DP.
    sets = torch.compile(model.predict, fullgraph=True, backend="eager")(x)
    torch.compiler.reset()
    assert (sets.tolist(), sets.period) == (model.predict(x).tolist(), 360)
