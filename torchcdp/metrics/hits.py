"""What the metrics share: checked sets, their sizes, and which of them hold their labels."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.checks import as_real, as_target, check_finite
from torchcdp.inputs.groups import as_groups
from torchcdp.sets import IntervalSet


def checked(sets: IntervalSet) -> IntervalSet:
    """Sets `(n,)` or `(n, H)`, on the CPU."""
    if len(sets.shape) not in (1, 2) or 0 in sets.shape or sets.shape[1:] == (1,):
        raise ValueError(
            f"sets must have shape (n,) with n >= 1, or (n, H) for H >= 2 outputs, got "
            f"{tuple(sets.shape)}; pick one of several levels with sets[..., i]"
        )
    return IntervalSet(sets.lower.detach().cpu(), sets.upper.detach().cpu())


def sizes(sets: IntervalSet, step: float | None) -> Tensor:
    """Each set's length, or with a step its number of lattice points."""
    sets = checked(sets)
    return sets.volume.double() if step is None else sets.count_points(step)


def hits(sets: IntervalSet, y: Any) -> Tensor:
    """In the sets' shape: 1 where a set holds its label, 0 where not, NaN where there is none."""
    sets = checked(sets)
    if len(sets.shape) == 1:
        y = as_target(y).cpu()
        if len(y) != len(sets):
            raise ValueError(
                f"y must have one value for each of the {len(sets)} sets, got {len(y)}"
            )
        return sets.contains(y).double()
    y = as_real(y, "y").detach().cpu()
    if y.shape != sets.shape:
        raise ValueError(
            f"y must have one value for each set, shape {tuple(sets.shape)}, got "
            f"{tuple(y.shape)}; pick one of several levels with sets[..., i]"
        )
    missing = y.isnan()
    if missing.all():
        raise ValueError("y must hold at least one observed label, but all are NaN")
    y = y.masked_fill(missing, 0)
    check_finite(y, "y")
    return sets.contains(y).double().masked_fill(missing, math.nan)


def row_hits(sets: IntervalSet, y: Any) -> Tensor:
    """`(n,)`: 1 where all of a row's observed labels are in their sets; NaN if it has none."""
    found = hits(sets, y).reshape(len(sets), -1)
    return (found != 0).all(1).double().masked_fill(found.isnan().all(1), math.nan)


def effective_rows(found: Tensor, subjects: Any) -> float:
    """How many independent rows the hits `(n,)` or `(n, H)` are worth.

    That is the number whose binomial variance equals the variance between subjects, or between
    rows if there are no subjects. It is never taken to exceed the rows.
    """
    found = found.reshape(len(found), -1)
    labels, covered = found.isfinite().sum(1).double(), found.nansum(1)
    rows, share = int(labels.count_nonzero()), float(found.nanmean())
    if subjects is not None:
        names, numbers = as_groups(subjects, "subjects"), dict[Any, int]()
        if len(names) != len(found):
            raise ValueError(f"subjects must have shape ({len(found)},), got ({len(names)},)")
        subject = torch.tensor([numbers.setdefault(name, len(numbers)) for name in names])
        labels, covered = subject.bincount(labels), subject.bincount(covered)
    # Kish's count holds if a subject's labels are all hit or all missed, which is the worst case.
    fewest = float(labels.sum() ** 2 / labels.square().sum())
    variance = float((covered - share * labels).square().sum() / labels.sum() ** 2)
    return min(share * (1 - share) / variance, rows) if variance else fewest


def hits_of_one_output(sets: IntervalSet, y: Any, metric: str) -> Tensor:
    """`hits` `(n,)`, for a metric that has no meaning across outputs."""
    found = hits(sets, y)
    if found.ndim > 1:
        raise ValueError(
            f"{metric} searches one output at a time, as each may fail on other rows: "
            "pass sets[:, h] and y[:, h], without the rows that lack that label"
        )
    return found


def wilson_interval(share: float, rows: float, confidence: float) -> tuple[float, float]:
    """Wilson's score interval for a probability, which stays sound near 0 and 1."""
    pull = NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / rows
    centre = (share + pull / 2) / (1 + pull)
    radius = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return max(0.0, min(centre - radius, share)), min(1.0, max(centre + radius, share))
