"""The DP's rule: from a network's quantiles, through the chain, to scores and sets."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.dp import BackendName, Chain, Objective, Tail
from torchcdp.dp.levels import GridLevels
from torchcdp.rules.base import Rule, Thresholds, for_each_label
from torchcdp.rules.targets import Space, Target
from torchcdp.rules.targets.target import Outputs, alike_outputs, by_outputs
from torchcdp.rules.units import ChainInUnits, is_point, needs_units, output_units
from torchcdp.sets import IntervalSet

_SIMILAR_UNITS = 1 / 8

_Part = tuple[Space, float]  # A space, and the unit of its lengths.
_PLAIN: _Part = Space(), 1.0


@dataclass
class ChainRule(Rule):
    """The one chain that both calibration and prediction use.

    With `joint`, a row is calibrated by the largest of its outputs' scores. Each output is then
    read at a higher level than 1 - alpha, as if the row had `independent` unrelated outputs, and
    is measured in its own `units` (see `units.py`).
    """

    k: int
    alpha: float
    objective: Objective
    levels: GridLevels
    target: Target
    tail: Tail = "spread"
    joint: bool = False
    independent: float = 1.0
    units: list[float] | None = None
    _parts: list[tuple[_Part, Outputs]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if (units := self.units) is None:
            self._parts = [((space, 1.0), outputs) for space, outputs in self.target.parts()]
        else:
            groups = alike_outputs(units, self.target.index or [0] * len(units))
            self._parts = [((self.target[own[0]], units[own[0]]), own) for own in groups]

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        levels, target = GridLevels(saved["levels"]), Target.from_json(saved["target"])
        parts: dict[str, Any] = {"levels": levels, "target": target}
        return cls(**saved | parts)

    def to_json(self) -> dict[str, Any]:
        saved = {part.name: getattr(self, part.name) for part in fields(self) if part.init}
        levels = None if self.levels.levels is None else self.levels.levels.tolist()
        return saved | {"levels": levels, "target": self.target.to_json()}

    def score(self, grid: Tensor, y: Tensor, backend: BackendName = "auto") -> Tensor:
        if len(self._parts) == 1:
            return self._scores(self._parts[0][0], grid, y, backend)[0]
        return by_outputs(partial(self._scores, backend=backend), self._parts, grid, y)[0]

    def sets(
        self, grid: Tensor, thresholds: Thresholds, backend: BackendName = "auto"
    ) -> IntervalSet:
        own = for_each_label(thresholds, grid) if isinstance(thresholds, Tensor) else thresholds
        if len(self._parts) == 1:
            return self.target.as_sets(*self._ends(self._parts[0][0], grid, own, backend))
        ends = by_outputs(partial(self._ends, backend=backend), self._parts, grid, own)
        return self.target.as_sets(*ends)

    @property
    def is_plain(self) -> bool:
        """Whether grids and labels go to the chain as they are."""
        return self.levels.even and self._parts == [(_PLAIN, slice(None))]

    def for_outputs(self, outputs: slice) -> Self:
        """The rule for a block that holds only some of the outputs."""
        if len(self._parts) == 1 or outputs == slice(None):
            return self
        units = self.units and self.units[outputs]
        return replace(self, target=self.target.for_outputs(outputs), units=units)

    def row_scores(self, scores: Tensor, keepdim: bool = True) -> Tensor:
        """What is calibrated of the labels' scores `(rows, ...)`: with `joint`, a row's largest."""
        return scores.flatten(1).amax(1, keepdim) if self.joint else scores

    def anchor(self, edges: int) -> int:
        """The number of cells at which the DP runs."""
        if self.independent == 1:
            return self.levels.anchor(edges, self.alpha)
        return self.levels.anchor(edges, 1 - (1 - self.alpha) ** (1 / self.independent))

    def warn_if_unscaled(self, grid: Tensor, y: Tensor) -> None:
        """Warn if a sample of grids and their labels shows that the outputs needed units."""
        unmet = self.joint and self.units is None and needs_units(self.objective, is_point(grid))
        if unmet and len(y) and min(output_units(grid, y, self.target)) < _SIMILAR_UNITS:
            warn(
                "the outputs differ much in scale, so joint sets are far too wide for the "
                "smaller ones; call fit first, which gives each output its own unit"
            )

    def _scores(self, part: _Part, grid: Tensor, y: Tensor, backend: BackendName) -> list[Tensor]:
        space, chain, edges = self._prepared(part, grid, backend)
        if part == _PLAIN:  # The chain itself scores NaN as NaN.
            return [chain.score(edges, y.flatten()).view(y.shape)]
        scores = space.score(chain, edges, y.nan_to_num().flatten()).view(y.shape)
        return [scores.masked_fill(y.isnan(), math.nan)]

    def _ends(
        self, part: _Part, grid: Tensor, thresholds: Thresholds, backend: BackendName
    ) -> list[Tensor]:
        space, chain, edges = self._prepared(part, grid, backend)
        flat = thresholds.flatten(0, 1) if isinstance(thresholds, Tensor) else thresholds
        sets = space.sets(chain, edges, flat)
        shape = *grid.shape[:2], *sets.lower.shape[1:]
        return [sets.lower.view(shape), sets.upper.view(shape)]

    def _prepared(
        self, part: _Part, grid: Tensor, backend: BackendName
    ) -> tuple[Space, Any, Tensor]:
        """A part's space, its chain, and its edges with each label as a row of its own."""
        (space, unit), edges = part, self.levels.edges(grid.flatten(0, 1))
        chain = Chain(self.k, self.anchor(edges.shape[1]), self.objective, backend, self.tail)
        return space, chain if unit == 1 else ChainInUnits(chain, unit), edges
