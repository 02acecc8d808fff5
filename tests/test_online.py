import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor, OnlineCalibrator, metrics

GRID = torch.special.ndtri((torch.arange(9) + 0.5) / 9).expand(4000, -1)


@pytest.fixture
def model(backend, generator):
    model = ConformalRegressor(nn.Identity(), backend=backend)
    return model.calibrate(GRID[:300], torch.randn(300, generator=generator))


def test_recovers_from_a_change_in_mid_stream(model, generator):
    y = torch.randn(4000, generator=generator)
    y[2000:] = 3 * y[2000:] + 1
    assert model.predict(GRID).contains(y)[2000:].double().mean() < 0.5
    sets = OnlineCalibrator(model).replay(GRID, y)
    assert sets.contains(y)[2000:].double().mean() == pytest.approx(0.9, abs=0.01)
    assert sets.volume[3000:].median() == pytest.approx(2 * 3 * 1.645, rel=0.15)


@pytest.mark.parametrize("y", [torch.arange(4000.0), torch.zeros(4000)], ids=["runaway", "still"])
def test_the_bound_holds_for_any_stream(model, y):
    missed = ~OnlineCalibrator(model, step=0.05).replay(GRID, y).contains(y)
    assert abs(missed.double().mean() - 0.1) <= 1.05 / (0.05 * 4000)


def test_row_by_row_equals_replay_across_a_save(model, generator, tmp_path):
    y = 2 * torch.randn(20, generator=generator)
    expected = OnlineCalibrator(model, 0.03).replay(GRID[:20], y).tolist()
    online = OnlineCalibrator(model, 0.03)
    for row in range(20):
        if row == 10:
            online.save(tmp_path / "online.safetensors")
            online = OnlineCalibrator.load(tmp_path / "online.safetensors")
        assert online.predict(GRID[:1])[0].tolist() == expected[row]
        online.update(GRID[:1], y[row : row + 1])
    with pytest.raises(ValueError, match=r"OnlineCalibrator\.load"):
        torchcdp.load(tmp_path / "online.safetensors")


def test_a_batch_takes_one_step_on_its_miss_rate(model):
    online = OnlineCalibrator(model, step=0.1).update(GRID[:4], [0, 0, 0, 99])
    assert online.level == pytest.approx(0.1 + 0.1 * (0.1 - 0.25))


def test_bad_use(model):
    with pytest.raises(ValueError, match="step"):
        OnlineCalibrator(model, step=0)
    online = OnlineCalibrator(model)
    model.calibrate(GRID[:20], range(20))
    with pytest.raises(RuntimeError, match="calibrated anew"):
        online.predict(GRID)
    with pytest.raises(ValueError, match="groups"):
        OnlineCalibrator(model.calibrate(GRID[:20], range(20), groups=[0] * 20))


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
@pytest.mark.parametrize("drift", ["trend", "widening", "bursts"])
def test_the_finite_rule_keeps_its_rate_where_sets_were_the_whole_line(drift, objective, generator):
    model = ConformalRegressor(nn.Identity(), objective=objective)
    model.calibrate(GRID[:300], torch.randn(300, generator=generator))
    time, noise = torch.arange(2000.0), torch.randn(2000, generator=generator)
    streams = {
        "trend": time + noise,
        "widening": noise * 1.02**time,
        "bursts": noise * 10 ** (time // 200),
    }
    x, y = GRID[:2000], streams[drift]
    assert OnlineCalibrator(model, 0.05).replay(x, y).volume.isinf().any()
    sets = OnlineCalibrator(model, 0.05, finite=True).replay(x, y)
    assert sets.volume.isfinite().all()
    assert sets.contains(y).double().mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("finite", [False, True])
def test_labels_that_leave_the_bounds_still_get_the_rate(finite, generator):
    model = ConformalRegressor(nn.Identity(), bounds=(-5, 5))
    model.calibrate(GRID[:50], torch.randn(50, generator=generator))
    y = torch.full((1000,), 6.0)
    with pytest.warns(UserWarning, match="outside bounds"):
        sets = OnlineCalibrator(model, 0.1, finite=finite).replay(GRID[:1000], y)
    assert sets.contains(y).double().mean() == pytest.approx(0.9, abs=0.06)


def test_several_alphas_are_nested_and_each_keeps_its_rate(model, generator):
    alphas, y = (
        [0.1, 0.5, 0.12],
        torch.randn(4000, generator=generator) * torch.linspace(1, 9, 4000),
    )
    online = OnlineCalibrator(model, 0.1, alpha=alphas)
    sets = online.replay(GRID, y)
    assert (~sets.contains(y)).double().mean(0).tolist() == pytest.approx(alphas, abs=0.009)
    assert (sets.volume[:, [1, 2]] <= sets.volume[:, [2, 0]]).all()
    assert online.level.shape == (3,)


@pytest.mark.parametrize("joint", [False, True])
def test_several_outputs_with_missing_labels_across_a_save(joint, generator, tmp_path):
    x, y = GRID[:1500, None].expand(-1, 2, -1), torch.randn(1500, 2, generator=generator)
    model = ConformalRegressor(nn.Identity(), joint=joint).calibrate(x[:100], y[:100])
    y[:, 1] *= 3
    y[::3, 0] = torch.nan
    options = {"step": 0.05, "alpha": [0.2, 0.1], "finite": True}
    expected = OnlineCalibrator(model, **options).replay(x, y)
    if joint:
        complete = y.isfinite().all(1)
        found = [metrics.joint_coverage(expected[complete, :, 0], y[complete])] * 2
    else:
        found = metrics.coverage_by_output(expected[..., 0], y)
    assert found == pytest.approx([0.8, 0.8], abs=0.021)

    online = OnlineCalibrator(model, **options)
    online.replay(x[:50], y[:50])
    online.save(tmp_path / "online.safetensors")
    online = OnlineCalibrator.load(tmp_path / "online.safetensors").update(x[50:51], y[50:51])
    assert online.predict(x[:1]).tolist() == expected[51:52].tolist()
    assert online.level.shape == ((2,) if joint else (2, 2))
