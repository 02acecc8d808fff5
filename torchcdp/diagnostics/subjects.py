"""Finding rows that share a subject, such as a patient, by a column of ids or without one."""

import math
from collections.abc import Iterator

import numpy as np

_MIN_SUBJECTS = 30  # With fewer, the groups are more like categories, and chance plays a part.
_MAX_SEEDS = 16  # The search starts from this many columns, those with the most values.
_MAX_STEPS = 12  # It splits the groups by at most this many columns.
_MAX_ROWS = 10_000  # It reads whole groups up to about this many rows,
_MAX_COLUMNS = 100  # and this many columns.
_PAIRS = 4000  # of rows, from which the agreement in each column is estimated
_SAMPLED_SUBJECTS = 200  # are compared with the others


def ranks(values: np.ndarray) -> np.ndarray:
    """Ranks, with equal values sharing their mean rank. NaN is one value, the largest."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[place]


def is_subject_id(values: np.ndarray, target: np.ndarray) -> bool:
    """Many small groups that explain much of the target, though their order explains nothing."""
    known = np.isfinite(values) & np.isfinite(target)
    values, target = values[known], target[known]
    if not (values == values.round()).all():
        return False
    group = _codes(values)
    if not _has_subject_sizes(sizes := np.bincount(group)) or sizes.max() > 5 * np.median(sizes):
        return False
    target = ranks(target)
    means, within = _means_and_variance(group, target)
    # Along a measurement such as age, neighbouring groups have like means.
    unordered = np.square(np.diff(means)).mean() > means.var()
    return bool(within < 0.5 * target.var() and unordered)


def subject_columns(x: np.ndarray, target: np.ndarray) -> tuple[list[int], int] | None:
    """The columns of x (n, d) that together identify subjects, and a subject's usual row count.

    Three things must hold. Rows that are equal in these columns form many small groups. They are
    equal far more often than if the columns were independent, which rules out crossed categories.
    And a group's targets are much nearer to each other than to those of the most similar group,
    so that a network gains by memorising the groups.
    """
    x, target = x[np.isfinite(target)], target[np.isfinite(target)]
    if len(x) < 2 * _MIN_SUBJECTS:
        return None
    codes = np.stack([_codes(column) for column in x.T], 1)
    values = codes.max(0) + 1
    repeating = [j for j in np.argsort(-values, kind="stable") if 1 < values[j] <= len(x) / 2]
    repeating, tried, residuals = repeating[:_MAX_COLUMNS], set(), None
    for rows, group, constant in _groupings(codes[:, repeating]):
        columns = tuple(int(repeating[j]) for j in constant)
        if columns in tried:
            continue
        tried.add(columns)
        subjects = codes[rows[np.unique(group, return_index=True)[1]]][:, columns]
        if _tie_rate(group) < 5 * _independent_tie_rate(subjects):
            continue
        residuals = _residuals(codes, target) if residuals is None else residuals
        if _differ_from_neighbours(subjects, group, residuals[rows]):
            return sorted(columns), int(np.median(np.bincount(group)))
    return None


def _groupings(codes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Candidates for subjects: some rows, the group of each, and the columns constant in a group.

    Starting from one column's groups, each step splits them by the column in which rows of a group
    agree most beyond chance (by Cohen's kappa).
    """
    rng = np.random.default_rng(0)
    chance = np.array([_tie_rate(column) for column in codes.T])
    for seed in codes.T[:_MAX_SEEDS]:
        kept = rng.random(seed.max() + 1) * len(seed) < _MAX_ROWS
        rows = rng.permutation(np.flatnonzero(kept[seed]))
        group = _codes(seed[rows])
        for _ in range(_MAX_STEPS):
            if len(group) < max(1, 2 * len(sizes := np.bincount(group))):
                break
            order = np.argsort(group, kind="stable")
            pairs = np.flatnonzero(np.diff(group[order]) == 0)
            pairs = pairs[:: len(pairs) // _PAIRS + 1]
            agreement = (codes[rows[order[pairs]]] == codes[rows[order[pairs + 1]]]).mean(0)
            kappa = (agreement - chance) / (1 - chance)
            constant = np.flatnonzero(kappa > 0.95)
            if len(constant) > 1 and _has_subject_sizes(sizes):
                yield rows, group, constant
            kappa[constant] = 0
            if kappa.max() < 0.01:
                break
            group = _codes(group * len(codes) + codes[rows, kappa.argmax()])


def _independent_tie_rate(subjects: np.ndarray) -> float:
    """The chance that two groups would have equal codes (groups, d), were the columns independent.

    Columns that may only restate a category do not count: binary ones, as in a one-hot encoding,
    and those that follow from an earlier column that many groups share, as a state from a town.
    """
    sample = subjects[:: len(subjects) // _SAMPLED_SUBJECTS + 1]
    first, second = np.triu_indices(len(sample), 1)
    equal = (sample[first] == sample[second]).astype(np.float32)
    both = equal.T @ equal
    ties = both.diagonal()[:, None]
    follows = np.triu((both == ties) & (ties >= len(sample) / 2), 1).any(0)
    shares = [np.bincount(column) / len(column) for column in subjects.T[~follows]]
    return math.prod(np.square(share).sum() for share in shares if np.count_nonzero(share) > 2)


def _residuals(codes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The target's ranks less a linear fit, which takes out what varies within a subject."""
    features = np.stack(
        [ranks(column) for column in codes.T[: min(_MAX_COLUMNS, len(codes) // 10)]], 1
    )
    features, target = features - features.mean(0), ranks(target) - len(target) / 2
    return target - features @ np.linalg.lstsq(features, target, rcond=None)[0]


def _differ_from_neighbours(subjects: np.ndarray, group: np.ndarray, target: np.ndarray) -> bool:
    """Whether the target differs far less within a group than from the most similar group."""
    means, within = _means_and_variance(group, target)
    points = np.stack([ranks(column) for column in subjects.T], 1)
    asked = np.arange(len(points))[:: len(points) // _SAMPLED_SUBJECTS + 1]
    distances = np.square(points).sum(1) - 2 * points[asked] @ points.T
    distances[np.arange(len(asked)), asked] = np.inf
    between = np.square(means[asked] - means[distances.argmin(1)]).mean() / 2
    return bool(within < 0.5 * between)


def _has_subject_sizes(sizes: np.ndarray) -> bool:
    """Subjects have a few rows each, and like numbers of them, unlike towns or makes of car."""
    if len(sizes) < _MIN_SUBJECTS:
        return False
    usual, of_a_row = np.median(sizes), np.average(sizes, weights=sizes)
    return bool(2 <= usual <= max(50, len(sizes)) and of_a_row <= 5 * usual)


def _means_and_variance(group: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of each group, and the variance within groups."""
    means = np.bincount(group, values) / np.bincount(group)
    return means, np.square(values - means[group]).sum() / (len(values) - len(means))


def _codes(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _tie_rate(codes: np.ndarray) -> float:
    """The chance that two different rows have the same code."""
    sizes = np.bincount(codes)
    return float((sizes * (sizes - 1)).sum() / (len(codes) * (len(codes) - 1)))
