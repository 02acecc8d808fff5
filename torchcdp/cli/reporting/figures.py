"""From a trial's sets to the figures in `metrics.json`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchcdp import metrics
from torchcdp.cli.data.rows import LabelledRows
from torchcdp.cli.reporting.trial import NO_FEATURES, ONLINE, OURS, Trial
from torchcdp.sets import IntervalSet

Figures = dict[str, Any]

_WORST_SEGMENTS = 3
_KEYS = {NO_FEATURES: "no_features", ONLINE: "online"}


def measure(trial: Trial, columns: list[str]) -> Figures:
    """The model's figures, with those of the other methods inside. `columns` are its features."""
    test = trial.test
    methods = {name: _of_method(trial, sets) for name, sets in trial.sets.items()}
    results = methods.pop(OURS)
    error = np.abs(trial.median - test.y)
    if trial.period is not None:  # The shorter way round.
        error = np.minimum(error % trial.period, -error % trial.period)
    results["median_error"] = float(np.nanmean(error))
    segments = []
    for index, (name, sets, rows) in enumerate(each_target(trial.sets[OURS], test)):
        if "targets" in results:
            results["targets"][name]["median_error"] = float(np.nanmean(error[:, index]))
        if columns:
            found = metrics.worst_segments(sets, rows.y, rows.x[columns], _WORST_SEGMENTS)
            segments += [{"target": name} | segment for segment in found]
    results["worst_segments"] = sorted(segments, key=lambda one: one["high"])[:_WORST_SEGMENTS]
    results |= {key: methods.pop(name) for name, key in _KEYS.items() if name in methods}
    return results | {"baselines": methods}


def by_method(results: Figures) -> dict[str, Figures]:
    """Each method's figures, under the name that reports give it."""
    others = {name: results[key] for name, key in reversed(_KEYS.items()) if key in results}
    return {OURS: results} | results["baselines"] | others


def each_target(
    sets: IntervalSet, rows: LabelledRows
) -> Iterator[tuple[str, IntervalSet, LabelledRows]]:
    """Each target's name, with the sets `(n,)` and the rows in which it is observed."""
    if rows.y.ndim == 1:
        yield rows.targets[0], sets, rows
        return
    for index, name in enumerate(rows.targets):
        observed = ~np.isnan(rows.y[:, index])
        yield name, sets[observed, index], rows[observed].of_target(index)


def _of_method(trial: Trial, sets: IntervalSet) -> Figures:
    figures = _of_sets(sets, trial.test, trial.step)
    if len(trial.steps) > 1:
        figures["joint_coverage_interval"] = metrics.coverage_interval(
            sets, trial.test.y, joint=True, subjects=trial.test.role("by")
        )
        figures["targets"] = {
            name: _of_sets(own, rows, step)
            for (name, own, rows), step in zip(
                each_target(sets, trial.test), trial.steps, strict=True
            )
        }
    return figures


def _of_sets(sets: IntervalSet, rows: LabelledRows, step: float | None) -> Figures:
    figures: Figures = dict(metrics.summary(sets, rows.y))
    figures["coverage_interval"] = metrics.coverage_interval(sets, rows.y, subjects=rows.role("by"))
    figures["unbounded"] = float(sets.volume.isinf().double().mean())
    if step is not None:
        figures["mean_points"] = metrics.mean_volume(sets, step=step)
        figures["median_points"] = metrics.median_volume(sets, step=step)
    if not np.nan_to_num(rows.y % 1).any():
        figures["mean_whole_numbers"] = metrics.mean_volume(sets, step=1)
    if (groups := rows.role("group")) is not None:
        by_group = metrics.coverage_by_group(sets, rows.y, groups)
        figures["coverage_by_group"] = dict(sorted(by_group.items()))
        figures["coverage_interval_by_group"] = {
            group: metrics.coverage_interval(
                sets[mine], rows.y[mine], subjects=rows[mine].role("by")
            )
            for group, mine in sorted(rows.roles.groupby("group").indices.items())
        }
    return figures
