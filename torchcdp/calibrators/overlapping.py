"""Coverage within each of several groups that overlap (Gibbs, Cherian and Candès, 2023).

A row's threshold is a constant plus a term for each group that it is in. The terms come from a
quantile regression of the scores on the groups, in which the new row takes part as if its score lay
above the fit. The regression is solved through its dual, a linear program with one constraint for
each group: it marks a share alpha of every group as missed, with the highest scores that it can.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.base import Calibrator, Groups, UnboundedWarning
from torchcdp.calibrators.ranks import conformal_rank, too_few_rows
from torchcdp.calibrators.ties import Ties
from torchcdp.inputs.groups import Group, Membership
from torchcdp.inputs.notices import listed

# Where several fits are optimal, the new row counting this much less selects its lowest threshold.
_TIE_BREAK = 1e-6
# An infinite score stands in as one this many ranges of the finite scores away.
_FAR = 1e4
_FIRST_WINDOW = 16  # rows of each group
_CACHED_THRESHOLDS = 100_000


class OverlappingCalibrator(Calibrator):
    """Scores `(n, outputs)`, of which NaN is left out, and each row's pattern of groups."""

    def __init__(
        self, scores: Tensor, groups: list[Group], weights: Tensor | None, ties: Ties
    ) -> None:
        if weights is not None:
            raise ValueError("weights= cannot be combined with groups that overlap")
        membership = Membership.of(groups)
        self._names = membership.names
        self._outputs = [_Regression(own, membership, ties) for own in scores.numpy().T]
        self._cache: dict[tuple[bytes, float], list[float]] = {}

    def thresholds(
        self, alphas: Sequence[float], groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        if not groups:
            return torch.from_numpy(np.empty((0, len(self._outputs), len(alphas))))
        _, patterns, rows = Membership.of(groups, self._names)
        table = np.array([[self._solve(own, alpha) for own in patterns] for alpha in alphas])
        # Regression quantiles can cross. Raising the lower one nests the sets and keeps coverage.
        falling = np.argsort(alphas)[::-1]
        table[falling] = np.maximum.accumulate(table[falling])
        if (unbounded := np.isinf(table).any((0, 2))).any():
            causes = (self._why_unbounded(own, min(alphas)) for own in patterns[unbounded])
            count = f"{unbounded[rows].sum():,} of {len(rows):,} rows"
            why = listed(dict.fromkeys(causes), "; ")
            warn(f"sets are the whole line for {count}: {why}", UnboundedWarning)
        return torch.from_numpy(table.transpose(1, 2, 0)[rows])

    def p_values(
        self, scores: Tensor, ties: Tensor, groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        raise ValueError(
            "groups that overlap give sets and calibrated quantiles, but no p-values or calibrated "
            "cdf, since each alpha has its own fit; calibrate with one label a row for those"
        )

    def warn_if_unbounded(self, alpha: float) -> None:
        inside = np.ones(len(self._names), bool)
        # A group that holds every row is a way to ask for overall coverage, and has no outside.
        has_outside = self._fewest_rows(~inside) > 0
        small = [*self._small_groups(inside, alpha), *self._small_groups(~has_outside, alpha)]
        if small:
            why = listed(dict.fromkeys(small), "; ")
            warn(f"some sets are the whole line: {why}", UnboundedWarning)

    def _solve(self, pattern: np.ndarray, alpha: float) -> list[float]:
        key = pattern.tobytes(), alpha
        if (found := self._cache.get(key)) is None:
            if len(self._cache) >= _CACHED_THRESHOLDS:
                self._cache.clear()
            found = self._cache[key] = [own.threshold(pattern, alpha) for own in self._outputs]
        return found

    def _fewest_rows(self, pattern: np.ndarray) -> np.ndarray:
        return np.min([output.rows_like(pattern) for output in self._outputs], 0)

    def _small_groups(self, pattern: np.ndarray, alpha: float) -> Iterator[str]:
        counts = self._fewest_rows(pattern).tolist()
        for name, inside, count in zip(self._names, pattern, counts, strict=True):
            if conformal_rank(count, alpha) > count:
                where = "in" if inside else "outside"
                yield f"{where} group {name!r}, {too_few_rows(count, alpha)}"

    def _why_unbounded(self, pattern: np.ndarray, alpha: float) -> str:
        cause = "too few calibration rows have a like combination of groups"
        if any(output.has_infinite for output in self._outputs):
            cause += ", or too many of their labels break the bounds or the step"
        return next(self._small_groups(pattern, alpha), cause)


class _Regression:
    """The quantile regression of one output's scores `(n,)`."""

    def __init__(self, scores: np.ndarray, membership: Membership, ties: Ties) -> None:
        _linprog()  # A missing SciPy should stop calibrate, and not a later predict.
        known = ~np.isnan(scores)
        scores, rows = scores[known], membership.rows[known]
        finite = np.sort(scores[np.isfinite(scores)])
        self.has_infinite = len(finite) < len(scores)
        self._low = ties.lowest(torch.from_numpy(finite.copy())).numpy()
        self._high = ties.highest(torch.from_numpy(finite.copy())).numpy()
        least, greatest = finite[[0, -1]] if len(finite) else (0.0, 0.0)
        span = greatest - least or abs(greatest) or 1.0
        scores = scores.clip(least - _FAR * span, greatest + _FAR * span)
        # A fit beyond this leans on a stand-in for infinity.
        self._limit = greatest + math.sqrt(_FAR) * span if self.has_infinite else math.inf
        # Rows with the same pattern and score are one variable of the program.
        merged, self._counts = np.unique(rows + 1j * scores, return_counts=True)
        self._rows, self._scores = merged.real.astype(int), merged.imag
        self._features = np.insert(membership.patterns.astype(float), 0, 1, 1)
        self._sizes = self._totals(self._counts)
        self._starts: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def rows_like(self, pattern: np.ndarray) -> np.ndarray:
        """For each group, the number of rows that are on the same side of it as `pattern`."""
        return np.where(pattern, self._sizes[1:], self._sizes[0] - self._sizes[1:]).astype(int)

    def threshold(self, pattern: np.ndarray, alpha: float) -> float:
        fewest = int(self.rows_like(pattern).min())
        if conformal_rank(fewest, alpha) > fewest or not len(self._high):
            return math.inf
        start, ranks = self._start(alpha)
        new = np.append(1.0, pattern)
        terms = self._fit(alpha * self._sizes - (1 - alpha - _TIE_BREAK) * new, start, ranks)
        if terms is None or (value := float(new @ terms)) > self._limit:
            return math.inf
        # The fit passes through some scores, and rounding must not put it below one that ties.
        error = 1e-12 * (abs(terms).sum() + abs(start).sum())
        nearest = self._high[max(0, self._low.searchsorted(value + error, "right") - 1)]
        return float(nearest if nearest >= value - error else value + error)

    def _start(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The fit with no new row, which is near every pattern's fit, and its `_ranks`."""
        if (found := self._starts.get(alpha)) is None:
            flat = np.zeros_like(self._sizes)
            flat[0] = np.quantile(self._high, 1 - alpha)
            terms = self._fit(alpha * self._sizes, flat, self._ranks(flat))
            assert terms is not None, "marking a share alpha of each row is a solution"
            found = terms, self._ranks(terms)
            self._starts = {alpha: found}  # They are as large as the scores, so only one is kept.
        return found

    def _fit(self, misses: np.ndarray, start: np.ndarray, ranks: np.ndarray) -> np.ndarray | None:
        """The terms of a fit with this many `misses` in all and in each group; None if unbounded.

        Only a window of rows near the fit `start` enters the program, and the others are taken to
        stay on their side of it. If one does not, the window grows (Portnoy and Koenker, 1997).
        """
        residuals, window = self._residuals(start), _FIRST_WINDOW
        while True:
            near = ranks < window
            above, below = ~near & (residuals > 0), ~near & (residuals <= 0)
            step = self._solve(residuals, near, misses - self._totals(self._counts * above))
            if near.all():
                return None if step is None else start + step
            if step is not None:
                after = self._residuals(start + step)
                if not (after[above] < 0).any() and not (after[below] > 0).any():
                    return start + step
            window *= 4

    def _solve(
        self, residuals: np.ndarray, near: np.ndarray, misses: np.ndarray
    ) -> np.ndarray | None:
        """The change in the terms, by the dual program on the rows `near`; None if infeasible."""
        gains, counts = residuals[near], self._counts[near]
        # The solver's tolerances are absolute, and it takes costs from 1e20 for infinite.
        scale = max(np.median(abs(gains)), 1e-12 * abs(gains).max()) or 1.0
        result = _linprog()(
            -gains / scale,
            A_eq=self._features[self._rows[near]].T,
            b_eq=misses,
            bounds=np.stack([np.zeros(len(counts)), counts], 1),
            method="highs-ds",
            options={"presolve": False, "primal_feasibility_tolerance": _TIE_BREAK / 1000},
        )
        if result.status not in (0, 2) and near.all():
            raise RuntimeError(f"the thresholds of the groups were not found: {result.message}")
        return -scale * result.eqlin.marginals if result.success else None

    def _ranks(self, terms: np.ndarray) -> np.ndarray:
        """Each row's best rank by distance from a fit, among the rows in or outside any group."""
        order = abs(self._residuals(terms)).argsort()
        ranks, patterns = np.full(len(order), len(order)), self._rows[order]
        for column in self._features.T[1:]:
            inside = column[patterns] > 0
            own = np.where(inside, inside.cumsum(), (~inside).cumsum()) - 1
            ranks[order] = np.minimum(ranks[order], own)
        return ranks

    def _residuals(self, terms: np.ndarray) -> np.ndarray:
        return self._scores - (self._features @ terms)[self._rows]

    def _totals(self, counts: np.ndarray) -> np.ndarray:
        """The sum of a count for each row: over all rows, and then over each group."""
        return np.bincount(self._rows, counts, len(self._features)) @ self._features


def _linprog() -> Any:
    try:
        from scipy.optimize import linprog
    except ImportError:
        raise ImportError(
            'groups that overlap need SciPy: pip install "torchcdp[groups]"'
        ) from None
    return linprog
