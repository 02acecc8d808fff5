"""Coverage and size over all rows."""

from typing import Any

import numpy as np

from torchcdp.inputs.checks import check_alpha
from torchcdp.metrics.hits import checked, effective_rows, hits, row_hits, sizes, wilson_interval
from torchcdp.sets import IntervalSet


def coverage(sets: IntervalSet, y: Any) -> float:
    """The share of the observed labels that lie in their sets.

    Args:
        sets: `(n,)`, or `(n, H)` for H outputs.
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
    subjects: Any = None,
) -> tuple[float, float]:
    """Wilson's confidence interval for the true coverage of the model that gave these sets.

    Args:
        sets, y: As for `coverage`. Rows are taken to be independent, and a row's outputs not.
        confidence: How often such an interval holds the true coverage.
        joint: Whether it is for `joint_coverage` instead.
        subjects: A label for each row `(n,)`, if rows depend on each other within a subject. The
            interval widens as far as a subject's rows are hit or missed together.

    Returns:
        `(low, high)`, around the measured coverage.

    Raises:
        ValueError: As `coverage` does, or if `confidence` is not between 0 and 1.
    """
    confidence = check_alpha(confidence, "confidence")
    found = row_hits(sets, y) if joint else hits(sets, y)
    return wilson_interval(float(found.nanmean()), effective_rows(found, subjects), confidence)


def coverage_by_output(sets: IntervalSet, y: Any) -> list[float]:
    """The coverage of each output, such as each step of a forecast.

    Args:
        sets, y: As for `coverage`.

    Returns:
        H shares; NaN for an output with no observed label.

    Raises:
        ValueError: As `coverage` does.
    """
    return hits(sets, y).reshape(len(sets), -1).nanmean(0).tolist()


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


def mean_volume(sets: IntervalSet, *, step: float | None = None) -> float:
    """The mean size of a set.

    Args:
        sets: `(n,)`, or `(n, H)` for the mean over all outputs.
        step: Makes size the number of multiples of `step` in a set, in place of its length.

    Returns:
        The mean; infinite if any set is unbounded.

    Raises:
        ValueError: If the sets have another shape.
    """
    return float(sizes(sets, step).mean())


def median_volume(sets: IntervalSet, *, step: float | None = None) -> float:
    """The median size of a set.

    Args:
        sets, step: As for `mean_volume`.

    Returns:
        The median.

    Raises:
        ValueError: As `mean_volume` does.
    """
    return float(np.median(sizes(sets, step).numpy()))


def mean_count(sets: IntervalSet) -> float:
    """The mean number of intervals in a set.

    Args:
        sets: As for `mean_volume`.

    Returns:
        The mean.

    Raises:
        ValueError: As `mean_volume` does.
    """
    return float(checked(sets).count.double().mean())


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
        "mean_volume": mean_volume(sets, step=step),
        "median_volume": median_volume(sets, step=step),
        "mean_count": mean_count(sets),
    }
    if len(sets.shape) > 1:
        figures["joint_coverage"] = joint_coverage(sets, y)
    return figures
