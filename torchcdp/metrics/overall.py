"""Coverage and size over all rows."""

import math
from typing import Any

import numpy as np
import torch

from torchcdp.inputs.checks import check_alpha
from torchcdp.metrics.hits import (
    checked,
    effective_rows,
    hits,
    labels_like,
    row_hits,
    row_shares,
    sizes,
    wilson_interval,
    without_padding,
)
from torchcdp.sets import IntervalSet


def coverage(sets: IntervalSet, y: Any) -> float:
    """The share of the observed labels that lie in their sets.

    Args:
        sets: `(n,)`, or `(n, *shape)` for several outputs.
        y: Labels in the shape of the sets.

    Returns:
        A share from 0 to 1, over all outputs together.

    Raises:
        ValueError: If the shapes differ, or a label of a single output is missing.
    """
    return float(hits(sets, y).nanmean())


def coverage_interval(
    sets: IntervalSet,
    y: Any,
    confidence: float = 0.95,
    *,
    joint: bool = False,
    pooled: bool = False,
    subjects: Any = None,
) -> tuple[float, float]:
    """Wilson's confidence interval for the true coverage of the model that gave these sets.

    Args:
        sets, y: As for `coverage`. Rows are taken to be independent, and a row's outputs not.
        confidence: How often such an interval holds the true coverage.
        joint, pooled: Whether it is for `joint_coverage` or `pooled_coverage` instead.
        subjects: A label for each row `(n,)`, if rows depend on each other within a subject. The
            interval widens as far as a subject's rows are hit or missed together.

    Returns:
        `(low, high)`, around the measured coverage.

    Raises:
        ValueError: As `coverage` does, if `confidence` is not between 0 and 1, or for both
            `joint` and `pooled`.
    """
    confidence = check_alpha(confidence, "confidence")
    if joint and pooled:
        raise ValueError("pass joint=True or pooled=True, not both")
    found = (row_hits if joint else row_shares if pooled else hits)(sets, y)
    return wilson_interval(float(found.nanmean()), effective_rows(found, subjects), confidence)


def coverage_by_output(sets: IntervalSet, y: Any) -> list:
    """The coverage of each output, such as each step of a forecast.

    Args:
        sets, y: As for `coverage`.

    Returns:
        Nested lists in the shape of one row's labels; NaN for an output with no observed label.

    Raises:
        ValueError: As `coverage` does.
    """
    return torch.atleast_1d(hits(sets, y).nanmean(0)).tolist()


def coverage_by_row(sets: IntervalSet, y: Any) -> list[float]:
    """The share of each row's observed labels that lie in their sets, such as an image's pixels.

    Args:
        sets, y: As for `coverage`.

    Returns:
        n shares; NaN for a row with no observed label.

    Raises:
        ValueError: As `coverage` does.
    """
    return row_shares(sets, y).tolist()


def pooled_coverage(sets: IntervalSet, y: Any) -> float:
    """The mean of `coverage_by_row`, which is what `pooled=True` guarantees.

    Every row counts the same, whereas in `coverage` a row with more labels counts for more.

    Args:
        sets, y: As for `coverage`.

    Returns:
        The mean over the rows that have at least one observed label.

    Raises:
        ValueError: As `coverage` does.

    >>> sets = IntervalSet(torch.zeros(2, 3, 1), torch.ones(2, 3, 1))
    >>> y = [[0, 1, 1], [2, math.nan, math.nan]]
    >>> pooled_coverage(sets, y), coverage(sets, y)
    (0.5, 0.75)
    """
    return float(row_shares(sets, y).nanmean())


def joint_coverage(sets: IntervalSet, y: Any) -> float:
    """The share of rows whose observed labels all lie in their sets: whole-path coverage.

    Args:
        sets, y: As for `coverage`.

    Returns:
        A share of the rows that have at least one observed label.

    Raises:
        ValueError: As `coverage` does.
    """
    return float(row_hits(sets, y).nanmean())


def mean_volume(sets: IntervalSet, y: Any = None, *, step: float | None = None) -> float:
    """The mean size of a set.

    Args:
        sets: `(n,)`, or `(n, *shape)` for the mean over all outputs.
        y: Labels, to leave out the padding of shorter rows: empty sets whose label is NaN.
        step: Makes size the number of multiples of `step` in a set, in place of its length.

    Returns:
        The mean; infinite if any set is unbounded.

    Raises:
        ValueError: If the sets have another shape.
    """
    return float(sizes(without_padding(sets, y), step).mean())


def median_volume(sets: IntervalSet, y: Any = None, *, step: float | None = None) -> float:
    """The median size of a set.

    Args:
        sets, y, step: As for `mean_volume`.

    Returns:
        The median.

    Raises:
        ValueError: As `mean_volume` does.
    """
    return float(np.median(sizes(without_padding(sets, y), step).numpy()))


def mean_count(sets: IntervalSet, y: Any = None) -> float:
    """The mean number of intervals in a set.

    Args:
        sets, y: As for `mean_volume`.

    Returns:
        The mean.

    Raises:
        ValueError: As `mean_volume` does.
    """
    return float(without_padding(sets, y).count.double().mean())


def interval_score(sets: IntervalSet, y: Any, alpha: float, *, step: float | None = None) -> float:
    """The mean of `size + (2 / alpha) * distance`, from a label to the nearest point of its set.

    Lower is better. For single intervals this is Winkler's interval score, which is least for the
    interval with alpha / 2 in each tail. A union is charged for its pieces only, and a label in a
    gap by the nearer piece. Many scattered points would so score well: compare at the same k, and
    beside the coverage.

    Args:
        sets, y: As for `coverage`. On a circle, distance goes the shorter way round.
        alpha: The miscoverage that the sets were made for.
        step: Counts size in lattice points, and distance in steps.

    Returns:
        The mean over the observed labels; infinite if one has an empty or an unbounded set.

    Raises:
        ValueError: As `coverage` does, or if `alpha` is not between 0 and 1.

    >>> sets = IntervalSet(torch.tensor([[0.0, 5.0]]), torch.tensor([[1.0, 7.0]]))
    >>> interval_score(sets, [4.5], alpha=0.1)
    13.0
    """
    sets, alpha = checked(sets).to(torch.float64), check_alpha(alpha)
    y = labels_like(sets, y)
    below, above = sets.lower - y[..., None], y[..., None] - sets.upper
    if sets.period is None:
        distance = below.maximum(above)
    else:
        distance = below.remainder(sets.period).minimum(above.remainder(sets.period))
    distance = distance.nan_to_num(math.inf, math.inf).amin(-1).where(hits(sets, y) == 0, 0)
    scores = sizes(sets, step) + 2 / alpha * distance / (step or 1)
    return float(scores[~y.isnan()].mean())


def summary(sets: IntervalSet, y: Any, *, step: float | None = None) -> dict[str, float]:
    """The main figures at once.

    Args:
        sets, y: As for `coverage`.
        step: As for `mean_volume`.

    Returns:
        `coverage`, `mean_volume`, `median_volume` and `mean_count` under those names, and for
        several outputs `joint_coverage`.

    Raises:
        ValueError: As `coverage` does.
    """
    figures = {
        "coverage": coverage(sets, y),
        "mean_volume": mean_volume(sets, y, step=step),
        "median_volume": median_volume(sets, y, step=step),
        "mean_count": mean_count(sets, y),
    }
    if len(sets.shape) > 1:
        figures["joint_coverage"] = joint_coverage(sets, y)
    return figures
