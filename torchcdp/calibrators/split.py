"""The calibration rows' scores in order, and the thresholds and p-values that follow from them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.pvalues import p_values
from torchcdp.calibrators.ranks import conformal_rank, too_few_rows
from torchcdp.calibrators.ties import tie_ranges
from torchcdp.calibrators.weights import weighted_thresholds
from torchcdp.inputs.groups import Group

# Thresholds that all rows share, as lists (outputs, alphas), or a tensor (B, outputs, alphas).
Thresholds = list[list[float]] | Tensor

_NAMED_GROUPS = 10
_UNSEEN = "not seen at calibration"


class _Pool(NamedTuple):
    """The sorted scores of one output in one group, as ranges (see `ties`), and their weights."""

    low: Tensor
    high: Tensor
    weights: Tensor

    def threshold(self, alpha: float) -> float:
        scores = self.high.numpy()
        rank = conformal_rank(len(scores), alpha)
        return float(scores[rank - 1]) if rank <= len(scores) else math.inf


class RankedScores:
    """Scores `(n,)` or `(n, outputs)` on the CPU, ranked within each output and each group.

    A score of NaN is left out. `slack` and `top` are as for `tie_ranges`.
    """

    def __init__(
        self,
        scores: Tensor,
        groups: list[Group] | None,
        weights: Tensor | None,
        slack: float,
        top: float | None = None,
    ) -> None:
        self._grouped, self._weighted = groups is not None, weights is not None
        columns = scores.reshape(len(scores), -1).T
        weights = torch.ones_like(columns[0]) if weights is None else weights

        def pool(column: Tensor, rows: Tensor | slice) -> _Pool:
            # NumPy sorts several times faster than torch. NaN comes last.
            own, shares = column[rows].numpy(), weights[rows]
            if self._weighted:
                shares = shares[torch.from_numpy(own.argsort(kind="stable"))]
            known = int((own == own).sum())
            ordered = torch.from_numpy(np.sort(own)[:known])
            return _Pool(*tie_ranges(ordered, slack, top), shares[:known])

        self._pools = {
            group: [pool(column, rows) for column in columns]
            for group, rows in _members(groups).items()
        }
        self._unseen = [pool(column, slice(0)) for column in columns]

    def thresholds(
        self, alphas: Sequence[float], groups: list[Group] | None, weights: Tensor | None
    ) -> Thresholds:
        """The thresholds for new rows; it warns of those that are infinite."""
        self.check_options(groups, weights)
        if groups is None and weights is None:
            shared = self.shared_thresholds(alphas)
            if any(math.inf in own for own in shared):
                self.warn_if_unbounded(min(alphas))
            return shared
        count = len(groups or ()) if weights is None else len(weights)
        result = torch.empty(
            count, len(self._unseen), len(alphas), dtype=torch.float64, device="cpu"
        )
        problems = {}
        for group, rows in _members(groups).items():
            pools = self._pools.get(group, self._unseen)
            for output, pool in enumerate(pools):
                if weights is None:
                    own = result.new_tensor([pool.threshold(alpha) for alpha in alphas])
                else:
                    own = weighted_thresholds(pool.high, pool.weights, weights[rows], alphas)
                result[rows, output] = own
            if unbounded := int(result[rows].isinf().flatten(1).any(1).sum()):
                problems[group] = self._why_unbounded(pools, min(alphas), unbounded)
        _warn_unbounded(problems)
        return result

    def shared_thresholds(self, alphas: Sequence[float]) -> list[list[float]]:
        pools = self._pools.get(None, self._unseen)
        return [[pool.threshold(alpha) for alpha in alphas] for pool in pools]

    def p_values(
        self, scores: Tensor, groups: list[Group] | None, weights: Tensor | None, ties: Tensor
    ) -> Tensor:
        """P-values in the shape of the new `scores`; NaN where they are NaN."""
        self.check_options(groups, weights)
        shape = len(scores), len(self._unseen)
        new, ties = scores.reshape(shape), ties.reshape(shape)
        own = new.new_ones(len(new)) if weights is None else weights
        result, problems = torch.empty_like(new), {}
        for group, rows in _members(groups).items():
            for output, pool in enumerate(self._pools.get(group, self._unseen)):
                mine = new[rows, output].contiguous()
                result[rows, output] = p_values(*pool, mine, own[rows], ties[rows, output])
            if group not in self._pools:
                problems[group] = f"{_UNSEEN}, so its p-values are 1"
        _warn_unbounded(problems)
        return result.masked_fill(new.isnan(), math.nan).view(scores.shape)

    def warn_if_unbounded(self, alpha: float) -> None:
        """Warn of the groups whose sets are the whole line. With weights that differs by row."""
        problems = {
            group: self._why_unbounded(pools, alpha)
            for group, pools in self._pools.items()
            if not self._weighted and any(pool.threshold(alpha) == math.inf for pool in pools)
        }
        _warn_unbounded(problems)

    def check_options(self, groups: object, weights: object) -> None:
        """New rows must come with groups and weights exactly if the calibration rows did."""
        for name, given, kept in (
            ("groups", groups, self._grouped),
            ("weights", weights, self._weighted),
        ):
            if given is None and kept:
                raise ValueError(
                    f"the model was calibrated with {name}, so its threshold differs by row: "
                    f"pass {name}= to predict and p_value, or calibrate without them"
                )
            if given is not None and not kept:
                raise ValueError(f"{name}= needs a model that was calibrated with {name}= too")

    def _why_unbounded(self, pools: list[_Pool], alpha: float, rows: int = 0) -> str:
        if pools is self._unseen:
            return _UNSEEN
        counts = [len(pool.high) for pool in pools]
        if not self._weighted and conformal_rank(min(counts), alpha) > min(counts):
            where = f" with a label for output {counts.index(min(counts))}"
            return too_few_rows(min(counts), alpha) + where * (len(pools) > 1)
        if any(
            pool.high[-1:].isinf().any() and pool.threshold(alpha) == math.inf for pool in pools
        ):
            return f"more than alpha={alpha} of the calibration labels break the bounds or the step"
        return f"{rows} rows carry more than alpha={alpha} of the total weight"


def _members(groups: list[Group] | None) -> dict[Group | None, Tensor | slice]:
    """The rows of each group. Without groups, all rows form the group None."""
    if groups is None:
        return {None: slice(None)}
    rows = defaultdict(list)
    for row, group in enumerate(groups):
        rows[group].append(row)
    return {group: torch.tensor(members, device="cpu") for group, members in rows.items()}


def _warn_unbounded(problems: dict[Group | None, str]) -> None:
    """One sentence on the groups that get the whole line, however many there are."""
    if None in problems:
        warn(f"{problems[None]}: the sets are the whole line")
    elif problems:
        named = [f"group {group!r} ({why})" for group, why in problems.items()][:_NAMED_GROUPS]
        if len(problems) > len(named):
            named.append(f"{len(problems) - len(named)} more groups")
        warn(f"sets are the whole line for {', '.join(named)}")
