"""Reading sets and labels' steps off a walked chain: a fixed number of tensor operations.

The torch and Triton back ends share them. `backends.Backend` describes each function.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends import Walk
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.scale import cell_value
from torchcdp.sets import IntervalSet


def assemble(walk: Walk, position: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
    row_bytes = position.shape[1] * (40 * walk.ends.shape[1] + 160 * walk.runs.shape[1])
    parts = row_chunks(position, row_bytes)
    sets = IntervalSet.cat([_assemble(_rows(walk, r), position[r], beyond[r]) for r in parts])
    return sets.lower, sets.upper


def locate(walk: Walk, y: Tensor) -> Tensor:
    parts = row_chunks(y, 64 * walk.edges.shape[1])
    return torch.cat([_locate(_rows(walk, rows), y[rows]) for rows in parts])


def _rows(walk: Walk, rows: slice) -> Walk:
    edges, runs, anchor, first, ends, cells = walk
    return Walk(edges[rows], runs[rows], anchor, first, ends[rows], cells[rows])


def _assemble(walk: Walk, position: Tensor, beyond: Tensor) -> IntervalSet:
    levels, stretch = position.shape[1], walk.ends.shape[1]
    step = (position - 1).clamp(min=0) // walk.ticks

    # Take or undo the steps between the anchor and the end of the current one.
    steps = torch.arange(walk.first, walk.first + stretch, device=position.device)
    taken = (steps <= step[..., None]).long() - (steps < walk.anchor).long()
    ends = walk.ends.long()[:, None]
    at = walk.runs.flatten(1)[:, None].repeat(1, levels, 1)
    at.scatter_add_(2, ends.expand(-1, levels, -1), taken * (2 * (ends & 1) - 1))
    values = walk.edges.gather(1, at.flatten(1)).view(at.shape).double()

    # Then pull its end back into the cell.
    end, inner, outer = walk.step(step)
    partial = cell_value(inner, outer, position - step * walk.ticks, walk.ticks)
    values.scatter_(2, end[..., None], partial[..., None])

    used = (at[..., ::2] < at[..., 1::2]) & (position > 0)[..., None]
    lower = (values[..., ::2] - beyond[..., None]).where(used, math.nan)
    return IntervalSet.union(lower, values[..., 1::2] + beyond[..., None])


def _locate(walk: Walk, y: Tensor) -> Tensor:
    edges, order = walk.edges.double().contiguous(), walk.cells.long()
    cells = order.shape[1]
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
    return earliest.gather(1, value.gather(1, edge)).where(on_edge, step_of.gather(1, edge))
