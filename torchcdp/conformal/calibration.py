"""The scores of the calibration rows, and the thresholds and p-values that follow from them."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp.conformal.groups import Label, name_groups, rows_by_group
from torchcdp.conformal.pvalues import p_values
from torchcdp.conformal.ranks import conformal_rank, too_few_rows
from torchcdp.conformal.ties import lift_ties
from torchcdp.conformal.weights import weighted_thresholds
from torchcdp.storage.conditions import Conditions


class _Pool(NamedTuple):
    """The sorted scores of one group, or of all rows."""

    scores: Tensor
    weights: Tensor

    def threshold(self, alpha: float) -> float:
        rank = conformal_rank(len(self.scores), alpha)
        return self.scores[rank - 1].item() if rank <= len(self.scores) else math.inf


class Calibration:
    """Scores `(n,)` in their rows' order, on the CPU, with their groups and weights if any."""

    def __init__(
        self, scores: Tensor, groups: list[Label] | None, weights: Tensor | None, seal: Conditions
    ) -> None:
        if not len(scores):
            raise ValueError("the calibration set is empty; calibrate needs at least one row")
        if weights is not None and not weights.any():
            raise ValueError("weights must not all be zero")
        self.scores, self.groups, self.weights, self.seal = scores, groups, weights, seal
        weights = torch.ones_like(scores) if weights is None else weights
        self._unseen = _Pool(scores[:0], weights[:0])
        self._pools = {}
        for label, rows in _members(groups):
            ordered, order = scores[rows].sort(stable=True)
            if seal.weights:  # Without a network there is nothing to round.
                ordered = lift_ties(ordered, seal.objective)
            self._pools[label] = _Pool(ordered, weights[rows][order])
        # A plain number, which a traced program can treat as a constant.
        self._threshold = self._pools.get(None, self._unseen).threshold(seal.alpha)

    @property
    def threshold(self) -> float:
        """The one threshold at the seal's alpha, if there are neither groups nor weights."""
        self._check_options(None, None)
        return self._threshold

    def thresholds(
        self, alphas: Sequence[float], groups: list[Label] | None, weights: Tensor | None
    ) -> list[float] | Tensor:
        """Thresholds `(levels,)`, or `(B, levels)` for rows with groups or weights."""
        self._check_options(groups, weights)
        if groups is None and weights is None:
            self.warn_if_small(min(alphas))
            return [self._pools[None].threshold(alpha) for alpha in alphas]
        count = len(groups or ()) if weights is None else len(weights)
        result = self.scores.new_empty(count, len(alphas))
        problems = {}
        for label, rows, pool in self._match(groups):
            if weights is None:
                result[rows] = result.new_tensor([pool.threshold(alpha) for alpha in alphas])
                why = too_few_rows(len(pool.scores), min(alphas))
            else:
                result[rows] = weighted_thresholds(*pool, weights[rows], alphas)
                heavy = int(result[rows].isinf().any(1).sum())
                why = f"{heavy} rows carry more than alpha={min(alphas)} of the total weight"
            if result[rows].isinf().any():
                problems[label] = "not seen at calibration" if pool is self._unseen else why
        _warn(problems)
        return result

    def p_values(
        self, scores: Tensor, groups: list[Label] | None, weights: Tensor | None, ties: Tensor
    ) -> Tensor:
        self._check_options(groups, weights)
        own = torch.ones_like(scores) if weights is None else weights
        result = torch.empty_like(scores)
        problems = {}
        for label, rows, pool in self._match(groups):
            result[rows] = p_values(*pool, scores[rows], own[rows], ties[rows])
            if pool is self._unseen:
                problems[label] = "not seen at calibration, so its p-values are 1"
        _warn(problems)
        return result

    def warn_if_small(self, alpha: float) -> None:
        _warn(
            {
                label: too_few_rows(len(pool.scores), alpha)
                for label, pool in self._pools.items()
                if self.weights is None and pool.threshold(alpha) == math.inf
            }
        )

    def _check_options(self, groups: object, weights: object) -> None:
        for name, given, kept in (
            ("groups", groups, self.groups),
            ("weights", weights, self.weights),
        ):
            if given is None and kept is not None:
                raise ValueError(
                    f"the model was calibrated with {name}, so its threshold differs by row: "
                    f"pass {name}= to predict and p_value, or calibrate without them"
                )
            if given is not None and kept is None:
                raise ValueError(f"{name}= needs a model that was calibrated with {name}= too")

    def _match(
        self, groups: list[Label] | None
    ) -> Iterator[tuple[Label | None, Tensor | slice, _Pool]]:
        for label, rows in _members(groups):
            yield label, rows, self._pools.get(label, self._unseen)


def _members(groups: list[Label] | None) -> list[tuple[Label | None, Tensor | slice]]:
    return [(None, slice(None))] if groups is None else list(rows_by_group(groups).items())


def _warn(problems: dict) -> None:
    if None in problems:
        warnings.warn(f"{problems[None]}: the sets are the whole line", stacklevel=4)
    elif problems:
        warnings.warn(name_groups(problems), stacklevel=4)
