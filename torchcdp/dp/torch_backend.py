"""The kernels as tensor operations, for any device. `backends.Backend` describes each function.

Nothing here reads a value on the host, and rows are the last axis of all state.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.table import length_dtype, table_bytes

__all__ = ["slopes", "solve", "walk"]


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    items, k = start.shape[1], max(budgets)
    skips = items - min(counts) + 1
    state = (max(counts) + 4 * skips) * (k + 1) * start.element_size()
    row_bytes = table_bytes(items, counts, k) + state + 32 * len(counts) * skips
    parts = []
    for rows in row_chunks(start, row_bytes):
        table = _fill(start[rows].T.contiguous(), extend[rows].T.contiguous(), counts, k)
        parts.append(_trace(table, items, counts, budgets))
    return torch.cat(parts)


def _fill(start: Tensor, extend: Tensor, counts: Sequence[int], k: int) -> Tensor:
    """Sweep the items `(L, B)`; return the table `(covered - 1, skips left, interval, B)`."""
    items, rows = start.shape
    most, skips = max(counts), items - min(counts) + 1
    best = start.new_full((most + 1, k + 1, rows), math.inf)
    best[0] = 0
    running = start.new_full((skips, k, rows), math.inf)
    length = start.new_zeros((skips, k, rows), dtype=length_dtype(counts))
    table = length.new_zeros((most * skips, k, rows))
    for item in range(items):
        # An item touches one diagonal of the table: each one more covered is one fewer skipped.
        first, stop = max(0, item - skips + 1), min(most, item + 1)
        left = skips - 1 - item + first
        cost, run = running[left : left + stop - first], length[left : left + stop - first]
        opened = best[first:stop, :-1] + start[item]
        cost.add_(extend[item])
        run.mul_(cost <= opened).add_(1)
        cost.clamp_max_(opened)
        skipped = best[first + 1 : stop + 1, 1:]
        table[first * skips + left :: skips + 1][: stop - first] = run * (cost < skipped)
        skipped.clamp_max_(cost)
    return table.unflatten(0, (most, skips))


def _trace(table: Tensor, items: int, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    _, skips, k, rows = table.shape
    entries = table.flatten(0, 2)
    count, layer = torch.tensor([counts, budgets], device=table.device)[:, :, None, None]
    left = count - min(counts)
    choices = torch.arange(skips, device=table.device)[:, None]
    runs = []
    for _ in range(k):
        layer = (layer - 1).clamp(min=0)
        index = (((count - 1).clamp(min=0) * skips + choices) * k + layer).expand(-1, -1, rows)
        lengths = entries.gather(0, index.flatten(0, 1)).view(index.shape)
        # The run ends at the first entry that is no skip.
        left = choices.where((lengths > 0) & (choices >= left), skips - 1).amin(1, keepdim=True)
        length = lengths.gather(1, left)
        stop = count + (skips - 1) - left
        runs.append(torch.cat([stop - length, stop], 1).where(count > 0, items))
        count = (count - length).clamp(min=0)
    return torch.stack(runs).permute(3, 1, 0, 2).sort(2).values


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> tuple[Tensor, Tensor]:
    items, k = widths.shape[1], runs.shape[1]
    side = torch.arange(2 * k, device=widths.device) % 2
    outward = 2 * side - 1
    used = (runs[..., 0] < items).repeat_interleave(2, 1)

    def move(at: Tensor, cell: Tensor, cost: Tensor, way: Tensor) -> tuple[Tensor, Tensor]:
        end = cost.argmin(1, keepdim=True)
        at.scatter_add_(1, end, way[end])
        return end, cell.gather(1, end)

    grown, shrunk = [], []
    at = runs.flatten(1).clone()
    for _ in range(anchor, stop):
        fenced = torch.cat([torch.zeros_like(at[:, :1]), at, torch.full_like(at[:, :1], items)], 1)
        free = used & (at != torch.where(side == 0, fenced[:, :-2], fenced[:, 2:]))
        cell = (at - 1 + side).clamp(0, items - 1)
        grown.append(move(at, cell, widths.gather(1, cell).where(free, math.inf), outward))
    at = runs.flatten(1).clone()
    for _ in range(first, anchor):
        alive = (at[:, ::2] < at[:, 1::2]).repeat_interleave(2, 1)
        cell = (at - side).clamp(0, items - 1)
        shrunk.append(move(at, cell, (-widths.gather(1, cell)).where(alive, math.inf), -outward))
    ends, cells = zip(*reversed(shrunk), *grown, strict=True)
    return torch.cat(ends, 1).int(), torch.cat(cells, 1).int()


def slopes(curve: Tensor) -> Tensor:
    # Step j has the slope max over a <= j of min over b > j of the chord from a to b.
    points = curve.T.contiguous()
    steps = points.shape[0] - 1
    spans = torch.arange(steps, 0, -1, dtype=curve.dtype, device=curve.device)[:, None]
    flattest = torch.full_like(points, math.inf)
    result = []
    for b in range(steps, 0, -1):
        flattest = flattest[:b].minimum((points[b] - points[:b]) / spans[-b:])
        result.append(flattest.amax(0))
    return torch.stack(result[::-1], 1)
