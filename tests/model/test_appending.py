"""Calibration rows that arrive over time."""

import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor

GRID = torch.linspace(-2, 2, 9).expand(90, -1)


@pytest.mark.parametrize("window", [None, 45])
def test_appending_equals_one_call_on_the_latest_rows(generator, window, tmp_path):
    y, weights = torch.randn(90, generator=generator), 1 + torch.rand(90, generator=generator)
    groups, model = torch.arange(90) % 2, ConformalRegressor(nn.Identity(), alpha=0.3)
    for rows in torch.arange(90).split(30):
        given = {"groups": groups[rows], "weights": weights[rows]}
        model.calibrate(GRID[rows], y[rows], **given, append=True, window=window)
        model.save(tmp_path / "model")
        model = torchcdp.load(tmp_path / "model")
    rows = slice(-(window or 90), None)
    given = {"groups": groups[rows], "weights": weights[rows]}
    once = ConformalRegressor(nn.Identity(), alpha=0.3).calibrate(GRID[rows], y[rows], **given)
    assert torch.equal(model.calibration_scores, once.calibration_scores)
    assert model.predict(GRID[rows], **given).tolist() == once.predict(GRID[rows], **given).tolist()


def test_rows_that_cannot_join_are_refused_and_nothing_is_lost(generator):
    y, model = torch.randn(90, generator=generator), ConformalRegressor(nn.Linear(9, 9))
    before = model.calibrate(GRID, y).threshold
    with pytest.raises(ValueError, match="every call that appends"):
        model.calibrate(GRID, y + 1, groups=[0] * 90, append=True)
    with pytest.raises(ValueError, match="window must be a whole number"):
        model.calibrate(GRID, y, window=0)
    assert model.threshold == before
    with pytest.warns(UserWarning, match="counting them twice"):
        model.calibrate(GRID, y, append=True)
    nn.init.normal_(model.net.weight)
    with pytest.raises(RuntimeError, match="weights changed"):
        model.calibrate(GRID, y, append=True)
