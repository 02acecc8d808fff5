"""What the user asks of the sets, and what `fit` chooses where that is left open."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from torchcdp.calibrators.ranks import conformal_rank
from torchcdp.dp import BackendName, Objective
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.optimal import volumes_by_k
from torchcdp.rules.chain import SetRule, check_outputs
from torchcdp.rules.targets import (
    BoundsOption,
    LabelSummary,
    StepOption,
    Support,
    choose_supports,
)
from torchcdp.rules.units import is_point, needs_units, output_units

_LARGEST_AUTO_K = 8
_AUTO_K_TOLERANCE = 0.02  # One more interval must save this share of the volume.


@dataclass(frozen=True)
class Choices:
    """What `fit` found out from training rows alone. `SetRule` explains the joint ones."""

    k: int | None = None
    summaries: list[LabelSummary] | None = None  # Of each output's labels.
    supports: list[Support] | None = None
    independent: float | None = None
    units: list[float] | None = None
    point: bool = False  # Whether some output's grids have no width.

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        choices = cls(**saved)
        if choices.summaries is None:
            return choices
        summaries = [LabelSummary(*summary) for summary in saved["summaries"]]
        supports = [Support(**support) for support in saved["supports"]]
        return replace(choices, summaries=summaries, supports=supports)


class Options(NamedTuple):
    """The settings on which a calibration depends, as the user gave them."""

    k: int | Literal["auto"]
    alpha: float
    objective: Objective
    bounds: BoundsOption
    step: StepOption
    joint: bool

    def supports(self, choices: Choices, outputs: int) -> list[Support]:
        if choices.supports is None or len(choices.supports) != outputs:
            return choose_supports(self.bounds, self.step, outputs)
        supports = choose_supports(self.bounds, self.step, outputs, choices.summaries)
        # Only fit sees how the labels round a step.
        return [
            replace(support, slack=fitted.slack) if support.step == fitted.step else support
            for support, fitted in zip(supports, choices.supports, strict=True)
        ]

    def rule(self, choices: Choices, levels: GridLevels, outputs: int) -> SetRule:
        k = choices.k if self.k == "auto" else self.k
        if k is None:
            raise RuntimeError(
                "k='auto' is chosen by fit, on rows apart from calibration: call fit"
            )
        rule = SetRule(k, self.alpha, self.objective, levels, self.supports(choices, outputs))
        if not self.joint or outputs == 1:
            return rule
        independent = min(choices.independent or outputs, outputs)
        scaled = needs_units(self.objective, choices.point) and len(choices.units or ()) == outputs
        return replace(
            rule, joint=True, independent=independent, units=choices.units if scaled else None
        )

    def choose(
        self,
        grid: Tensor,
        y: Tensor,
        summaries: list[LabelSummary],
        levels: GridLevels,
        backend: BackendName,
    ) -> tuple[Choices, float]:
        """Settle what is open, from held-out training rows and a summary of all training labels.

        Also returns the mean size of the sets that cover 1 - alpha of these very rows.
        """
        check_outputs(grid, y)
        outputs, columns = len(summaries), y.reshape(len(y), -1).T
        supports = choose_supports(self.bounds, self.step, outputs, summaries)
        supports = [s.rounded_like(own) for s, own in zip(supports, columns, strict=True)]
        choices = Choices(
            None, summaries, supports, None, output_units(grid, y, supports), is_point(grid)
        )
        trial = self._replace(k=_LARGEST_AUTO_K) if self.k == "auto" else self
        if self.joint and outputs > 1:
            rule = trial._replace(objective="conditional").rule(choices, levels, outputs)
            choices = replace(choices, independent=_independent_outputs(rule, grid, y, backend))
        if self.k == "auto":
            rule = trial.rule(choices, levels, outputs)
            choices = replace(choices, k=_fewest_intervals(rule, grid, backend))
        return choices, _mean_size(self.rule(choices, levels, outputs), grid, y, backend)


def _mean_size(rule: SetRule, grid: Tensor, y: Tensor, backend: BackendName) -> float:
    thresholds = [[threshold] for threshold in _own_thresholds(rule, grid, y, backend)]
    sets = rule.sets(grid, thresholds, backend)
    sets = sets[:, None] if grid.ndim == 2 else sets
    sizes = [support.size(sets[:, output]) for output, support in enumerate(rule.supports)]
    return torch.cat(sizes).double().mean().item()


def _own_thresholds(rule: SetRule, grid: Tensor, y: Tensor, backend: BackendName) -> list[float]:
    """Each output's threshold on these rows: finite, however few they are."""
    thresholds = []
    for scores in rule.score(grid, y, backend).reshape(len(y), -1).T:
        scores = scores[scores.isfinite()]
        rank = min(conformal_rank(len(scores), rule.alpha), len(scores))
        thresholds.append(scores.kthvalue(rank).values.item() if rank else 1.0)
    return thresholds


def _fewest_intervals(rule: SetRule, grid: Tensor, backend: BackendName) -> int:
    """The smallest k whose mean size is close to that of the rule's own, for every output."""
    needed = []
    grids = grid.reshape(len(grid), -1, grid.shape[-1]).unbind(1)
    for support, own in zip(rule.supports, grids, strict=True):
        edges = support.edges(rule.levels.edges(own), backend)
        volumes = volumes_by_k(edges, rule.anchor(edges.shape[1]), rule.k, backend).mean(0)
        needed.append(int((volumes > volumes.min() * (1 + _AUTO_K_TOLERANCE)).sum()) + 1)
    return max(needed)


def _independent_outputs(rule: SetRule, grid: Tensor, y: Tensor, backend: BackendName) -> float:
    """How many unrelated outputs would need the level at which these rows are read."""
    (share,) = _own_thresholds(rule, grid, y, backend)
    levels = rule.levels.levels
    span = 1 - 1 / grid.shape[-1] if levels is None else float(levels[-1] - levels[0])
    level = min(max(min(share, 1) * span, 1e-9), 1 - 1e-9)
    return min(max(math.log(1 - rule.alpha) / math.log(level), 1.0), grid.shape[1])
