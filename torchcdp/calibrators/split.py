"""Split conformal: each output's scores in order, and the thresholds that their ranks give."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.base import Calibrator, Groups, UnboundedWarning
from torchcdp.calibrators.pvalues import p_values
from torchcdp.calibrators.ranks import conformal_rank, conformal_ranks, too_few_rows
from torchcdp.calibrators.ties import Ties
from torchcdp.calibrators.weights import weighted_thresholds


class SplitCalibrator(Calibrator):
    """Scores `(n, outputs)`, of which NaN is left out, with `weights` `(n,)` or none."""

    def __init__(self, scores: Tensor, weights: Tensor | None, ties: Ties) -> None:
        self._scores, self._weights, self._ties = scores, weights, ties
        self.weighted = weights is not None  # Whether new rows bring weights too.
        self._counts = len(scores) - np.isnan(scores.numpy()).sum(0)
        self._high = ties.highest(self._sorted())

    def thresholds(
        self, alphas: Sequence[float], groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        table = self.table(alphas, weights)
        if why := self.why_unbounded(table, min(alphas)):
            warn(f"{why}: the sets are the whole line", UnboundedWarning)
        return table

    def p_values(
        self, scores: Tensor, ties: Tensor, groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        own = scores.new_ones(len(scores)) if weights is None else weights
        new = scores.T.contiguous()
        result = p_values(self._low, self._high, self._sorted_weights, new, own, ties.T)
        return result.T.masked_fill(scores.isnan(), math.nan)

    def warn_if_unbounded(self, alpha: float) -> None:
        if not self.weighted:  # With weights it differs by row.
            super().warn_if_unbounded(alpha)

    def table(self, alphas: Sequence[float], weights: Tensor | None = None) -> Tensor:
        """As `thresholds`, with no warning."""
        if weights is not None:
            each = weighted_thresholds(self._high, self._sorted_weights, weights, alphas)
            return each.transpose(0, 1)
        ranks, high = conformal_ranks(self._counts, alphas), self._high.numpy()
        table, known = np.full(ranks.shape, math.inf), ranks <= high.shape[1]
        table[known] = high[known.nonzero()[0], ranks[known] - 1]
        return torch.from_numpy(table[None])

    def why_unbounded(self, table: Tensor, alpha: float) -> str | None:
        """Why some of a `table`'s thresholds are infinite, if any is."""
        if not (rows := int(np.isinf(table.numpy()).any((1, 2)).sum())):
            return None
        fewest = int(self._counts.min())
        if self._weights is None and conformal_rank(fewest, alpha) > fewest:
            where = f" with a label for output {self._counts.argmin()}"
            return too_few_rows(fewest, alpha) + where * (len(self._counts) > 1)
        if (self._scores.isinf().any(0) & self.table([alpha]).isinf().flatten()).any():
            return f"more than alpha={alpha} of the calibration labels break the bounds or the step"
        return f"{rows} rows carry more than alpha={alpha} of the total weight"

    def _sorted(self) -> Tensor:
        """`(outputs, n)`. A missing score comes last, as an infinite one of no weight."""
        # NumPy sorts several times faster than torch.
        ordered = np.array(self._scores.numpy().T, order="C")
        ordered.sort()
        return torch.from_numpy(ordered).nan_to_num_(math.inf, math.inf, -math.inf)

    @cached_property
    def _low(self) -> Tensor:
        return self._ties.lowest(self._sorted())

    @cached_property
    def _sorted_weights(self) -> Tensor:
        known = torch.from_numpy(np.arange(len(self._scores)) < self._counts[:, None]).double()
        if self._weights is None:
            return known
        order = self._scores.numpy().T.argsort(kind="stable")
        return known * self._weights[torch.from_numpy(order)]
