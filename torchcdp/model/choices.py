"""What `fit` chooses where the options leave it open, and the rule that follows."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcdp.calibrators.ranks import conformal_ranks
from torchcdp.calibrators.rows import by_output
from torchcdp.dp import BackendName
from torchcdp.dp.levels import GridLevels
from torchcdp.dp.optimal import volumes_by_k
from torchcdp.model.options import check_together
from torchcdp.rules.chain import ChainRule
from torchcdp.rules.targets import LabelSummary, Target, choose_target
from torchcdp.rules.units import is_point, needs_units, output_units
from torchcdp.training.fitting import Fitted

_LARGEST_AUTO_K = 8
_AUTO_K_TOLERANCE = 0.02  # One more interval must save this share of the volume.

Options = dict[str, Any]  # A model's, by name.


@dataclass(frozen=True)
class Choices:
    """What `fit` found out from training rows alone. `ChainRule` explains the joint ones."""

    k: int | None = None
    summary: LabelSummary | None = None
    target: Target | None = None
    independent: float | None = None
    units: list[float] | None = None
    point: bool = False  # Whether some output's grids have no width.

    @classmethod
    def make(cls, options: Options, fitted: Fitted) -> tuple[Self, float]:
        """Choose from a fit's held-out rows, and its summary of all training labels.

        Also returns the mean size of the sets that cover 1 - alpha of these very rows.
        """
        summary = fitted.summary.pooled() if options["pooled"] else fitted.summary
        y, levels = by_output(fitted.y), GridLevels(fitted.forecaster.levels)
        grid = fitted.grid.reshape(*y.shape, -1)
        outputs, backend = y.shape[1], options["backend"]
        target = choose_target(options, outputs, summary).rounded_like(y)
        choices = cls(None, summary, target, None, output_units(grid, y, target), is_point(grid))
        trial = options | {"k": _LARGEST_AUTO_K} if options["k"] == "auto" else options
        if options["joint"] and outputs > 1:
            rule = choices.rule(trial | {"objective": "conditional"}, levels, outputs)
            choices = replace(choices, independent=_independent_outputs(rule, grid, y, backend))
        if options["k"] == "auto":
            k = _fewest_intervals(choices.rule(trial, levels, outputs), grid, backend)
            choices = replace(choices, k=k)
        rule = choices.rule(options, levels, outputs)
        thresholds = _own_thresholds(rule, grid, y, backend, options["pooled"])
        sets = rule.sets(grid, thresholds[None, :, None], backend)
        return choices, rule.target.mean_size(sets)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        if saved.get("summary") is None:
            return cls(**saved)
        summary, target = (
            LabelSummary.from_json(saved["summary"]),
            Target.from_json(saved["target"]),
        )
        return replace(cls(**saved), summary=summary, target=target)

    def to_json(self) -> dict[str, Any]:
        if self.summary is None or self.target is None:
            return dict(vars(self))
        return vars(self) | {"summary": self.summary.to_json(), "target": self.target.to_json()}

    def settled(self, name: str, options: Options) -> Any:
        """An option's value, with what was chosen in place of `"auto"`."""
        asked = options[name]
        if name == "k":
            return (self.k or asked) if asked == "auto" else asked
        is_open = "auto" in (asked if type(asked) is list else [asked])
        if name not in ("bounds", "step") or not is_open or self.summary is None:
            return asked
        lists = [len(options[own]) for own in ("bounds", "step") if type(options[own]) is list]
        return self.target_for(options, max([len(self.summary.labels), *lists])).option(name)

    def target_for(self, options: Options, outputs: int) -> Target:
        if (
            self.summary is None
            or self.target is None
            or len(self.summary.labels) not in (1, outputs)
        ):
            return choose_target(options, outputs)
        return choose_target(options, outputs, self.summary).rounded_as(self.target)

    def rule(self, options: Options, levels: GridLevels, outputs: int) -> ChainRule:
        if (k := self.settled("k", options)) == "auto":
            raise RuntimeError(
                "k='auto' is chosen by fit, on rows apart from calibration: call fit"
            )
        check_together(options)
        objective, target = options["objective"], self.target_for(options, outputs)
        rule = ChainRule(k, options["alpha"], objective, levels, target)
        if not options["joint"] or outputs == 1:
            return rule
        independent = min(self.independent or outputs, outputs)
        scaled = needs_units(objective, self.point) and len(self.units or ()) == outputs
        return replace(
            rule, joint=True, independent=independent, units=self.units if scaled else None
        )


def _own_thresholds(
    rule: ChainRule, grid: Tensor, y: Tensor, backend: BackendName, pooled: bool = False
) -> Tensor:
    """Each output's threshold on these rows: finite, however few they are."""
    scores = rule.row_scores(rule.score(grid, y, backend)).cpu()
    scores = scores.reshape(-1, 1) if pooled else scores
    ordered = scores.nan_to_num(math.inf, math.inf).sort(0).values
    counts = scores.isfinite().sum(0).numpy()
    ranks = torch.from_numpy(np.minimum(conformal_ranks(counts, [rule.alpha])[:, 0], counts))
    return ordered.gather(0, (ranks[None] - 1).clamp(min=0))[0].where(ranks > 0, 1.0)


def _fewest_intervals(rule: ChainRule, grid: Tensor, backend: BackendName) -> int:
    """The smallest k whose mean size is close to that of the rule's own, for every output."""
    needed = []
    for space, outputs in rule.target.parts():
        own = grid[:, outputs]
        edges = space.edges(rule.levels.edges(own.flatten(0, 1)), backend)
        volumes = volumes_by_k(edges, rule.anchor(edges.shape[1]), rule.k, backend)
        means = volumes.unflatten(0, own.shape[:2]).mean(0)
        too_few = means > means.amin(1, keepdim=True) * (1 + _AUTO_K_TOLERANCE)
        needed.append(int(too_few.sum(1).max()) + 1)
    return max(needed)


def _independent_outputs(rule: ChainRule, grid: Tensor, y: Tensor, backend: BackendName) -> float:
    """How many unrelated outputs would need the level at which these rows are read."""
    share, levels = _own_thresholds(rule, grid, y, backend).item(), rule.levels.levels
    span = 1 - 1 / grid.shape[-1] if levels is None else float(levels[-1] - levels[0])
    level = min(max(min(share, 1) * span, 1e-9), 1 - 1e-9)
    return min(max(math.log(1 - rule.alpha) / math.log(level), 1.0), grid.shape[1])
