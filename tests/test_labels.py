import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp import conformal_set, min_volume_sets
from torchcdp import label_only as labels
from torchcdp.data import synthetic
from torchcdp.dp import Chain

PAPER = {"gamma": 0.02, "m": 50, "delta": "paper"}


def draws(name, rows, n):
    return getattr(synthetic, name)(rows * n, seed=7).view(rows, n)


@pytest.mark.parametrize("options", [{}, {"gamma": 0}, {"gamma": 0.1, "delta": 0.01}])
def test_coverage_is_the_exact_finite_sample_value(options):
    sets = conformal_set(draws("gaussian_mixture", 1500, 24), k=3, alpha=0.3, **options)
    mass = synthetic.true_mass("gaussian_mixture", sets)
    # The mass up to the 10th of 12 calibration scores is Beta(10, 3).
    assert stats.kstest(mass, stats.beta(10, 3).cdf).pvalue > 0.001
    assert sets.count.max() <= 3


def test_the_step_score_rounds_the_set_up_to_a_multiple_of_one_over_m():
    y = synthetic.gaussian(202)
    fitting = labels.split_labels(y, 0)[0][0]
    smooth, step = (conformal_set(y, 1, 0.33, gamma=0, delta=0, m=m) for m in (None, 5))
    cells = math.ceil(int(smooth.contains(fitting).sum()) / 20) * 20
    assert step.contains(fitting).sum() == cells + 1


def test_the_papers_settings_cover_although_their_anchor_exceeds_one():
    sets = conformal_set(draws("gaussian_mixture", 50, 600), 3, 0.2, **PAPER)
    assert 0.795 < synthetic.true_mass("gaussian_mixture", sets).mean() < 0.83
    assert (sets.count == 3).all() and sets.volume.mean() < 4


def test_the_papers_anchor_rule():
    assert labels._anchor_shares(200, 3, 0.3, 0.01, None) == [Fraction(735, 1000)]
    assert labels._anchor_shares(200, 3, 0.3, 0.01, 50) == [Fraction(37, 50)]
    assert labels._anchor_shares(300, 3, 0.2, "paper", None) == pytest.approx([1.3143], abs=1e-4)


def test_the_chain_does_not_cross_a_gap_when_one_mode_barely_holds_the_level():
    sets = conformal_set(draws("gaussian_mixture", 100, 600), k=3, alpha=0.7)
    assert sets.volume.mean() < 0.15


@pytest.mark.parametrize(
    ("name", "n", "alpha", "k", "bound"),
    [
        ("gaussian_mixture", 600, 0.2, 3, 3.25),
        ("gaussian_mixture", 600, 0.2, 10, 3.4),
        ("gaussian", 100, 0.7, 1, 1.0),
        ("gaussian", 100, 0.7, 10, 1.0),
    ],
)
def test_mean_volume_is_near_the_optimum(name, n, alpha, k, bound):
    assert conformal_set(draws(name, 100, n), k, alpha).volume.mean() <= bound


def test_point_masses_come_out_as_points():
    sets = conformal_set(draws("censored_gaussian", 9, 2000), k=4, alpha=0.7)
    assert sets.tolist().count([(0, 0), (2, 2)]) >= 5


@pytest.mark.parametrize("seed", range(20))
def test_the_grid_of_order_statistics_keeps_both_slack_guarantees(seed):
    rng = np.random.default_rng(seed)
    n, k, gamma = int(rng.integers(200, 500)), int(rng.integers(1, 5)), rng.uniform(0.02, 0.19)
    y = synthetic.gaussian_mixture(n, seed).round(decimals=1 if seed % 2 else 9).sort().values
    grid, block = labels._order_statistics(y[None], k, gamma)
    anchor = math.ceil(0.8 * n / block)
    found = Chain(k, anchor).sets(grid, [anchor / (grid.shape[1] - 1)])[0, 0]
    assert found.contains(y).sum() >= 0.8 * n
    assert found.volume <= min_volume_sets(y, 0.8 + gamma, k).volume + 1e-9
    assert grid.shape[1] <= 4 * k / gamma + 1


@pytest.mark.parametrize("n", [30, 400, 5000])
def test_smoothing_moves_the_cdf_no_more_than_sampling_does(n):
    y = synthetic.gaussian_mixture(n).sort().values
    grid = labels._smoothed_grid(y[None])[0]
    assert stats.ks_2samp(grid, y, method="asymp").statistic <= 1 / math.sqrt(n)


@pytest.mark.parametrize("gamma", [None, 0.01])
def test_a_large_sample_reaches_the_optimum(gamma):
    found = conformal_set(synthetic.gaussian_mixture(200_000), 3, 0.2, gamma=gamma)
    assert found.volume == pytest.approx(3.0178, abs=0.06)
    assert synthetic.true_mass("gaussian_mixture", found) == pytest.approx(0.8, abs=0.005)


def test_an_exact_request_that_cannot_fit_names_the_slack():
    with pytest.raises(ValueError, match="gamma"):
        conformal_set(synthetic.gaussian(400_000), 3, 0.2, gamma=0)


@pytest.mark.parametrize("mass", [0.5, 0.7])
def test_the_chain_grows_optimally_on_the_chi_squared_example(mass):
    grid = torch.from_numpy(stats.chi2(5).ppf(np.arange(1001) / 1000).clip(max=40))
    found = Chain(k=1, anchor=500).sets(grid[None], [mass])[0, 0]
    added = {0.5: 0, 0.7: 1.954}[mass]
    assert found.volume == pytest.approx(5.097 - 1.576 + added, abs=0.003)


def test_rows_of_a_batch_equal_single_calls_on_both_back_ends():
    y = torch.cat([draws(name, 2, 80) for name in ("gaussian", "gaussian_mixture")])
    batch = conformal_set(y.view(2, 2, 80), k=4, alpha=0.2, backend="torch")
    assert batch.lower.shape == (2, 2, 4)
    singles = [conformal_set(row.numpy(), k=4, alpha=0.2).tolist() for row in y]
    assert batch.tolist() == [singles[:2], singles[2:]]
    assert conformal_set(y[:0]).shape == (0,)


def test_the_seed_alone_decides_the_split_so_sorted_labels_are_fine():
    y, state = synthetic.gaussian(1000).sort().values, torch.get_rng_state()
    first, again, other = (conformal_set(y, seed=seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert synthetic.true_mass("gaussian", first) == pytest.approx(0.9, abs=0.04)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("options", [{}, {"gamma": 0}, PAPER])
def test_awkward_labels_work(options):
    assert conformal_set([7] * 40, **options).tolist() == [(7, 7)]
    for n in (2, 3, 4, 7):
        assert conformal_set(range(n), k=50, alpha=0.5, **options).volume.isfinite()
    y = synthetic.gaussian_mixture(200)
    near, far = conformal_set(y, **options), conformal_set(y + 1e9, **options)
    assert far.volume == pytest.approx(near.volume.item(), rel=0.02)


def test_too_few_labels_give_the_whole_line():
    with pytest.warns(UserWarning, match="at least 9"):
        assert conformal_set(range(10)).tolist() == [(-math.inf, math.inf)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "at least 2 labels"),
        ({"y": [1.0, math.nan, 2.0]}, "NaN"),
        ({"k": 0}, "k must"),
        ({"alpha": 1}, "alpha must"),
        ({"gamma": 0.1}, "gamma must"),
        ({"delta": "auto"}, "delta must"),
        ({"m": 0}, "m must"),
        ({"backend": "c"}, "backend must"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        conformal_set(**{"y": range(40), **arguments})


def test_counts_get_whole_ends_and_the_fewest_points(generator):
    y = torch.poisson(torch.full((40, 1000), 4.0), generator=generator)
    sets = conformal_set(y, step=1, bounds=(0, None))
    mass = torch.distributions.Poisson(4.0).log_prob(torch.arange(30.0)).exp()
    covered = (sets[:, None].contains(torch.arange(30.0)[None]) * mass).sum(1)
    assert covered.mean() >= 0.9
    # The seven likeliest counts, 1 to 7, hold 0.93; six hold 0.87.
    assert sets.count_points().mean() == pytest.approx(7, abs=0.15)
    assert torch.equal(sets.lower.nan_to_num(), sets.lower.nan_to_num().round())
    assert conformal_set(y, step="auto", bounds="auto").tolist() == sets.tolist()


def test_bounds_are_kept_and_labels_that_break_them_count_as_misses(generator):
    y = torch.rand(200, 400, generator=generator) ** 3
    assert (conformal_set(y).lower < 0).any()
    assert not (conformal_set(y, bounds=(0, 1)).lower < 0).any()
    y = torch.rand(200, 400, generator=generator) - 0.04
    with pytest.warns(UserWarning, match="outside bounds"):
        sets = conformal_set(y, bounds=(0, None))
    assert (sets.upper.clamp(max=0.96) - sets.lower).nansum(1).mean() == pytest.approx(
        0.9, abs=0.01
    )
