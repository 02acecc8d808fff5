import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor, OnlineCalibrator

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
