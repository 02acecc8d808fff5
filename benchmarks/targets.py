"""The figures of targets.md, network.md, online.md and small-data.md in docs/.

    python benchmarks/targets.py [CASE ...]    # `CASES`, below, lists them

But for `drift`, every model is the default network with its default settings.
"""

import sys

import numpy as np
import pandas as pd
import real_peers
import real_tables
import torch
from markdown_table import print_table
from scipy import stats

from torchcdp import (
    ConformalRegressor,
    CrossConformalRegressor,
    IntervalSet,
    OnlineCalibrator,
    baselines,
    metrics,
)

# Many rows calibrate and test, so that neither adds much noise.
TRAIN, CALIBRATION, TEST = slice(4000), slice(4000, 24_000), slice(24_000, 44_000)


def features(random: np.random.Generator) -> np.ndarray:
    return random.uniform(size=(TEST.stop, 3))


def fit(x: np.ndarray, y: np.ndarray, **options: object) -> ConformalRegressor:
    return ConformalRegressor(**options).fit(x[TRAIN], y[TRAIN], progress=False)


def held_out_sets(method, x: np.ndarray, y: np.ndarray, **options: object):
    method.calibrate(x[CALIBRATION], y[CALIBRATION])
    return method.predict(x[TEST], **options)


def positive(random: np.random.Generator) -> None:
    x = features(random)
    y = (0.5 + x[:, 0]) * random.gamma(0.7, size=len(x))
    model, rows = fit(x, y), []
    for model.bounds in "auto", None:
        sets = held_out_sets(model, x, y)
        below, figures = (sets.lower[:, 0] < 0).double().mean(), metrics.summary(sets, y[TEST])
        rows.append(
            [model.bounds, f"{below:.3f}", *three(figures["mean_volume"], figures["coverage"])]
        )
    print_table(["bounds", "start below 0", "size", "coverage"], rows, "A skewed, positive target")


def counts(random: np.random.Generator) -> None:
    x = features(random)
    rate = np.exp(3 * x[:, 0] - 0.5)
    y, mass = random.poisson(rate), stats.poisson.pmf(np.arange(60), rate[TEST, None])
    likeliest_first = np.sort(mass.ravel())[::-1].cumsum() / len(mass)
    model, rows = fit(x, y, k="auto"), []
    for model.k, model.step, model.objective in (
        ("auto", "auto", "conditional"),
        (1, "auto", "conditional"),
        (4, "auto", "conditional"),
        (4, "auto", "marginal"),
        (4, None, "conditional"),
    ):
        sets = held_out_sets(model, x, y)
        covered = (sets[:, None].contains(np.arange(60)[None]).numpy() * mass).sum(1).mean()
        fewest = (np.searchsorted(likeliest_first, covered) + 1) / len(mass)
        figures = three(metrics.mean_volume(sets, step=1), fewest, covered)
        rows.append([model.k, model.step, model.objective, *figures])
    header = ["k", "step", "objective", "points", "fewest at that coverage", "coverage"]
    print_table(header, rows, "Poisson counts; the first row has k='auto'")


def extreme_level(random: np.random.Generator) -> None:
    x = features(random)
    noise = 50 ** x[:, 0] / 50
    y = x[:, 1] + noise * random.normal(size=len(x))
    sets, noise = held_out_sets(fit(x, y, alpha=0.001), x, y), noise[TEST]
    ratio = sets.volume.numpy() / (2 * stats.norm.isf(0.0005) * noise)
    fifths = [part.mean() for part in np.array_split(ratio[noise.argsort()], 5)]
    row = [*three(*fifths), f"{metrics.coverage(sets, y[TEST]):.4f}"]
    title = "Size over the optimum at alpha = 0.001, by fifths of a noise that varies 50-fold"
    print_table(["calmest", "2nd", "3rd", "4th", "noisiest", "coverage"], [row], title)


def random_walk(random: np.random.Generator) -> None:
    x = features(random)
    y = 3 * x[:, :1] + random.normal(size=(len(x), 6)).cumsum(1)
    model = fit(x, y, joint=True)
    sets = {
        "joint": held_out_sets(model, x, y),
        "CQR, Bonferroni": held_out_sets(baselines.CQR(model), x, y),
    }
    for name, model.alpha in ("Bonferroni", 0.1 / 6), ("each step", 0.1):
        model.joint = False
        sets[name] = held_out_sets(model, x, y)
    bonferroni = metrics.mean_volume(sets["Bonferroni"])
    rows = [
        [name, *three(metrics.mean_volume(s) / bonferroni, metrics.joint_coverage(s, y[TEST]))]
        for name, s in sets.items()
    ]
    print_table(["sets", "size over Bonferroni's", "whole paths"], rows, "A six-step random walk")


def default_sets(x: pd.DataFrame, y: np.ndarray, rows: real_tables.Split) -> IntervalSet:
    model = ConformalRegressor(check_shift=False)
    model.fit(x.iloc[rows.train], y[rows.train], progress=False)
    return model.calibrate(x.iloc[rows.calibration], y[rows.calibration]).predict(x.iloc[rows.test])


def spectra(random: np.random.Generator) -> None:
    """A large offset and slope, plus four small bumps, of which one's height is the target."""
    places, trials = np.linspace(0, 1, 100), []
    bumps = np.exp(-(((places - np.array([[0.2], [0.4], [0.6], [0.8]])) / 0.08) ** 2))
    for seed in range(10):
        heights, (offset, slope) = random.uniform(size=(200, 4)), random.normal(size=(2, 200, 1))
        x = offset + slope * places + 0.05 * heights @ bumps + 1e-4 * random.normal(size=(200, 100))
        y, rows = 10 * heights[:, 1] + 0.2 * random.normal(size=200), real_tables.split(200, seed)
        ridge = real_peers.intervals(real_peers.ridge(x, y, rows, seed))
        both = default_sets(pd.DataFrame(x), y, rows), ridge
        trials.append([[metrics.mean_volume(s), metrics.coverage(s, y[rows.test])] for s in both])
    ours, ridge = np.mean(trials, 0)
    table = [["default", *three(*ours)], ["ridge", *three(*ridge)]]
    print_table(["model", "size", "coverage"], table, "200 spectra of 100 columns; ten draws")


def trend(random: np.random.Generator) -> None:
    """Two years of days with a weekly pattern and standard normal noise, split in time order."""
    day, table = np.arange(730), []
    x = pd.DataFrame({"date": pd.date_range("2022-01-03", periods=len(day))})
    rows, week = real_tables.Split(*np.split(day, [408, 584])), np.array([0, 1, 2, 1, 0, -4, -6])
    for rise in 0.1, 0:
        ys = [50 + rise * day + week[day % 7] + random.normal(size=len(day)) for _ in range(10)]
        sets = IntervalSet.cat([default_sets(x, y, rows) for y in ys])
        size = metrics.mean_volume(sets) / (2 * stats.norm.ppf(0.95))
        coverage = metrics.coverage(sets, np.concatenate([y[rows.test] for y in ys]))
        table.append([rise, *three(size, coverage)])
    print_table(["rise a day", "size over the optimum", "coverage"], table, "A trend; ten draws")


def drift(random: np.random.Generator) -> None:
    time, grids = np.arange(5000), np.tile(stats.norm.ppf((np.arange(129) + 0.5) / 129), (5000, 1))
    model = ConformalRegressor(torch.nn.Identity()).calibrate(grids[:500], random.normal(size=500))
    noise, rows = random.normal(size=5000), []
    streams = {
        "none": noise,
        "the noise triples at once": noise * np.where(time < 1000, 1, 3),
        "the mean rises by 0.02 a step": noise + 0.02 * time,
    }
    for name, y in streams.items():
        for finite in False, True:
            sets = OnlineCalibrator(model, finite=finite).replay(grids, y)
            unbounded = sets.volume.isinf().double().mean()
            figures = metrics.coverage(sets, y), unbounded, metrics.mean_volume(sets)
            rows.append([name, finite, *three(*figures)])
    print_table(["drift", "finite", "coverage", "whole line", "mean size"], rows, "Online")


def small_tables(random: np.random.Generator) -> None:
    """Each fifth of a table is the test rows once, and the rest is all that a method gets."""
    rows, alphas = [], np.linspace(0.2, 0.04, 17).round(2).tolist()
    for name in "penguins", "Boston", "HousePrices", "CPS1985":
        x, y = real_tables.read(name, None)
        fifths, split, cross = np.array_split(random.permutation(len(y)), 5), [], []
        for test in fifths:
            known = random.permutation(np.setdiff1d(np.arange(len(y)), test))
            train, held = np.split(known, [int(0.7 * len(known))])
            model = ConformalRegressor().fit(x.iloc[train], y[train], progress=False)
            split.append(model.calibrate(x.iloc[held], y[held]).predict(x.iloc[test], alphas))
            model = CrossConformalRegressor().fit(x.iloc[known], y[known], progress=False)
            cross.append(model.predict(x.iloc[test], alphas))
        split, cross, y = IntervalSet.cat(split), IntervalSet.cat(cross), y[np.concatenate(fifths)]
        covered = [sets.contains(y).double().mean(0).numpy() for sets in (split, cross)]
        sizes, at = [sets.volume.mean(0).numpy() for sets in (split, cross)], alphas.index(0.1)
        matched = [np.interp(0.9, *curve) for curve in zip(covered, sizes, strict=True)]
        ratios = sizes[1][at] / sizes[0][at], matched[1] / matched[0]
        rows.append([name, len(y), *three(covered[0][at], covered[1][at], *ratios)])
    header = ["table", "rows", "split's coverage", "coverage", "size", "size at equal coverage"]
    print_table(header, rows, "Cross-conformal, with sizes over the split's")


def three(*values: float) -> list[str]:
    return [f"{value:.3f}" for value in values]


CASES = positive, counts, extreme_level, random_walk, spectra, trend, drift, small_tables

if __name__ == "__main__":
    for case in CASES:
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case(np.random.default_rng(0))
