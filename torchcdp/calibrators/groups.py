"""Coverage within each group: one calibrator for each, from that group's rows alone."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.base import Calibrator, Groups, UnboundedWarning
from torchcdp.calibrators.split import SplitCalibrator
from torchcdp.inputs.groups import Group, is_overlapping

_NAMED_GROUPS = 10
_UNSEEN = "not seen at calibration"


class GroupCalibrator(Calibrator):
    """A calibrator for each group. `empty`, which has no scores, serves any other group."""

    def __init__(self, parts: dict[Group, SplitCalibrator], empty: SplitCalibrator) -> None:
        self._parts, self._empty = parts, empty

    def thresholds(
        self, alphas: Sequence[float], groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        assert groups is not None
        result, problems = self._empty.table(alphas).repeat(len(groups), 1, 1), {}
        for group, rows in members(groups).items():
            if (part := self._parts.get(group)) is None:
                problems[group] = _UNSEEN
                continue
            result[rows] = table = part.table(alphas, None if weights is None else weights[rows])
            if why := part.why_unbounded(table, min(alphas)):
                problems[group] = why
        _warn_unbounded(problems)
        return result

    def p_values(
        self, scores: Tensor, ties: Tensor, groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        assert groups is not None
        result, problems = torch.empty_like(scores), {}
        for group, rows in members(groups).items():
            part, own = (
                self._parts.get(group, self._empty),
                None if weights is None else weights[rows],
            )
            result[rows] = part.p_values(scores[rows], ties[rows], weights=own)
            if part is self._empty:
                problems[group] = f"{_UNSEEN}, so its p-values are 1"
        _warn_unbounded(problems)
        return result

    def warn_if_unbounded(self, alpha: float) -> None:
        if not self._empty.weighted:
            self.thresholds([alpha], list(self._parts))


def members(groups: list[Group]) -> dict[Group, Tensor]:
    """The rows of each group."""
    if is_overlapping(groups):
        raise ValueError(
            "the model is calibrated with one label a row, so groups must be that too, and not a "
            "frame or matrix"
        )
    rows = defaultdict(list)
    for row, group in enumerate(groups):
        rows[group].append(row)
    return {group: torch.tensor(own, device="cpu") for group, own in rows.items()}


def _warn_unbounded(problems: dict[Group, str]) -> None:
    """One sentence on the groups that get the whole line, however many there are."""
    if problems:
        named = [f"group {group!r} ({why})" for group, why in problems.items()][:_NAMED_GROUPS]
        if len(problems) > len(named):
            named.append(f"{len(problems) - len(named)} more groups")
        warn(f"sets are the whole line for {', '.join(named)}", UnboundedWarning)
