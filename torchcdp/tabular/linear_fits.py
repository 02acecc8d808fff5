"""The default network's closed-form parts: contrasts, a trend in time, and ridge regression."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp.nn.warp import centre_and_spread
from torchcdp.tabular.features import Features, Projection

_FOLDS = 5
_MAX_ROWS = 5000  # that one fit looks at
_MAX_RANK = 1000  # beyond which ridge regression would take longer than the layers
_LABEL_LIMIT = 8.0  # spreads: a label further out would tilt the whole fit
_MARGIN = 0.25  # A line goes on beyond the training range, by this share of the range.
_TREND_MARGIN, _PREDICTION_MARGIN = 10.0, 1e4
# A trend must forecast the later rows from each of these earlier shares of them, with at most
# this share of the squared error of staying level.
_TREND_CUTS, _TREND_ERROR = (1 / 2, 2 / 3), 0.95
_TREND_MIN_ROWS = 30
_TREND_BINS = 7  # enough for each weekday to have its own level
_MAX_CONTRASTS, _ROWS_A_CONTRAST = 16, 16
# Of standardised columns along a contrast. Below is rounding; above, the layers need no help.
_CONTRAST_VARIANCES = (1e-10, 0.3)


class LinearFit(NamedTuple):
    """A linear path from x to a shift for each output."""

    path: Projection
    shifts: Tensor  # (n, H) for the training rows. Ridge's are from fits that left the row out.


def fit_contrasts(x: Tensor, categories: Sequence[int], times: Sequence[int]) -> Projection | None:
    """The small differences among correlated columns of x (n, d), each scaled to variance 1.

    They are the minor principal components, which gradient descent is very slow to find.
    """
    numbers = x[torch.randperm(len(x), device="cpu")[:_MAX_ROWS]].double()
    left_out = [j for j, count in enumerate(categories) if count or j in times]
    numbers[:, left_out] = math.nan
    features = Features.from_data(numbers, [0] * x.shape[1], 1, [_MARGIN] * x.shape[1])
    lines = features(numbers).double()[:, : features.ramps]
    if not 1 < features.ramps <= _MAX_RANK:
        return None
    spread = lines.std(0).clamp_min(1e-12)
    _, singular, directions = torch.linalg.svd(lines / spread, full_matrices=False)
    least, most = _CONTRAST_VARIANCES
    variance = singular**2 / len(lines)
    minor = ((variance > least) & (variance < most)).nonzero()[:, 0]
    minor = minor[: min(_MAX_CONTRASTS, len(lines) // _ROWS_A_CONTRAST)]
    coefficients = directions[minor].T / spread[:, None] / variance[minor].sqrt()
    coefficients = torch.cat([coefficients, coefficients.new_zeros(features.flags, len(minor))])
    return Projection.of(features, coefficients) if len(minor) else None


def fit_linear(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    subjects: Tensor,
    categories: Sequence[int],
    times: Sequence[int],
) -> tuple[LinearFit | None, LinearFit | None]:
    """The trend alone, and the trend plus ridge regression. Either is None if there is none.

    x is (n, d), and its columns `times` hold dates. y is (n, H), with NaN for a label to leave
    out; an output with no label gets no shift. `weights` and `subjects` are (n,).
    """
    centre, spread = centre_and_spread(y)
    y = (y - centre).clamp(-_LABEL_LIMIT * spread, _LABEL_LIMIT * spread)
    sample = torch.randperm(len(x), device="cpu")[:_MAX_ROWS]
    slopes = {}
    for time in times:
        dated = sample[~x[sample, time].isnan()]
        slope = _trend(x[dated], y[dated], weights[dated], categories, time)
        if slope.any():
            slopes[time] = slope
            break  # Other dates mostly move with this one, and would count its trend again.

    margins = [_TREND_MARGIN if j in slopes else _MARGIN for j in range(x.shape[1])]
    features = Features.from_data(x, categories, 1, margins)
    coefficients = y.new_zeros(features.width, y.shape[1])
    for time, slope in slopes.items():
        line, rate = features.line_of(time)
        coefficients[line] = slope / rate
    path = Projection.of(features, coefficients)
    shifts = torch.cat([path(rows) for rows in x.split(_MAX_ROWS)])
    trend = LinearFit(path, shifts) if slopes else None
    if min(len(sample), features.width) > _MAX_RANK:
        return trend, None

    inputs, rest = features(x[sample]).double(), (y - shifts)[sample]
    names, numbers = subjects[sample].unique(return_inverse=True)
    folds = torch.randperm(len(names), device="cpu")[numbers] % _FOLDS
    left_out, found = torch.full_like(rest, math.nan), False
    for rows, outputs in _observed_together(rest):
        if len(folds[rows].unique()) == _FOLDS:
            ridge, predicted = _cross_validated(
                inputs[rows], rest[rows][:, outputs], weights[sample][rows], folds[rows]
            )
            left_out[rows[:, None], outputs] = predicted + inputs[rows] @ coefficients[:, outputs]
            coefficients[:, outputs] += ridge
            found = True
    path = Projection.of(features, coefficients)
    shifts = torch.cat([path(rows) for rows in x.split(_MAX_ROWS)])
    shifts[sample] = left_out.where(~left_out.isnan(), shifts[sample])
    return trend, LinearFit(path, shifts) if found else None


def follow_predictions(x: Tensor, outputs: int) -> LinearFit:
    """Shift each output by its prediction, up to a constant. These are x's last columns."""
    numbers, first = x.double().clone(), x.shape[1] - outputs
    numbers[:, :first] = math.nan
    features = Features.from_data(numbers, [0] * x.shape[1], 1, [_PREDICTION_MARGIN] * x.shape[1])
    coefficients = numbers.new_zeros(features.width, outputs)
    for output in (numbers[:, first:] != numbers[0, first:]).any(0).nonzero()[:, 0].tolist():
        line, rate = features.line_of(first + output)
        coefficients[line, output] = 1 / rate
    path = Projection.of(features, coefficients)
    return LinearFit(path, path(x))


def _trend(x: Tensor, y: Tensor, weights: Tensor, categories: Sequence[int], time: int) -> Tensor:
    """Each output's rise (H,) in a unit of column `time`, or 0 unless it holds up in forecasts."""
    slopes = y.new_zeros(y.shape[1])
    if len(x[:, time].unique()) < _TREND_MIN_ROWS:
        return slopes
    order = x[:, time].argsort(stable=True)
    x, y, weights = x[order].double(), y[order], weights[order]
    features = Features.from_data(x, categories, _TREND_BINS)
    others = features(x).double()[:, features.columns != time][:, :_MAX_RANK]
    # So large a scale frees time from the penalty: it wins over columns that only follow it.
    rate = 1e3 / x[:, time].std()
    inputs = torch.cat([rate * (x[:, time, None] - x[0, time]), others], 1)
    mild = y.new_tensor([0.01])
    for rows, outputs in _observed_together(y):
        if len(rows) < _TREND_MIN_ROWS:
            continue
        own, labels, shares = inputs[rows], y[rows][:, outputs], weights[rows]
        holds = torch.ones(len(outputs), dtype=torch.bool, device="cpu")
        for share in _TREND_CUTS:
            cut = int(share * len(rows))
            (coefficients,), (intercept,) = _ridge(own[:cut], labels[:cut], shares[:cut], mild)
            error = labels[cut:] - own[cut:] @ coefficients - intercept
            level_error = error + (own[cut:, :1] - own[cut - 1, 0]) * coefficients[0]
            holds &= shares[cut:] @ error**2 < _TREND_ERROR * shares[cut:] @ level_error**2
        slopes[outputs] = holds * rate * _ridge(own, labels, shares, mild)[0][0, 0]
    return slopes


def _cross_validated(
    inputs: Tensor, y: Tensor, weights: Tensor, folds: Tensor
) -> tuple[Tensor, Tensor]:
    """Ridge's coefficients (width, H) at each output's best penalty, and its held-out shifts."""
    penalties = torch.logspace(-9, 1.5, 22, dtype=torch.float64, device="cpu")
    predicted = y.new_empty(len(penalties), *y.shape)
    for fold in range(_FOLDS):
        held = folds == fold
        coefficients, intercepts = _ridge(inputs[~held], y[~held], weights[~held], penalties)
        predicted[:, held] = inputs[held] @ coefficients + intercepts
    best = (weights @ (predicted - y).square()).argmin(0)
    outputs = torch.arange(y.shape[1], device="cpu")
    coefficients, intercepts = _ridge(inputs, y, weights, penalties)
    # The path has no intercept, since the warp takes care of the target's centre.
    return coefficients[best, :, outputs].T, (predicted - intercepts)[best, :, outputs].T


def _ridge(inputs: Tensor, y: Tensor, weights: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients (P, width, H) and intercepts (P, 1, H) for P penalties on the mean error."""
    shares = (weights / weights.sum())[None]
    centre, level, root = shares @ inputs, shares @ y, shares.T.sqrt()
    left, singular, right = torch.linalg.svd(root * (inputs - centre), full_matrices=False)
    gains = singular / (singular**2 + penalties[:, None])
    coefficients = right.T @ (gains[..., None] * (left.T @ (root * (y - level))))
    return coefficients, level - centre @ coefficients


def _observed_together(y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows and outputs, for each set of outputs that has its labels in the same rows."""
    patterns, which = (~y.isnan()).T.unique(dim=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        yield pattern.nonzero()[:, 0], (which == i).nonzero()[:, 0]
