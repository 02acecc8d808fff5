"""From a network's quantiles to scores and sets, for one output or several."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.calibrators.split import Thresholds
from torchcdp.dp import BackendName, Chain, Objective, Tail
from torchcdp.dp.levels import GridLevels
from torchcdp.inputs.checks import check_finite
from torchcdp.inputs.devices import move
from torchcdp.inputs.errors import RowError
from torchcdp.rules.targets import Support
from torchcdp.rules.units import ChainInUnits, is_point, needs_units, output_units
from torchcdp.sets import IntervalSet

_SIMILAR_UNITS = 1 / 8


@dataclass
class SetRule:
    """The one chain that both calibration and prediction use.

    Grids are `(B, n)`, or `(B, H, n)` for H outputs. With `joint`, a row has one score: the
    largest of its outputs'. Each output is then read at a higher level than 1 - alpha, as if the
    row had `independent` unrelated outputs, and is measured in its own `units` (see `units.py`).
    """

    k: int
    alpha: float
    objective: Objective
    levels: GridLevels
    supports: list[Support]  # One an output.
    tail: Tail = "spread"
    joint: bool = False
    independent: float = 1.0
    units: list[float] | None = None
    # The outputs that share a support and a unit, and so go through the chain together.
    _alike: list[list[int]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        alike = defaultdict(list)
        for output, support in enumerate(self.supports):
            alike[support, self.units and self.units[output]].append(output)
        self._alike = list(alike.values())

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        supports = [Support(**support) for support in saved["supports"]]
        parts: dict[str, Any] = {"levels": GridLevels(saved["levels"]), "supports": supports}
        return cls(**saved | parts)

    def to_json(self) -> dict[str, Any]:
        saved = {part.name: getattr(self, part.name) for part in fields(self) if part.init}
        levels = None if self.levels.levels is None else self.levels.levels.tolist()
        return saved | {"levels": levels, "supports": list(map(asdict, self.supports))}

    def score(self, grid: Tensor, y: Tensor, backend: BackendName) -> Tensor:
        """Scores `(B,)` or `(B, H)`. A score that needs a label which was not observed is NaN."""
        if grid.ndim == 2:
            return self._scores(0, grid, y, backend)[0]
        (scores,) = self._by_output(self._scores, grid, y.nan_to_num(), backend)
        scores = scores.masked_fill(y.isnan(), math.nan)
        return scores.amax(1) if self.joint else scores

    def sets(self, grid: Tensor, thresholds: Thresholds, backend: BackendName) -> IntervalSet:
        """Sets `(B, alphas)` or `(B, H, alphas)`. Thresholds of one output serve all outputs."""
        shared = not isinstance(thresholds, Tensor) and len(thresholds) == 1
        # Plain numbers tell the chain how far to walk, even while it is being traced.
        own: Any = thresholds[0] if shared else _by_row(thresholds, grid)
        if grid.ndim == 2:
            return IntervalSet(*self._ends(0, grid, own, backend))
        return IntervalSet(*self._by_output(self._ends, grid, own, backend))

    def anchor(self, edges: int) -> int:
        """The number of cells at which the DP runs."""
        if self.independent == 1:
            return self.levels.anchor(edges, self.alpha)
        return self.levels.anchor(edges, 1 - (1 - self.alpha) ** (1 / self.independent))

    def warn_if_unsuited(self, grid: Tensor, y: Tensor) -> None:
        """Warn if calibration labels, or a sample of their grids, do not suit the rule."""
        if not len(y):
            return
        for output, labels in enumerate(y.reshape(len(y), -1).T):
            name = "y" if y.ndim == 1 else f"y[:, {output}]"
            self.supports[output].warn_if_broken(labels, name)
        unmet = self.joint and self.units is None and needs_units(self.objective, is_point(grid))
        if unmet and min(output_units(grid, y[: len(grid)], self.supports)) < _SIMILAR_UNITS:
            warn(
                "the outputs differ much in scale, so joint sets are far too wide for the "
                "smaller ones; call fit first, which gives each output its own unit"
            )

    def _scores(self, output: int, grid: Tensor, y: Tensor, backend: BackendName) -> list[Tensor]:
        edges = self.levels.edges(grid)
        return [self.supports[output].score(self._chain(output, edges, backend), edges, y)]

    def _ends(
        self, output: int, grid: Tensor, thresholds: list[float] | Tensor, backend: BackendName
    ) -> list[Tensor]:
        edges = self.levels.edges(grid)
        sets = self.supports[output].sets(self._chain(output, edges, backend), edges, thresholds)
        return [sets.lower, sets.upper]

    def _chain(self, output: int, edges: Tensor, backend: BackendName) -> Any:
        chain = Chain(self.k, self.anchor(edges.shape[1]), self.objective, backend, self.tail)
        unit = 1 if self.units is None else self.units[output]
        return chain if unit == 1 else ChainInUnits(chain, unit)

    def _by_output(
        self, task: Callable[..., list[Tensor]], grid: Tensor, values: Any, backend: BackendName
    ) -> list[Tensor]:
        """Run `task` with each output as a row of its own, and give its results `(B, H, ...)`.

        `values` is a tensor `(B, H, ...)`, or a list that all rows share.
        """
        parts, order = [], []
        for outputs in self._alike:
            own = slice(None) if len(self._alike) == 1 else outputs
            flat = values[:, own].flatten(0, 1) if isinstance(values, Tensor) else values
            with numbering_rows(grid):
                results = task(outputs[0], grid[:, own].flatten(0, 1), flat, backend)
            parts.append([r.unflatten(0, (grid.shape[0], len(outputs))) for r in results])
            order += outputs
        if len(parts) == 1:
            return parts[0]
        places = [order.index(output) for output in range(len(order))]
        return [torch.cat(results, 1)[:, places] for results in zip(*parts, strict=True)]


def _by_row(thresholds: Thresholds, grid: Tensor) -> Tensor:
    """Thresholds `(B, alphas)` or `(B, H, alphas)`, on the grid's device."""
    if not isinstance(thresholds, Tensor):
        thresholds = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
    each = move(thresholds, grid.device)
    return each[:, 0] if grid.ndim == 2 else each.expand(*grid.shape[:2], -1)


def check_outputs(grid: Tensor, y: Tensor) -> None:
    if grid.shape[:-1] != y.shape:
        wanted = "(n,) or (n, 1)" if grid.ndim == 2 else f"(n, {grid.shape[1]})"
        raise ValueError(
            f"y must have shape {wanted}, a label for each of the grids {tuple(grid.shape)} that "
            f"the network gives, got {tuple(y.shape)}"
        )


@contextmanager
def numbering_rows(grid: Tensor) -> Iterator[None]:
    """The DP sees each output as a row, so find a faulty row again in the grid as it was."""
    try:
        yield
    except RowError:
        try:
            check_finite(grid, "quantiles")
        except RowError as error:
            raise error from None
        raise
