import itertools
import json
import math
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcdp
from torchcdp.calibrators.overlapping import OverlappingCalibrator
from torchcdp.calibrators.ties import MASS_SLACK, Ties
from torchcdp.inputs.groups import as_groups_or_patterns as patterns

GRID = torch.special.ndtri((torch.arange(17) + 0.5) / 17)
EVERY_PATTERN = np.array(list(itertools.product([False, True], repeat=2)))


def calibrator(scores, flags, slack=0.0):
    scores = torch.tensor(scores, dtype=torch.float64).reshape(len(flags), -1)
    return OverlappingCalibrator(scores, patterns(flags), None, Ties(slack))


def thresholds(scores, flags, new, *alphas, slack=0.0):
    with warnings.catch_warnings(action="ignore"):
        return calibrator(scores, flags, slack).thresholds(alphas, patterns(new)).numpy().squeeze()


def enumerated(scores, flags, new, alpha, far=1e4):
    """The lowest of the best fits, when the new row's score is far above the others."""
    features = np.c_[np.ones(len(flags) + 1), np.r_[flags, [new]]]
    scores, fits = np.append(scores, far), []
    # Some best fit passes through as many rows as the features have dimensions.
    rank = np.linalg.matrix_rank(features)
    for rows in map(list, itertools.combinations(range(len(scores)), rank)):
        terms, _, own_rank, _ = np.linalg.lstsq(features[rows], scores[rows], rcond=None)
        if own_rank == rank:
            errors = scores - features @ terms
            loss = np.maximum((1 - alpha) * errors, -alpha * errors).sum()
            fits.append((round(loss, 7), features[-1] @ terms))
    lowest = min(fits)[1]
    return math.inf if lowest > far / 10 else max(lowest, scores.min())


@pytest.mark.parametrize("seed", range(6))
def test_thresholds_are_those_of_enumerating_every_fit(seed):
    rng = np.random.default_rng(seed)
    flags, alpha = rng.random((11, 2)) < 0.5, [0.25, 0.4, 0.5][seed % 3]
    scores = rng.integers(0, 4, 11) if seed % 2 else rng.random(11) + flags[:, 0]
    truth = [enumerated(scores, flags, new, alpha) for new in EVERY_PATTERN]
    np.testing.assert_allclose(thresholds(scores, flags, EVERY_PATTERN, alpha), truth, atol=1e-9)


@pytest.mark.parametrize("kind", ["continuous", "tied", "infinite", "wide"])
def test_leaving_each_row_out_misses_at_most_alpha_of_every_group(kind):
    """Given the rows as a set, each is as likely to be the new one: this is the exact coverage."""
    rng = np.random.default_rng(1)
    flags = rng.random((45, 3)) < [0.5, 0.3, 0.6]
    scores = rng.random(45) * (1 + flags @ [3, 0, 1])
    scores = {
        "continuous": scores,
        "tied": scores.round() / 10,
        "infinite": np.where(rng.random(45) < 0.1, np.inf, scores),
        "wide": 1e-4 * np.exp(5 * scores),
    }[kind]
    rest = ~np.eye(45, dtype=bool)
    limits = [thresholds(scores[r], flags[r], flags[~r], 0.2) for r in rest]
    for group in [*flags.T, *~flags.T, np.ones(45, bool)]:
        misses = (scores > limits)[group].sum()
        assert misses <= 0.2 * group.sum()
        # The fit passes through four rows, and without ties covers no others in excess.
        assert kind in ("tied", "infinite") or misses >= 0.2 * group.sum() - 4


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_groups_that_do_not_overlap_get_their_own_order_statistics(unit):
    rng = np.random.default_rng(2)
    labels = np.repeat([0, 1, 2], [999, 400, 19])
    scores = unit * rng.lognormal(2 * labels[:, None], size=(len(labels), 2))
    scores[::3, 1] = np.nan
    scores[-19:-12, 0] = np.inf
    flags = np.eye(3, dtype=bool)[:, :2]  # The last rows are in no group.
    found = thresholds(scores, flags[labels], flags, 0.1)
    for label, output in itertools.product(range(3), range(2)):
        own = np.sort(scores[(labels == label) & ~np.isnan(scores[:, output]), output])
        assert found[label, output] == own[-(-9 * (len(own) + 1) // 10) - 1]


def test_a_threshold_on_a_repeated_score_allows_for_rounding():
    flags = np.tile(EVERY_PATTERN, (10, 1))
    found = thresholds(0.3 + 0.1 * flags.sum(1), flags, EVERY_PATTERN, 0.1, slack=MASS_SLACK)
    np.testing.assert_allclose(found, np.array([0.3, 0.4, 0.4, 0.5]) * (1 + MASS_SLACK), rtol=1e-9)


def test_fits_that_cross_still_give_nested_thresholds():
    rng = np.random.default_rng(3)
    flags = EVERY_PATTERN[:3].repeat(60, 0)
    scores = np.where(flags.any(1), 5 + rng.random(180) / 10, 4 + rng.random(180))
    wide, narrow = (thresholds(scores, flags, [[True, True]], alpha) for alpha in (0.1, 0.5))
    assert wide < narrow < math.inf
    assert thresholds(scores, flags, [[True, True]], 0.1, 0.5).tolist() == [narrow, narrow]


def test_each_pattern_is_solved_once(monkeypatch):
    import scipy.optimize

    calls, linprog = [], scipy.optimize.linprog
    monkeypatch.setattr(
        scipy.optimize, "linprog", lambda *a, **k: calls.append(1) or linprog(*a, **k)
    )
    flags = np.tile(EVERY_PATTERN, (50, 1))
    fitted = calibrator(np.random.default_rng(4).random(200), flags)
    fitted.thresholds([0.1], patterns(flags))
    assert len(calls) < 15
    calls.clear()
    fitted.thresholds([0.1], patterns(flags[::-1]))
    assert calls == []


def test_small_groups_and_unsupported_combinations_are_named():
    rows = np.arange(100)
    flags = pd.DataFrame({"a": rows < 50, "twin": rows < 50, "rare": rows < 3, "all": True})
    fitted = calibrator(rows, flags)
    with pytest.warns(UserWarning, match=r"line: in group 'rare', .* at least 9 .* got 3$"):
        fitted.warn_if_unbounded(0.1)
    for change, cause in [
        ({"rare": True}, "in group 'rare'"),
        ({"all": False}, "outside group 'all'"),
        ({"twin": True}, "too few calibration rows have a like combination"),
    ]:
        with pytest.warns(UserWarning, match=f"for 2 of 2 rows: {cause}"):
            assert fitted.thresholds([0.1], patterns(flags[-2:].assign(**change))).isinf().all()


def test_patterns_are_plain_values_whatever_held_the_flags():
    flags = EVERY_PATTERN[[1, 3, 1]]
    expected = patterns(flags)
    assert json.loads(json.dumps(expected)) == expected == patterns(expected)
    for same in flags.tolist(), torch.tensor(flags), flags.astype(float), np.asfortranarray(flags):
        assert patterns(same) == expected
    assert patterns(flags[:, :1]) == [False, True, False]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[0, 1], [2, 0]], "row 1 holds 2 in column 0"),
        ([[True, "no"]], "row 0 holds 'no' in column 1"),
        (pd.DataFrame({"a": True, "b": [True, None]}, dtype="boolean"), "row 1 .* column 'b'"),
        (pd.DataFrame([[True, False]], columns=["a", "a"]), "different names"),
        (pd.DataFrame({"a": [True], "c": [True]}), r"columns that calibrate was given, \['a', 'b'"),
        (np.ones((1, 3), bool), "the 2 columns"),
        (["a"], "not one label a row"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    fitted = calibrator(range(4), pd.DataFrame(EVERY_PATTERN, columns=["a", "b"]))
    with pytest.raises(ValueError, match=message):
        fitted.thresholds([0.5], patterns(groups))


def test_a_missing_scipy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    with pytest.raises(ImportError, match=r"torchcdp\[groups\]"):
        calibrator(range(4), EVERY_PATTERN)


def test_a_model_covers_each_group_and_is_saved(tmp_path):
    rng = np.random.default_rng(5)
    flags = pd.DataFrame(rng.random((12_000, 3)) < [0.5, 0.3, 0.2], columns=["old", "ill", "far"])
    y = torch.tensor(rng.normal(size=12_000) * (0.4 + flags.to_numpy() @ [0.1, 0.3, 0.4]))
    grid, old, new = GRID.expand(6000, -1), flags[:6000], flags[6000:]
    model = torchcdp.ConformalRegressor(nn.Identity(), k=2)
    sets = model.calibrate(grid, y[:6000], groups=old).predict(grid, groups=new)
    covered = sets.contains(y[6000:]).numpy()
    assert all(abs(covered[new[name]].mean() - 0.9) < 0.03 for name in new)
    bound = model.quantiles(grid, 0.8, calibrated=True, groups=new)
    assert abs((y[6000:] <= bound).numpy()[new["far"]].mean() - 0.8) < 0.04

    model.save(tmp_path / "model.safetensors")
    loaded = torchcdp.load(tmp_path / "model.safetensors", nn.Identity())
    for same in new[["far", "old", "ill"]], new.to_numpy():
        assert loaded.predict(grid, groups=same).volume.equal(sets.volume)
    with pytest.raises(ValueError, match="no p-values"):
        model.p_value(grid, y[6000:], groups=new)
    with pytest.raises(ValueError, match="weights= cannot be combined"):
        model.calibrate(grid, y[:6000], groups=old, weights=torch.ones(6000))
    with pytest.raises(ValueError, match="one label a row"):
        model.calibrate(grid, y[:6000], groups=old["old"]).predict(grid, groups=new)
