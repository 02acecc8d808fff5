"""One threshold for all outputs, against the definition of conformal risk control."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchcdp
from torchcdp import ConformalRegressor
from torchcdp.calibrators import pooled
from torchcdp.calibrators.ties import Ties

NORMAL = torch.special.ndtri((torch.arange(17, dtype=torch.float64) + 0.5) / 17)


def identity(**options):
    return ConformalRegressor(nn.Identity(), pooled=True, **options)


def ragged(generator, lengths, rows=1):
    """Batches of sequences whose labels are nearly all the same within a row; some are absent."""
    batches = []
    for length in lengths:
        y = (
            torch.randn(rows, 1, generator=generator)
            + torch.randn(rows, length, generator=generator) / 9
        )
        y[:, 1:][torch.rand(rows, length - 1, generator=generator) < 0.2] = math.nan
        batches.append((NORMAL.expand(rows, length, -1), y.double()))
    return batches


def loader(batches):
    return DataLoader(batches, batch_size=None)


def least_safe_threshold(rows, alpha):
    """The least score at which (the rows' shares of misses + 1) / (n + 1) is at most alpha."""
    rows = [row[~row.isnan()] for row in rows]
    for threshold in torch.cat(rows).sort().values.tolist():
        risk = sum(Fraction(int((row > threshold).sum()), len(row)) for row in rows)
        if (risk + 1) / (len(rows) + 1) <= Fraction(str(alpha)):
            return threshold
    return math.inf


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
@pytest.mark.parametrize(("rows", "alpha"), [(9, 0.1), (19, 0.1), (12, 0.3)])
def test_the_threshold_is_that_of_the_definition(generator, objective, rows, alpha):
    data = loader(ragged(generator, torch.randint(1, 12, (rows,), generator=generator).tolist()))
    model = identity(alpha=alpha, objective=objective, bounds=(-9, None)).calibrate(data)
    scores, sets = model.score(data), model.predict(data)
    assert model.threshold == least_safe_threshold(scores, alpha)
    y = nn.utils.rnn.pad_sequence([y[0] for _, y in data], True, math.nan)
    inside = sets.contains(y.nan_to_num(99))
    assert torch.equal(inside, scores <= model.threshold)
    assert torch.equal(inside, model.p_value(data) > alpha)


def test_few_dependent_rows_are_covered_where_independent_labels_would_not_be(generator):
    grids, ours, naive = NORMAL.expand(50, 30, -1), [], []
    for _ in range(150):
        y = torch.randn(50, 1, generator=generator) + torch.randn(50, 30, generator=generator) / 9
        model = identity(alpha=0.2).calibrate(grids[:6], y[:6])
        ours.append(model.predict(grids[6:]).contains(y[6:]).double().mean())
        flat = identity(alpha=0.2).calibrate(grids[:6].flatten(0, 1), y[:6].flatten())
        naive.append(flat.predict(grids[6:]).contains(y[6:]).double().mean())
    assert np.mean(ours) > 0.8 - 2 * np.std(ours) / math.sqrt(150)
    assert np.mean(naive) < 0.77


def test_a_summary_only_raises_the_threshold_and_by_little(generator, monkeypatch):
    scores = 3 + 1e-9 * torch.rand(40, 500, generator=generator, dtype=torch.float64)

    def threshold():
        rows = pooled.PooledRows()
        for part in scores.split(2):
            rows.add(part, torch.full((2,), 500), None)
        return rows.calibrator(Ties()).thresholds([0.1]).item(), len(rows.scores)

    exact, _ = threshold()
    monkeypatch.setattr(pooled, "_KEPT_SCORES", 1024)
    monkeypatch.setattr(pooled, "_MOST_WAITING", 3000)
    summarised, kept = threshold()
    assert kept <= 1024
    assert exact <= summarised
    assert (scores <= summarised).sum() - (scores <= exact).sum() < 0.004 * scores.numel()


def test_groups_steps_appending_and_saving(generator, tmp_path):
    batches = [(grid, y.round()) for grid, y in ragged(generator, [3, 7, 5, 4], rows=8)]
    groups, model = ["a", "b"] * 16, identity(step=1)
    model.calibrate(loader(batches[:3]), groups=groups[:24]).save(tmp_path / "model")
    model = torchcdp.load(tmp_path / "model")
    model.calibrate(loader(batches[3:]), groups=groups[24:], append=True)
    image = NORMAL.expand(2, 6, 5, -1)
    sets = model.predict(image, groups=["a", "b"])
    assert sets.shape == (2, 6, 5)
    for which in range(2):
        own = loader([(grid[which::2], y[which::2]) for grid, y in batches])
        assert identity(step=1).calibrate(own).predict(image)[0].tolist() == sets[which].tolist()


def test_what_has_no_guarantee_is_refused(generator):
    ((grid, y),) = ragged(generator, [4], rows=20)
    model = identity().calibrate(grid, y)
    for call in (
        lambda: identity(joint=True),
        lambda: model.calibrate(grid, y, weights=torch.ones(20)),
        lambda: model.calibrate(grid, y, window=5),
        lambda: model.quantiles(grid, 0.9, calibrated=True),
        lambda: torchcdp.OnlineCalibrator(model),
        lambda: torchcdp.CrossConformalRegressor(pooled=True),
        lambda: ConformalRegressor(nn.Identity()).calibrate(loader(ragged(generator, [3, 4]))),
    ):
        with pytest.raises(ValueError, match="pooled=True"):
            call()
    with pytest.warns(UserWarning, match="at least 9 calibration rows, got 8"):
        assert model.calibrate(grid[:8], y[:8]).threshold == math.inf
