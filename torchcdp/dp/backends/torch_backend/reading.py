"""Sets and scores, read off a walked chain by a fixed number of tensor operations."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends.torch_backend import walking
from torchcdp.dp.backends.torch_backend.certificate import optimal_runs
from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.options import Objective, Thresholds
from torchcdp.dp.scale import (
    MassScale,
    PriceScale,
    cell_tick,
    cell_value,
    mass_position,
    ticks_a_cell,
)
from torchcdp.dp.tail import LABEL_BYTES, add_tails, score_tails
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.devices import constant


class _Walk(NamedTuple):
    """Sorted grids `(B, L + 1)`, and what `walking.walk` returned for them."""

    edges: Tensor
    ends: Tensor
    cells: Tensor

    def step(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For steps `(B, m)` of the walk: the end that moves, and from and to which values."""
        end, cell = self.ends.gather(1, index), self.cells.gather(1, index)
        # A lower end crosses its cell from the upper edge to the lower, an upper end the other way.
        crossed = cell[..., None] + ((end[..., None] ^ constant([1, 0], end.device)) & 1)
        values = self.edges.gather(1, crossed.flatten(1)).double()
        return end, values[:, ::2], values[:, 1::2]


def sets(chain: Chain, grid: Tensor, thresholds: Thresholds) -> Sequence[Tensor]:
    anchor, objective = chain.anchor, chain.objective
    edges, runs = optimal_runs(grid, anchor, chain.most_runs, "quantiles")
    rows, cells, ticks = edges.shape[0], edges.shape[1] - 1, ticks_a_cell(edges.shape[1] - 1)
    if objective == "marginal":
        first, (walk, scale) = 0, _whole_walk(edges, runs, anchor, objective)
        if not isinstance(thresholds, Tensor):
            thresholds = constant(thresholds, edges.device, "float64")
        position, top = scale.position(thresholds.expand(rows, -1)), scale.top
    else:
        position, low, high = _mass_positions(thresholds, cells, edges.device)
        # Only the steps between the anchor and the positions are walked.
        first, last = (max(extreme - 1, 0) // ticks for extreme in (low, high))
        first, stop = min(first, anchor), max(last + 1, anchor)
        walk = _Walk(edges, *walking.walk(edges.diff(), runs, anchor, first, stop))
        top = MassScale.top

    def assemble(position: Tensor, runs: Tensor, *walk: Tensor) -> tuple[Tensor, Tensor]:
        return _assemble(_Walk(*walk), runs, anchor, first, position)

    # Bytes for each step of the walk and each slot of a set, at each threshold.
    row_bytes = position.shape[-1] * (40 * walk.ends.shape[1] + 160 * runs.shape[1])
    ends = map_chunks(assemble, row_bytes, position.expand(rows, -1), runs, *walk)
    add_tails(chain, ends, edges, _column(top, ends[0]), thresholds)
    return ends


def scores(chain: Chain, grid: Tensor, y: Tensor) -> Sequence[Tensor]:
    row_bytes = 12 * grid.shape[1] + LABEL_BYTES * y.shape[1]
    (found,) = map_chunks(partial(_scores, chain), row_bytes, grid, y.nan_to_num())
    return (found.masked_fill(y.isnan(), math.nan),)


def _scores(chain: Chain, grid: Tensor, y: Tensor) -> tuple[Tensor]:
    edges, runs = optimal_runs(grid, chain.anchor, chain.most_runs, "quantiles")
    walk, scale = _whole_walk(edges, runs, chain.anchor, chain.objective)
    inside = y.clamp(edges[:, :1].double(), edges[:, -1:].double()).contiguous()
    (step,) = map_chunks(_locate, 64 * edges.shape[1], edges, walk.cells, inside)
    _, inner, outer = walk.step(step)
    ticks = ticks_a_cell(edges.shape[1] - 1)
    position = step * ticks + cell_tick(inner, outer, inside, ticks)
    within = scale.score(position).where(y == inside, math.nan)
    return (score_tails(chain, within, edges, _column(scale.top, y), y),)


def _whole_walk(
    edges: Tensor, runs: Tensor, anchor: int, objective: Objective
) -> tuple[_Walk, MassScale | PriceScale]:
    widths, cells = edges.diff(), edges.shape[1] - 1
    walk = _Walk(edges, *walking.walk(widths, runs, anchor, 0, cells))
    if objective == "conditional":
        return walk, MassScale(cells)
    # CUDA adds in order only down the columns of a matrix that has several. Along a row, its order
    # depends on the number of rows. So the rows become columns, and there is one to spare.
    volumes = pad(widths.gather(1, walk.cells).T, (0, 1, 1, 0)).double().cumsum(0)[:, :-1]
    return walk, PriceScale(walking.slopes(volumes) * cells)


def _mass_positions(
    thresholds: Sequence[float] | Tensor, cells: int, device: torch.device
) -> tuple[Tensor, int, int]:
    """The positions of conditional thresholds, and on the host a least and a greatest one."""
    if not isinstance(thresholds, Tensor):
        positions = [mass_position(threshold, cells) for threshold in thresholds]
        return constant(positions, device), min(positions), max(positions)
    position = MassScale(cells).position(thresholds)
    if position.is_cpu and holds_data(position) and position.numel():
        low, high = torch.stack(position.aminmax()).tolist()
        return position, low, high
    return position, 0, cells * ticks_a_cell(cells)


def _column(top: float | Tensor, like: Tensor) -> Tensor:
    return top if isinstance(top, Tensor) else like.new_full((like.shape[0], 1), top)


def _assemble(
    walk: _Walk, runs: Tensor, anchor: int, first: int, position: Tensor
) -> tuple[Tensor, Tensor]:
    """The ends `(B, m, k)` at each `position` `(B, m)`, for a walk that begins at step `first`."""
    ticks, stop = ticks_a_cell(walk.edges.shape[1] - 1), first + walk.ends.shape[1]
    begins = torch.arange(first * ticks, stop * ticks, ticks, device=position.device)
    current = torch.bucketize(position.contiguous(), begins[1:])

    # From the anchor, take each later step that has begun, and undo each earlier one that has not.
    taken = (position[..., None] > begins).long()
    taken[..., : anchor - first].sub_(1)
    ends = walk.ends[:, None].expand(taken.shape)
    at = runs.flatten(1)[:, None].expand(-1, position.shape[1], -1)
    at = at.scatter_add(2, ends, taken.where((ends & 1).bool(), -taken))
    values = walk.edges.gather(1, at.flatten(1)).view(at.shape).double()

    # Then pull the current step's end back into its cell.
    end, inner, outer = walk.step(current)
    partial = cell_value(inner, outer, position - begins[current], ticks)
    values = values.scatter(2, end[..., None], partial[..., None]).unflatten(2, (-1, 2))

    # Empty runs and the ends at which two pieces touch become NaN, which sorting puts last.
    values = values.masked_fill((at[..., ::2] == at[..., 1::2])[..., None], math.nan)
    lower, upper = values.unbind(-1)
    touch = upper[..., :-1] >= lower[..., 1:]
    values.flatten(2)[..., 1:-1].unflatten(2, (-1, 2)).masked_fill_(touch[..., None], math.nan)
    ends = values.movedim(-1, 0).contiguous().sort().values
    # Not unpacked: the tails write to these, and a write to an `unbind` fixes an export's batch.
    return ends[0], ends[1]


def _locate(edges: Tensor, order: Tensor, y: Tensor) -> tuple[Tensor]:
    """The earliest step `(B, m)` of a whole walk whose cell, ends included, holds each y."""
    edges, cells = edges.double().contiguous(), order.shape[1]
    steps = torch.arange(cells, device=order.device).expand_as(order)
    # The step of each cell, between two borders, so that edge e lies between entries e and e + 1.
    step_of = order.new_full((order.shape[0], cells + 2), cells)
    step_of[:, 1:-1].scatter_(1, order, steps)
    # A y on an edge is in both its cells, and in those of all equal edges.
    beside = step_of[:, :-1].minimum(step_of[:, 1:])
    value = pad((edges[:, 1:] > edges[:, :-1]).cumsum(1), (1, 0))
    earliest = torch.full_like(beside, cells).scatter_reduce_(1, value, beside, "amin")
    edge = torch.searchsorted(edges, y)
    on_edge = edges.gather(1, edge) == y
    return (earliest.gather(1, value.gather(1, edge)).where(on_edge, step_of.gather(1, edge)),)
