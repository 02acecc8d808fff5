"""Sets for positive targets, counts, extreme levels and whole paths, against known optima.

    python benchmarks/targets.py

Every model is the default network with its default settings.
"""

import numpy as np
from markdown_table import print_table
from scipy import stats

from torchcdp import ConformalRegressor, baselines, metrics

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


def three(*values: float) -> list[str]:
    return [f"{value:.3f}" for value in values]


if __name__ == "__main__":
    for case in positive, counts, extreme_level, random_walk:
        case(np.random.default_rng(0))
