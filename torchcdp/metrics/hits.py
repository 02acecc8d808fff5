"""What the metrics share: checked sets, their sizes, and which of them hold their labels."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.checks import as_real, as_target, check_finite, same_labels
from torchcdp.inputs.groups import as_groups
from torchcdp.sets import IntervalSet


def checked(sets: IntervalSet) -> IntervalSet:
    """Sets `(n,)` or `(n, *shape)`, on the CPU."""
    if not sets.shape or 0 in sets.shape or sets.shape[1:] == (1,):
        raise ValueError(
            f"sets must have shape (n,) with n >= 1, or (n, *shape) for several outputs, got "
            f"{tuple(sets.shape)}; pick one of several levels with sets[..., i]"
        )
    return IntervalSet(sets.lower.detach().cpu(), sets.upper.detach().cpu(), sets.period)


def sizes(sets: IntervalSet, step: float | None) -> Tensor:
    """Each set's length, or with a step its number of lattice points."""
    return sets.volume.double() if step is None else sets.count_points(step)


def labels_like(sets: IntervalSet, y: Any) -> Tensor:
    """Float64 labels in the shape of checked sets. Among several outputs, some may be NaN."""
    if len(sets.shape) == 1:
        y = as_target(y).cpu()
        if len(y) != len(sets):
            raise ValueError(
                f"y must have one value for each of the {len(sets)} sets, got {len(y)}"
            )
        return y
    y = as_real(y, "y").detach().cpu().double()
    if not same_labels(y.shape, sets.shape):
        raise ValueError(
            f"y must have one value for each set, shape {tuple(sets.shape)}, got "
            f"{tuple(y.shape)}; pick one of several levels with sets[..., i]"
        )
    if y.isnan().all():
        raise ValueError("y must hold at least one observed label, but all are NaN")
    check_finite(y, "y", allow_nan=True)
    return y.reshape(sets.shape)


def without_padding(sets: IntervalSet, y: Any) -> IntervalSet:
    """Checked sets. With labels, all but the padding: the empty sets whose label is NaN."""
    sets = checked(sets)
    if y is None:
        return sets
    padding = labels_like(sets, y).isnan() & (sets.count == 0)
    return sets[~padding] if padding.any() else sets


def hits(sets: IntervalSet, y: Any) -> Tensor:
    """In the sets' shape: 1 where a set holds its label, 0 where not, NaN where there is none."""
    sets = checked(sets)
    y = labels_like(sets, y)
    return sets.contains(y.nan_to_num()).double().masked_fill(y.isnan(), math.nan)


def row_shares(sets: IntervalSet, y: Any) -> Tensor:
    """`(n,)`: the share of a row's observed labels that are in their sets; NaN if it has none."""
    return hits(sets, y).reshape(len(sets), -1).nanmean(1)


def row_hits(sets: IntervalSet, y: Any) -> Tensor:
    """`(n,)`: 1 where all of a row's observed labels are in their sets; NaN if it has none."""
    return row_shares(sets, y).floor()


def effective_rows(found: Tensor, subjects: Any) -> float:
    """How many independent rows the hits `(n, *shape)` are worth.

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
        subject = torch.tensor(
            [numbers.setdefault(name, len(numbers)) for name in names], device="cpu"
        )
        labels, covered = subject.bincount(labels), subject.bincount(covered)
    # Kish's count holds if a subject's labels are all hit or all missed, which is the worst case.
    fewest = float(labels.sum() ** 2 / labels.square().sum())
    variance = float((covered - share * labels).square().sum() / labels.sum() ** 2)
    return min(share * (1 - share) / variance, rows) if variance else fewest


def hits_to_search(sets: IntervalSet, y: Any, pooled: bool, metric: str) -> Tensor:
    """`row_shares`, for a metric that searches the rows. Several outputs must be pooled."""
    found = row_shares(sets, y)
    if len(sets.shape) > 1 and not pooled:
        raise ValueError(
            f"{metric} searches one output at a time, as each may fail on other rows: pass "
            "sets[:, h] and y[:, h], without the rows that lack that label, or pooled=True to "
            "search each row's covered share"
        )
    return found


def wilson_interval(share: float, rows: float, confidence: float) -> tuple[float, float]:
    """Wilson's score interval for a probability, which stays sound near 0 and 1."""
    pull = NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / rows
    centre = (share + pull / 2) / (1 + pull)
    radius = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return max(0.0, min(centre - radius, share)), min(1.0, max(centre + radius, share))
