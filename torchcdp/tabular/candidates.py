"""The variants of the default network that train side by side, of which `fit` keeps one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp.nn.warp import Warp
from torchcdp.tabular.features import Projection
from torchcdp.tabular.linear_fits import LinearFit, fit_linear, follow_predictions
from torchcdp.tabular.sizing import SMALL

_MANY_ROWS = 16_000  # They expose a useless column by themselves, and a candidate is costly.
_NEARLY_ALL = 0.2  # the share of the labels' spread that ridge may leave on a table that is large
_MAX_POINT_MASS = 0.2  # Of an output, beyond which it gets no shift: that would smear the masses.
# Held-out rows lie among the training rows in time, and so cannot show what following a trend is
# worth later. It is kept unless it costs this much log-likelihood, or about 3 % in size.
_TREND_CREDIT = 0.03
# The penalties for using a column at all, and for using its short ramps.
_FLEXIBLE, _SMOOTH = (0.4, 0.4), (2.0, 8.0)
# In log-likelihood: a loss so far above a candidate's best does not come back, and the most
# that a candidate catches up with another, which falls to 0 when training is `_DECIDED`.
_OVERFIT, _CATCH_UP = 0.01, 0.1
_TOO_EARLY, _DECIDED = 0.14, 0.7  # shares of the steps


class Candidate(NamedTuple):
    """Penalties on the inputs, and a view of the labels: less `shifts`, through the `warp`."""

    penalties: tuple[float, float]
    warp: Warp
    path: Projection | None
    shifts: Tensor  # in the shape of y
    credit: float  # in log-likelihood
    period: float | None = None

    def stretches(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The start and width in z of all labels."""
        return self.warp.interval(y - self.shifts, self.period)

    def log_slopes(self, y: Tensor) -> Tensor:
        """The logarithm of dy / dz at each label, which makes likelihoods in z comparable."""
        start, width = self.stretches(y)
        rise = self.warp(torch.stack([start, start + width], -1)).diff()[..., 0]
        # The warp is flat at a point mass, which stands for one rounding step.
        step = self.warp.resolution.value
        return (rise.where(rise > 1e-3 * step, step).clamp_min(1e-300) / width).log()


def candidates_for(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    subjects: Tensor,
    categories: Sequence[int],
    times: Sequence[int],
    ends_in_predictions: bool = False,
    period: float | None = None,
) -> list[Candidate]:
    """Candidates for x and y, whose first `len(subjects)` rows are to train on."""
    n = len(subjects)

    def candidate(
        penalties: tuple[float, float], fit: LinearFit | None, credit: float
    ) -> Candidate:
        shifts = torch.zeros_like(y)
        if fit is not None:
            shifts = torch.cat([fit.shifts, fit.path(x[n:])]).view_as(y)
        warp = Warp(y.shape[1] if y.ndim > 1 else None)
        warp.adapt((y - shifts)[:n], period)
        return Candidate(penalties, warp, fit and fit.path, shifts, credit, period)

    plain = candidate(_FLEXIBLE, None, 0)
    if period is not None:  # A linear fit would depend on where the circle is cut.
        return [plain, plain._replace(penalties=_SMOOTH)] if n < _MANY_ROWS else [plain]
    labels = y[:n].view(n, -1)
    knots = plain.warp.knots.value.view(labels.shape[1], -1)
    for own, curve in zip((labels := labels.clone()).T, knots, strict=True):
        on_masses = torch.isin(own, curve[1:][curve.diff() == 0])
        if on_masses.sum() > _MAX_POINT_MASS * (~own.isnan()).sum():
            own.fill_(math.nan)
    trend, ridge = fit_linear(x[:n], labels, weights[:n], subjects, categories, times)

    credit = 0 if trend is None else _TREND_CREDIT
    found = [plain] if trend is None else [plain, candidate(_FLEXIBLE, trend, credit)]
    if n < _MANY_ROWS:
        found.append(found[-1]._replace(penalties=_SMOOTH))
    if ridge is not None and (n < SMALL or _leaves_little(labels, ridge.shifts)):
        found.append(candidate(_SMOOTH, ridge, credit))
    if ends_in_predictions:
        # Like a trend, the other model goes on beyond the training rows, where the layers are flat.
        errors = follow_predictions(x[:n], labels.shape[1])
        found.append(candidate(_SMOOTH if n < _MANY_ROWS else _FLEXIBLE, errors, _TREND_CREDIT))
    return found


def may_still_win(latest: Tensor, best: Tensor, progress: float) -> Tensor:
    """Which candidates are worth more steps, from their latest and best held-out losses.

    `progress` is the share of the steps that is done.
    """
    catch_up = _CATCH_UP * max(0, 1 - progress / _DECIDED)
    return (best <= best.min() + catch_up) & (latest < best + _OVERFIT) | (progress < _TOO_EARLY)


def _leaves_little(y: Tensor, shifts: Tensor) -> bool:
    before, after = ((v - v.nanmean(0)).abs().nanmean(0) for v in (y, y - shifts))
    return bool((after / before).nanmean() < _NEARLY_ALL)
