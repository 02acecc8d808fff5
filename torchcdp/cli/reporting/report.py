"""The picture of a run: its sets, their coverage and size at each level, and its worst segments."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from torchcdp import plots
from torchcdp.cli.data.rows import LabelledRows, by_target
from torchcdp.cli.reporting.figures import Figures, by_method, each_target
from torchcdp.cli.reporting.printout import format_size, segment_name, size_unit, with_interval
from torchcdp.cli.reporting.trial import OURS, Trial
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
_MOST_TARGETS = 3


def draw_report(path: Path, title: str, trial: Trial, results: Figures) -> None:
    """Draw the sets of the first two methods for the first few targets, and the curves of all."""
    colours = dict(zip(trial.curves, COLOURS, strict=False))
    targets = min(len(trial.steps), _MOST_TARGETS)
    with rc_context(STYLE):
        figure = Figure(figsize=(13, 3.6 + 4.2 * targets), layout="constrained")
        figure.suptitle(title, fontweight="bold")
        grid = figure.add_gridspec(targets + 1, height_ratios=[4.2] * targets + [3.4])
        for index in range(targets):
            _draw_sets(figure.add_subfigure(grid[index]), trial, index, results, colours)
        axes = figure.add_subfigure(grid[-1]).subplots(1, 3 if results["worst_segments"] else 2)
        _draw_curves(axes[0], axes[1], trial, results, colours)
        if results["worst_segments"]:
            _draw_segments(axes[2], results, 1 - trial.alpha)
        figure.savefig(path)


def _draw_sets(
    top: SubFigure, trial: Trial, index: int, results: Figures, colours: dict[str, str]
) -> None:
    shown = {}
    for name in list(trial.curves)[:2]:
        target, shown[name], test = list(each_target(trial.sets[name], trial.test))[index]
    median = by_target(trial.median)[index][~np.isnan(by_target(trial.test.y)[index])]
    rows, position, label = _layout(test, median, shown[OURS])
    if trial.period is None:
        limits = _limits([sets[rows] for sets in shown.values()], test.y[rows])
    else:
        limits = 0, 1.12 * trial.period  # All of the circle, with room for the legend.
    for ax, name in zip(top.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        plots.bands(ax, shown[name][rows], position, test.y[rows], ylim=limits, color=colours[name])
        figures = by_method(results)[name]
        figures = figures["targets"][target] if "targets" in figures else figures
        unit = size_unit(figures)
        coverage = with_interval(figures["coverage"], figures["coverage_interval"])
        size = format_size(figures[f"mean_{unit}"])
        ax.set_title(f"{name}: coverage {coverage}, mean {unit} {size}")
        ax.set(xlabel=label, ylabel=target)
    keys = {"in its set": "#333333", "missed": "#d62728"}
    dots = [Line2D([], [], ls="", marker=".", color=c, label=key) for key, c in keys.items()]
    top.axes[0].legend(handles=dots, loc="upper left", ncols=2, handletextpad=0)


def _draw_curves(
    left: Axes, right: Axes, trial: Trial, results: Figures, colours: dict[str, str]
) -> None:
    rows = trial.test[trial.sample]
    counting: dict[str, Any] = {"joint": trial.joint, "subjects": rows.role("by")}
    for name, sets in trial.curves.items():
        style: Any = {"label": name, "color": colours[name], "zorder": 3 if name == OURS else 2}
        plots.coverage_curve(left, sets, trial.alphas, rows.y, **counting, **style)
        plots.volume_curve(right, sets, trial.alphas, step=trial.step, **style)
    size = results["no_features"][f"mean_{size_unit(results)}"]
    right.plot(1 - trial.alpha, size, "x", color="0.3", label="no features")
    left.set_title(f"{'Joint coverage' if trial.joint else 'Coverage'}, with its 95 % interval")
    right.set_title("Size at each level")
    right.set_ylim(bottom=0)
    for ax in (left, right):
        ax.grid(alpha=0.25)
    right.legend(loc="upper left", ncols=1 + len(trial.curves) // 4)


def _draw_segments(ax: Axes, results: Figures, wanted: float) -> None:
    segments = results["worst_segments"]
    for place, one in enumerate(segments):
        colour = "C3" if one["high"] < wanted else "C0"
        ax.plot([one["low"], one["high"]], [place, place], color=colour)
        ax.plot(one["coverage"], place, "o", color=colour)
        name = f"{textwrap.shorten(segment_name(one, results), 44)}, {one['rows']:,} rows"
        behind = {"facecolor": "white", "linewidth": 0, "pad": 1}
        ax.text(0.02, place - 0.2, name, transform=ax.get_yaxis_transform(), size=9, bbox=behind)
    ax.axvline(wanted, color="0.6", linestyle="--", linewidth=1, zorder=1)
    ax.set(xlabel="coverage", yticks=[], ylim=(len(segments) - 0.6, -0.6))
    ax.locator_params("x", nbins=5)
    ax.set_title("Worst segments, with 95 % intervals")


def _layout(
    test: LabelledRows, median: np.ndarray, sets: IntervalSet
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
