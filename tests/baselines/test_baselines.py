import math
from fractions import Fraction

import pytest
import torch
from scipy import optimize, stats

from torchcdp import ConformalRegressor, metrics
from torchcdp.baselines import CQR, DCPQR, SUPERVISED, CDSplit, DCPQRStar, HPDSplit, Split

LEVELS = (torch.arange(1000, dtype=torch.float64) + 0.5) / 1000
COARSE = (torch.arange(33, dtype=torch.float64) + 0.5) / 33
every_baseline = pytest.mark.parametrize("cls", SUPERVISED.values(), ids=SUPERVISED)


class Given:
    """A model whose features are its quantiles."""

    def __init__(self, levels, alpha):
        self.levels, self.alpha = levels, alpha

    def quantiles(self, x):
        return x


def quantiles(law, levels=LEVELS):
    return torch.from_numpy(law.ppf(levels.numpy()))


def one_set(cls, law, y, alpha):
    grid = quantiles(law)
    baseline = cls(Given(LEVELS, alpha)).calibrate(grid.expand(len(y), -1), y)
    return baseline.predict(grid[None])[0]


def ends(sets):
    return [end for piece in sets.tolist() for end in piece]


def shortest(law, mass):
    low = optimize.minimize_scalar(
        lambda p: law.ppf(p + mass) - law.ppf(p), bounds=(0, 1 - mass), method="bounded"
    ).x
    return low, [law.ppf(low), law.ppf(low + mass)]


def rows(n, seed, kind):
    """Grids from a wrong model, and labels."""
    generator = torch.Generator().manual_seed(seed)
    centre, noise = torch.randn(2, n, generator=generator, dtype=torch.float64)
    scale = 0.5 + torch.rand(n, generator=generator, dtype=torch.float64)
    grid = centre[:, None] + scale[:, None] * quantiles(stats.skewnorm(3), COARSE)
    y = centre + noise
    if kind == "zeros":
        return (grid - 1).clamp(min=0), (y - 1).clamp(min=0)
    if kind == "counts":
        return grid.round() / 10, y.round() / 10
    if kind == "far":
        return grid + 1e9, y + 1e9
    return (grid / 100, y) if kind == "overconfident" else (grid, y)


@every_baseline
@pytest.mark.parametrize("kind", ["smooth", "far", "overconfident", "zeros", "counts"])
@pytest.mark.parametrize("alpha", [0.1, 0.45, 0.8])
def test_sets_hold_the_conformal_rank_of_calibration_rows(cls, kind, alpha):
    grid, y = rows(99, 0, kind)
    sets = cls(Given(COARSE, alpha)).calibrate(grid, y).predict(grid)
    held, rank = int(sets.contains(y).sum()), math.ceil(100 * (1 - Fraction(str(alpha))))
    assert held >= rank if kind in ("zeros", "counts") else held == rank
    assert sets.volume.isfinite().all()


@every_baseline
def test_coverage_on_new_rows_is_exact_with_a_wrong_model(cls):
    covered = []
    for seed in range(60):
        grid, y = rows(19 + 100, seed, "smooth")
        baseline = cls(Given(COARSE, 0.3)).calibrate(grid[:19], y[:19])
        covered.append(baseline.predict(grid[19:]).contains(y[19:]).double().mean())
    assert torch.stack(covered).mean() == pytest.approx(0.7, abs=0.04)


def test_split_is_symmetric_about_the_median():
    law = stats.expon()
    radius = optimize.brentq(lambda r: law.cdf(law.median() + r) - 0.9, 0, 9)
    expected = [law.median() - radius, law.median() + radius]
    assert ends(one_set(Split, law, quantiles(law), 0.1)) == pytest.approx(expected, abs=0.01)


def test_cqr_adds_one_margin_in_y():
    law = stats.expon()
    low, high = law.ppf([0.1, 0.9])
    margin = stats.expon(scale=2).ppf(0.8) - high
    found = one_set(CQR, law, 2 * quantiles(law), 0.2)
    assert ends(found) == pytest.approx([low - margin, high + margin], abs=0.01)


def test_dcp_adds_one_margin_in_probability():
    law = stats.expon()
    y = quantiles(law, 0.25 + LEVELS / 2)
    assert ends(one_set(DCPQR, law, y, 0.2)) == pytest.approx(law.ppf([0.3, 0.7]), abs=0.005)


def test_dcp_star_on_the_chi_squared_example():
    law = stats.chi2(5)
    start = one_set(DCPQRStar, law, quantiles(law), 0.5)
    assert ends(start) == pytest.approx([1.576, 5.097], abs=0.01)

    # Labels that all sit 0.1 above the start in probability move each end out by that much,
    # which takes the lower one to the end of the support.
    low, _ = shortest(law, 0.5)
    grown = one_set(DCPQRStar, law, torch.full((9,), law.ppf(low + 0.6)), 0.5)
    assert grown.lower.item() == pytest.approx(0, abs=0.1)
    assert grown.upper.item() - start.volume == pytest.approx(2.501, abs=0.01)


@pytest.mark.parametrize("cls", [HPDSplit, CDSplit])
def test_density_methods_find_the_highest_density_region(cls):
    law = stats.dgamma(5)  # two mirrored modes
    _, (low, high) = shortest(stats.gamma(5), 0.7)
    found = one_set(cls, law, quantiles(law), 0.3)
    assert ends(found) == pytest.approx([-high, -low, low, high], abs=0.08)


@pytest.mark.parametrize("own_reference", [False, True])
def test_cd_split_covers_within_each_profile(own_reference):
    generator = torch.Generator().manual_seed(0)
    scale = torch.tensor([0.1, 10.0], dtype=torch.float64).repeat(500)
    grid = scale[:, None] * quantiles(stats.norm())
    y = scale * torch.randn(1000, generator=generator)
    baseline = CDSplit(Given(LEVELS, 0.3), reference=grid[:200] if own_reference else None)
    sets = baseline.calibrate(grid, y).predict(grid[:2])
    mass = 2 * stats.norm.cdf(sets.volume / 2 / scale[:2]) - 1
    assert mass == pytest.approx([0.7, 0.7], abs=0.06)


@pytest.mark.parametrize("cls", [CQR, DCPQR, DCPQRStar, HPDSplit, CDSplit])
def test_a_constant_target_gives_that_point(cls):
    grid, y = torch.full((30, 33), 2.5), torch.full((30,), 2.5)
    sets = cls(Given(COARSE, 0.1)).calibrate(grid, y).predict(grid[:1])
    assert sets.tolist() == [[(2.5, 2.5)]]


@every_baseline
def test_few_uneven_levels_and_zero_rows(cls):
    grid, y = rows(99, 1, "smooth")
    grid, model = grid[:, [3, 9, 29]], Given(torch.tensor([0.1, 0.3, 0.9]), 0.5)
    baseline = cls(model, alpha=0.1).calibrate(grid, y)
    assert baseline.predict(grid).contains(y).sum() == 90
    assert baseline.predict(grid[:0]).shape == (0,)


@every_baseline
def test_too_few_rows_give_the_whole_line(cls):
    grid, y = rows(5, 0, "smooth")
    with pytest.warns(UserWarning, match="at least 9"):
        baseline = cls(Given(COARSE, 0.1)).calibrate(grid, y)
    assert baseline.predict(grid[:1]).tolist() == [[(-math.inf, math.inf)]]


def test_bad_input_names_the_cause():
    grid, y = rows(20, 0, "smooth")
    baseline = CQR(Given(COARSE, 0.1))
    with pytest.raises(RuntimeError, match="calibrate"):
        baseline.predict(grid)
    with pytest.raises(ValueError, match="same length"):
        baseline.calibrate(grid, y[1:])
    with pytest.raises(ValueError, match="empty"):
        baseline.calibrate(grid[:0], y[:0])
    with pytest.raises(ValueError, match="NaN"):
        baseline.calibrate(grid, y * math.nan)
    with pytest.raises(ValueError, match="alpha"):
        CQR(Given(COARSE, 0.1), alpha=1.5)


def test_a_stale_or_misaligned_calibration_is_refused(generator):
    x, y = torch.randn(30, 2, generator=generator), torch.randn(30, generator=generator)
    model = ConformalRegressor(torch.nn.Linear(2, 5))
    baseline = CQR(model).calibrate(x, y)
    with pytest.raises(ValueError, match="shuffles"):
        baseline.calibrate(torch.utils.data.DataLoader(x, 8, shuffle=True), y)
    model.net.bias.data += 1
    with pytest.raises(RuntimeError, match="weights changed"):
        baseline.predict(x)


@every_baseline
@pytest.mark.parametrize("joint", [False, True])
def test_each_output_is_calibrated_on_its_observed_labels(cls, joint):
    parts = rows(400, 0, "plain"), rows(400, 1, "counts")
    grid, y = (torch.stack(both, 1) for both in zip(*parts, strict=True))
    y[::4, 1] = math.nan
    model = ConformalRegressor(torch.nn.Identity(), alpha=0.2, joint=joint)
    sets = cls(model).calibrate(grid, y).predict(grid[:9])
    for output, seen in enumerate(y.isfinite().T):
        alone = cls(Given(COARSE, 0.1 if joint else 0.2))
        alone.calibrate(grid[seen, output], y[seen, output])
        assert sets[:, output].tolist() == alone.predict(grid[:9, output]).tolist()


def test_a_baseline_takes_a_shuffling_loader_of_mappings():
    class Reader(torch.nn.Module):
        def forward(self, x):
            return x["grid"]

    grid, y = rows(50, 0, "plain")
    items = [{"grid": row, "label": label} for row, label in zip(grid, y, strict=True)]
    loader = torch.utils.data.DataLoader(items, 16, shuffle=True)
    baseline = CQR(ConformalRegressor(Reader())).calibrate(loader, "label")
    expected = CQR(Given(COARSE, 0.1)).calibrate(grid, y).predict(grid)
    assert baseline.predict({"grid": grid}, batch_size=7).tolist() == expected.tolist()


def test_a_pooled_model_gives_one_margin_to_rows_of_any_size():
    model = ConformalRegressor(torch.nn.Identity(), alpha=0.5, pooled=True)
    labels = [torch.tensor([[1.0, 2], [3, 4]]), torch.tensor([[5.0, 6, 7, 8]])]
    batches = [(torch.zeros(*y.shape, 3), y) for y in labels]
    loader = torch.utils.data.DataLoader(batches, batch_size=None)
    # Each row has a mass of 1, and (1 - alpha) (n + 1) = 2 of it lies at or below 4.
    sets = Split(model).calibrate(loader).predict(loader)
    assert sets.count.tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [1, 1, 1, 1]]
    assert metrics.mean_volume(sets[2]) == pytest.approx(8)
    with pytest.raises(ValueError, match="cannot be pooled"):
        CDSplit(model)
