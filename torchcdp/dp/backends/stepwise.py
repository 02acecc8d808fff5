"""Sets and scores in four stages, for back ends that work on whole tensors: torch and Triton.

The chain is walked into tensors of steps, and sets or scores are then read off these.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcdp.dp.options import Objective
from torchcdp.dp.scale import MassScale, PriceScale, cell_tick, ticks_a_cell
from torchcdp.inputs.checks import holds_data


class Walk(NamedTuple):
    """A stretch of the chains over sorted `edges` `(B, L + 1)`; `Stages.walk` has the rest."""

    edges: Tensor
    runs: Tensor
    anchor: int
    first: int
    ends: Tensor
    cells: Tensor

    @property
    def ticks(self) -> int:
        return ticks_a_cell(self.edges.shape[1] - 1)

    def step(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For steps `(B, m)`: the end that moves, and the values that it moves from and to."""
        end, cell = (part.gather(1, step - self.first).long() for part in (self.ends, self.cells))
        side = end & 1
        inner, outer = self.edges.gather(1, cell + 1 - side), self.edges.gather(1, cell + side)
        return end, inner.double(), outer.double()


class Stages(Protocol):
    """The four kernels, on checked input."""

    def walk(
        self, widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int
    ) -> tuple[Tensor, Tensor]:
        """Steps `first <= step < stop` of the chain through `runs` `(B, k, 2)` of `anchor` cells.

        Step j leads from j cells to j + 1, and `first <= anchor <= stop`. Returns two int32
        `(B, stop - first)`: the end that each step moves (2 * slot for a lower end, one more for
        an upper), and the cell that it adds.
        """

    def locate(self, walk: Walk, y: Tensor) -> Tensor:
        """The earliest step `(B, m)` of a whole walk whose cell, ends included, holds each y.

        `y` `(B, m)` is float64, and lies within the edges.
        """

    def assemble(self, walk: Walk, position: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        """The float64 ends `(B, m, k)` of the merged sets at each `position` `(B, m)`, in ticks."""

    def slopes(self, curve: Tensor) -> Tensor:
        """The slopes `(B, L)` of the lower convex hull of float64 curves `(B, L + 1)`."""


def read_sets(
    stages: Stages,
    edges: Tensor,
    runs: Tensor,
    anchor: int,
    objective: Objective,
    thresholds: Sequence[float] | Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """`Backend.read_sets`, from the stages."""
    cells = edges.shape[1] - 1
    steps = _steps_needed(cells, anchor, thresholds) if objective == "conditional" else (0, cells)
    walk, scale = _walk(stages, edges, runs, anchor, objective, *steps)
    limits = torch.as_tensor(thresholds, dtype=torch.float64, device=edges.device)
    limits = limits.expand(edges.shape[0], -1)
    lower, upper = stages.assemble(walk, scale.position(limits), torch.zeros_like(limits))
    return lower, upper, limits.new_zeros(edges.shape[0], 1) + scale.top


def read_scores(
    stages: Stages, edges: Tensor, runs: Tensor, anchor: int, objective: Objective, y: Tensor
) -> tuple[Tensor, Tensor]:
    """`Backend.read_scores`, from the stages."""
    walk, scale = _walk(stages, edges, runs, anchor, objective, 0, edges.shape[1] - 1)
    inside = y.clamp(edges[:, :1].double(), edges[:, -1:].double()).contiguous()
    step = stages.locate(walk, inside)
    _, inner, outer = walk.step(step)
    position = step * walk.ticks + cell_tick(inner, outer, inside, walk.ticks)
    return scale.score(position), y.new_zeros(edges.shape[0], 1) + scale.top


def _steps_needed(cells: int, anchor: int, thresholds: Sequence[float] | Tensor) -> tuple[int, int]:
    """The steps between the anchor and conditional thresholds, or all if those are unknown."""
    if isinstance(thresholds, Tensor):
        if not holds_data(thresholds) or not thresholds.numel():
            return 0, cells
        thresholds = torch.stack(thresholds.aminmax()).tolist()
    low, high = (int(min(max(t, 0), 1) * cells) for t in (min(thresholds), max(thresholds)))
    return max(min(low - 1, anchor), 0), min(max(high + 1, anchor), cells)


def _walk(
    stages: Stages,
    edges: Tensor,
    runs: Tensor,
    anchor: int,
    objective: Objective,
    first: int,
    stop: int,
) -> tuple[Walk, MassScale | PriceScale]:
    widths = edges.diff()
    ends, order = stages.walk(widths, runs, anchor, first, stop)
    walk, cells = Walk(edges, runs, anchor, first, ends, order), widths.shape[1]
    if objective == "conditional":
        return walk, MassScale(cells)
    curve = torch.nn.functional.pad(widths.gather(1, order.long()).double().cumsum(1), (1, 0))
    return walk, PriceScale(stages.slopes(curve) * cells)
