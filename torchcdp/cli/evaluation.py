"""Measuring the model and the baselines on the test rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcdp import metrics
from torchcdp.baselines import SUPERVISED
from torchcdp.cli.datasets import Dataset, Parts
from torchcdp.model import ConformalRegressor
from torchcdp.sets import IntervalSet

_CURVE_ALPHAS = (0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
_CURVE_ROWS = 10_000


@dataclass(frozen=True)
class Curves:
    """For each method, sets (n, levels) at `alphas`, for the labels `y` (n,)."""

    alphas: list[float]
    y: np.ndarray
    sets: dict[str, IntervalSet]


@dataclass(frozen=True)
class _Precomputed:
    """Stands in for the model, so that the network runs once for all baselines and levels."""

    alpha: float
    levels: Tensor

    def quantiles(self, x: Tensor) -> Tensor:
        return x


def baseline_sets(
    model: ConformalRegressor, parts: Parts, names: Sequence[str], alphas: Sequence[float]
) -> dict[str, IntervalSet]:
    """Each baseline's test sets (n, levels), from the model's network and calibration rows."""
    if not names:
        return {}
    known, new = model.quantiles(parts.calibration.x), model.quantiles(parts.test.x)

    def at(name: str, alpha: float) -> IntervalSet:
        baseline = SUPERVISED[name](_Precomputed(alpha, model.levels))
        return baseline.calibrate(known, parts.calibration.y).predict(new).to("cpu")

    return {name: _stack([at(name, alpha) for alpha in alphas]) for name in names}


def level_curves(model: ConformalRegressor, parts: Parts, baselines: Sequence[str]) -> Curves:
    """Predict an even sample of the test rows at several levels."""
    test = parts.test[:: math.ceil(len(parts.test) / _CURVE_ROWS)]
    alphas = sorted({*_CURVE_ALPHAS, model.alpha})
    with warnings.catch_warnings():
        # Too few calibration rows for a level that nobody asked for: the picture shows it.
        warnings.simplefilter("ignore", UserWarning)
        sets = {"torchcdp": model.predict(test.x, alphas, groups=test.groups).to("cpu")}
        sets |= baseline_sets(model, parts._replace(test=test), baselines, alphas)
    return Curves(alphas, test.y, sets)


def measure(sets: IntervalSet, test: Dataset, whole: bool) -> dict[str, Any]:
    """The figures of one method. `whole` says that the target takes whole numbers only."""
    figures: dict[str, Any] = dict(metrics.summary(sets, test.y))
    figures["unbounded"] = float(sets.volume.isinf().double().mean())
    if whole:
        inside = sets.upper.floor() - sets.lower.ceil() + 1
        figures["mean_whole_numbers"] = float(inside.nansum(-1).mean())
    if test.groups is not None:
        by_group = metrics.coverage_by_group(sets, test.y, test.groups)
        figures["coverage_by_group"] = dict(sorted(by_group.items()))
    return figures


def comparison(figures: dict[str, dict[str, Any]]) -> str:
    """Lay out the figures of each method as a table, with notes on how to read it."""
    headings = {
        "coverage": "coverage",
        "mean_volume": "mean volume",
        "median_volume": "median volume",
        "mean_count": "intervals",
        "mean_whole_numbers": "whole numbers",
        "unbounded": "unbounded",
    }
    table = pd.DataFrame(figures).reindex(headings).dropna().astype(float).T
    if not table["unbounded"].any():
        del table["unbounded"]
    styles = {"coverage": "{:.3f}".format, "intervals": "{:.2f}".format}
    text = table.rename(columns=headings).to_string(
        formatters=styles, float_format=format_volume, col_space=10
    )
    if "mean_whole_numbers" in table:
        text += (
            "\nThe target is whole-numbered. A single value has no volume, so compare the mean "
            "count of whole numbers in a set too."
        )
    if "coverage_by_group" in figures["torchcdp"]:
        groups = pd.DataFrame({name: one["coverage_by_group"] for name, one in figures.items()})
        text += "\n\nCoverage by group (only torchcdp is calibrated by group):\n"
        text += groups.to_string(float_format="{:.3f}".format, max_rows=20)
    return text


def format_volume(value: float) -> str:
    """Four significant digits, with no exponent for amounts such as prices."""
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"


def _stack(levels: list[IntervalSet]) -> IntervalSet:
    """Stack along a new levels axis; a density method's number of slots varies with the level."""
    slots = max(sets.lower.shape[-1] for sets in levels)

    def padded(ends: Tensor) -> Tensor:
        return torch.nn.functional.pad(ends, (0, slots - ends.shape[-1]), value=math.nan)

    lower = torch.stack([padded(sets.lower) for sets in levels], 1)
    return IntervalSet(lower, torch.stack([padded(sets.upper) for sets in levels], 1))
