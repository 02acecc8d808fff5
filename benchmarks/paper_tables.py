"""The supervised experiments of paper.py: 1,000 training, 1,000 calibration, 5,000 test rows."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from markdown_table import print_table
from paper_output import mean_and_error, panels, save

from torchcdp import ConformalRegressor, IntervalSet, metrics, plots
from torchcdp.baselines import CQR, DCPQR, CDSplit, DCPQRStar, HPDSplit
from torchcdp.data import synthetic

ALPHA = 0.3
PIECES = {"romano": 5, "izbicki": 2}
VIEW = {"romano": (-1.5, 4.5), "izbicki": (-7.0, 8.0)}

# Volumes and coverages as printed in the paper, in the order of `compare`.
PUBLISHED = {
    "romano": (
        [1.42, 1.48, 1.29, 1.83, 1.75, 1.14, 0.45],
        [0.7062, 0.7160, 0.7106, 0.6994, 0.6944, 0.7404, 0.7236],
    ),
    "izbicki": (
        [4.10, 4.04, 4.05, 3.69, 3.60, 4.00, 3.55],
        [0.7154, 0.7085, 0.6966, 0.6986, 0.6964, 0.6898, 0.6942],
    ),
}


def network(x: torch.Tensor, y: torch.Tensor, seed: int):
    """The default network, as a function from features to quantiles, and their levels."""
    model = ConformalRegressor(alpha=ALPHA, seed=seed).fit(x, y, progress=False)
    return model.quantiles, model.levels


def forest(x: torch.Tensor, y: torch.Tensor, seed: int):
    """The paper's model for the Romano data. It does not give the forest's settings."""
    from quantile_forest import RandomForestQuantileRegressor

    trees = RandomForestQuantileRegressor(
        min_samples_leaf=40, max_samples_leaf=None, random_state=seed
    ).fit(x.numpy(), y.numpy())
    levels = (np.arange(101) + 0.5) / 101
    return lambda x: torch.from_numpy(trees.predict(x.numpy(), levels.tolist())), levels


def compare(name: str, fit: Callable, seed: int):
    """Test rows and every method's sets for them, all from one fitted model's quantiles."""
    # Data seeds apart from the low ones, on which defaults tend to get tuned.
    x, y = (part.split([1000, 1000, 5000]) for part in getattr(synthetic, name)(7000, 1000 + seed))
    quantiles, levels = fit(x[0], y[0], seed)
    train, calibration, test = (quantiles(part) for part in x)
    ours = {
        f"DP, k = {k}": ConformalRegressor(torch.nn.Identity(), k, ALPHA, levels=levels)
        for k in (1, PIECES[name])
    }
    model = ours["DP, k = 1"]
    methods = {
        "CQR": CQR(model),
        "DCP-QR": DCPQR(model),
        "DCP-QR*": DCPQRStar(model),
        "CD-split": CDSplit(model, reference=train),
        "HPD-split": HPDSplit(model),
        **ours,
    }
    sets = {label: m.calibrate(calibration, y[1]).predict(test) for label, m in methods.items()}
    return x[2], y[2], sets


def measure(name: str, x: torch.Tensor, y: torch.Tensor, sets: IntervalSet) -> list[float]:
    stray = float((synthetic.true_mass(name, sets, x) - (1 - ALPHA)).abs().mean())
    return [metrics.mean_volume(sets), metrics.coverage(sets, y), metrics.mean_count(sets), stray]


def draw(name: str, x: torch.Tensor, y: torch.Tensor, sets: dict, path: Path) -> None:
    figure, axes = panels(2, 4)
    for ax, (label, found) in zip(axes.flat, sets.items(), strict=False):
        plots.bands(ax, found, x[:, 0], y, ylim=VIEW[name])
        volume, coverage = metrics.mean_volume(found), metrics.coverage(found, y)
        ax.set_title(f"{label}: volume {volume:.2f}, coverage {coverage:.3f}", size=9)
    last, order = axes.flat[-1], x[:, 0].argsort()
    for label in ("CQR", list(sets)[-1]):
        mass = synthetic.true_mass(name, sets[label], x)
        last.plot(x[order, 0], mass[order], linewidth=0.6, label=label)
    last.axhline(1 - ALPHA, color="0.4", linestyle="--")
    last.set_title("true coverage given x", size=9)
    last.set_ylim(0, 1.02)
    last.legend(fontsize=8, loc="lower left")
    save(figure, path)


def table(name: str, fit: Callable, seeds: int, output: Path) -> None:
    runs = [compare(name, fit, seed) for seed in range(seeds)]
    draw(name, *runs[0], output / f"paper-{name}-{fit.__name__}.png")
    optimum = {k: synthetic.optimal_volume(name, 1 - ALPHA, k) for k in (1, PIECES[name])}
    rows = []
    for label, published in zip(runs[0][2], zip(*PUBLISHED[name], strict=True), strict=True):
        values = np.array([measure(name, x, y, sets[label]) for x, y, sets in runs])
        _, coverage, count, stray = values.mean(0)
        one_piece = "QR" in label or label.endswith("= 1")
        rows.append(
            [
                label,
                "{:.2f} ({:.3f})".format(*published),
                f"{mean_and_error(values[:, 0])} ({coverage:.3f})",
                f"{optimum[1 if one_piece else PIECES[name]]:.3f}",
                f"{count:.1f}",
                f"{stray:.3f}",
            ]
        )
    header = ["method", "the paper", "ours", "optimum", "pieces", "conditional error"]
    print_table(header, rows, f"{name}, {fit.__name__}, {seeds} seeds: mean volume (coverage)")


def run(seeds: int, output: Path) -> None:
    table("romano", network, seeds, output)
    table("izbicki", network, seeds, output)
    table("romano", forest, seeds, output)
