"""The picture of a run: the sets over the test rows, and coverage and volume against the level."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchcdp import plots
from torchcdp.cli.datasets import Dataset
from torchcdp.cli.evaluation import Curves, format_volume
from torchcdp.sets import IntervalSet

STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "savefig.dpi": 120,
    "text.parse_math": False,  # Column names may hold dollar signs.
}
COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # Red is for missed points.
_SMOOTH_ROWS, _ROUGH_ROWS = 1500, 150


def draw_report(
    path: Path,
    title: str,
    test: Dataset,
    median: np.ndarray,
    sets: dict[str, IntervalSet],
    figures: dict[str, dict[str, Any]],
    curves: Curves,
) -> None:
    """Draw the bands of the first two methods in `curves`, and the curves of all."""
    colours = dict(zip(curves.sets, COLOURS, strict=False))
    shown = list(curves.sets)[:2]
    rows, position, label = _layout(test, median, sets["torchcdp"])
    with rc_context(STYLE):
        figure = Figure(figsize=(12, 8), layout="constrained")
        figure.suptitle(title, fontweight="bold")
        grid = figure.add_gridspec(2, 2, height_ratios=[3, 2])
        limits = _limits([sets[name][rows] for name in shown], test.y[rows])
        for column, name in enumerate(shown):
            ax = figure.add_subplot(grid[0, column] if len(shown) > 1 else grid[0, :])
            plots.bands(
                ax, sets[name][rows], position, test.y[rows], ylim=limits, color=colours[name]
            )
            coverage, volume = figures[name]["coverage"], figures[name]["mean_volume"]
            ax.set_title(f"{name}: coverage {coverage:.3f}, mean volume {format_volume(volume)}")
            ax.set(xlabel=label, ylabel=test.target)
        keys = {"in its set": "#333333", "missed": "#d62728"}
        dots = [Line2D([], [], ls="", marker=".", color=c, label=key) for key, c in keys.items()]
        figure.axes[0].legend(handles=dots, loc="upper left", ncols=2, handletextpad=0)

        left, right = figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1])
        for name, levels in curves.sets.items():
            style = {
                "label": name,
                "color": colours[name],
                "zorder": 3 if name == "torchcdp" else 2,
            }
            plots.coverage_curve(left, levels, curves.alphas, curves.y, **style)
            plots.volume_curve(right, levels, curves.alphas, **style)
        left.set_title("Coverage at each level")
        right.set_title("Volume at each level")
        right.set_ylim(bottom=0)
        for ax in (left, right):
            ax.grid(alpha=0.25)
        right.legend(loc="upper left", ncols=1 + len(curves.sets) // 4)
        figure.savefig(path)


def _layout(
    test: Dataset, median: np.ndarray, sets: IntervalSet
) -> tuple[np.ndarray, np.ndarray, str]:
    """Choose the rows to draw, their horizontal positions, and that axis's label.

    If one feature all but fixes the sets, they are drawn against it. Otherwise neighbouring sets
    differ, and only a few rows can be told apart.
    """
    sample = _spread(np.arange(len(test)), _SMOOTH_ROWS)
    ends = np.nan_to_num(sets[sample].hull().numpy()[:, 0], posinf=0, neginf=0)
    numeric = test.x.iloc[sample].select_dtypes("number").dropna(axis=1)
    roughness = {
        name: np.abs(np.diff(ends[np.argsort(column.to_numpy())], axis=0)).mean()
        for name, column in numeric.items()
        if column.nunique() >= 10
    }
    if roughness:
        name = min(roughness, key=roughness.__getitem__)
        if test.x.shape[1] == 1 or roughness[name] < 0.25 * ends.std(0).mean():
            return sample, numeric[name].to_numpy(), str(name)
    rows = _spread(np.argsort(median, kind="stable"), _ROUGH_ROWS)
    share = f"{len(rows)} of " if len(rows) < len(test) else ""
    label = f"{share}{len(test):,} test rows, in order of predicted median"
    return rows, np.arange(1, len(rows) + 1), label


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def _limits(methods: list[IntervalSet], y: np.ndarray) -> tuple[float, float]:
    """One view for all panels, which a few outliers cannot flatten, with room for the legend."""
    groups = [y, *(sets.numpy().ravel() for sets in methods)]
    bulk = [np.quantile(g[np.isfinite(g)], [0.01, 0.99]) for g in groups if np.isfinite(g).any()]
    low, high = float(np.min(bulk)), float(np.max(bulk))
    span = high - low or max(1.0, 1e-6 * abs(high))
    return low - 0.08 * span, high + 0.16 * span
