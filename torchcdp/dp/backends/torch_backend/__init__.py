"""The kernels as tensor operations, for any device. `backends.Backend` describes each function.

Nothing here reads a value on the host. Every operation is a launch on a GPU, so the DP's sweep
keeps costs only and leaves the decisions to the traceback, and the chain is a sort, not a loop.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends.torch_backend.sets import assemble, locate
from torchcdp.dp.backends.traceback_size import check_table
from torchcdp.dp.chunks import row_chunks

__all__ = ["assemble", "locate", "slopes", "solve", "walk"]


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    items, k = start.shape[1], max(budgets)
    most, skips = max(counts), items - min(counts) + 1
    entries = (most + 1) * skips * k
    row_bytes = (entries + most * (k + 1) + 4 * items * len(counts)) * start.element_size()
    check_table(row_bytes, items, k)
    parts, memory = [], None
    # Inference mode takes a third off the cost of each small call.
    with nullcontext() if torch.compiler.is_compiling() else torch.inference_mode():
        queries = torch.tensor([counts, budgets], device=start.device)
        for rows in row_chunks(start, row_bytes):
            later = extend[rows].T.contiguous()
            size = entries * later.shape[1]
            # One table for all chunks: fresh pages take longer to map than to fill.
            memory = start.new_empty(size) if memory is None else memory[:size]
            table = memory.view(most + 1, skips, k, later.shape[1])
            _fill(table, None if start is extend else start[rows].T.contiguous(), later)
            parts.append(_trace(table, later, queries))
    return torch.cat(parts)


def _fill(table: Tensor, start: Tensor | None, extend: Tensor) -> None:
    """Sweep the items `(L, B)`; no `start` means that it equals `extend`.

    `table[a, s, i]` becomes the least cost of covering a items and skipping s with at most i + 1
    runs, the last item covered. Entries past the last item stay unset.
    """
    height, skips, k, rows = table.shape
    table[0].fill_(math.inf)
    entries = table.flatten(0, 1)
    best = table.new_full((height, k + 1, rows), math.inf)
    best[0].zero_()
    fewer, same = best[:, :-1], best[1:, 1:]
    starts = None if start is None else start.unbind()
    # An item touches one diagonal: each one more covered is one fewer skipped.
    stride = max(skips - 1, 1)
    for item, width in enumerate(extend.unbind()):
        low, high = max(0, item - skips + 1), min(height - 1, item + 1)
        top = low * skips + item - low
        end = top + (high - low - 1) * stride + 1
        before, cost = entries[top:end:stride], entries[top + skips : end + skips : stride]
        if starts is None:
            # Rounding is monotone, so this is the same number in one operation less.
            torch.minimum(before, fewer[low:high], out=cost).add_(width)
        else:
            torch.add(before, width, out=cost).clamp_max_(fewer[low:high] + starts[item])
        same[low:high].clamp_max_(cost)


def _trace(table: Tensor, extend: Tensor, queries: Tensor) -> Tensor:
    """The runs `(B, queries, k, 2)`. Repeating the sweep's additions shows what it chose."""
    (height, skips, k, rows), items = table.shape, extend.shape[0]
    # Each pair of query and row is a lane: gathers along a flat last axis are the fastest.
    count, layer = queries[:, :, None].expand(-1, -1, rows).flatten(1)
    row = torch.arange(rows, device=table.device).repeat(queries.shape[1])
    choices = torch.arange(skips, device=table.device)[:, None]
    before = torch.arange(height - 1, dtype=torch.int32, device=table.device)[:, None]
    widths = torch.cat([extend, extend.new_zeros(height + skips - 2 - items, rows)])
    widths = widths.as_strided((height - 1, skips * rows), (rows, 1))
    skipped, runs = items - count, []
    for remaining in reversed(range(k)):
        layer = (layer - 1).clamp(min=0)
        # The run ends with the fewest skips that reach the least cost.
        index = (count * skips + choices.minimum(skipped)) * (k * rows) + (layer * rows + row)
        skipped = table.take(index).min(0).indices
        rest = torch.zeros_like(count)
        if remaining:
            # It begins at the last item that was cheaper to open with than to extend to.
            column = (skipped * k + layer) * rows + row
            costs = table.flatten(1).gather(1, column.expand(height, -1))
            extended = widths.gather(1, (skipped * rows + row).expand(height - 1, -1))
            opens = (costs[1:] < extended.add_(costs[:-1])) & (before < count.int())
            rest = (before * opens).amax(0).long()
        runs.append((torch.stack([rest, count]) + skipped).where(count > 0, items))
        count = rest
    found = torch.stack(runs).view(k, 2, queries.shape[1], rows)
    return found.permute(3, 2, 0, 1).sort(2).values


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> tuple[Tensor, Tensor]:
    items, at = widths.shape[1], runs.flatten(1)
    side = torch.arange(at.shape[1], device=at.device) % 2
    fenced = pad(pad(at, (1, 0)), (0, 1), value=items).diff()
    lengths = fenced[:, 1::2].repeat_interleave(2, 1)
    gaps = fenced[:, ::2].repeat_interleave(2, 1)[:, 1:-1] * (lengths > 0)
    parts = []
    for rows in row_chunks(widths, 256 * min(2 * items, at.shape[1] * (stop - first))):
        own, ends = widths[rows], at[rows]
        shrunk = _merge(own, -1, ends - side, lengths[rows], anchor - first, anchor)
        grown = _merge(own, 1, ends - 1 + side, gaps[rows], stop - anchor, items - anchor)
        parts.append(torch.cat([shrunk.flip(2), grown], 2))
    ends, cells = torch.cat(parts, 1)
    return ends, cells


def _merge(widths: Tensor, sign: int, head: Tensor, room: Tensor, steps: int, total: int) -> Tensor:
    """The ends and cells `(2, B, steps)` of growing (`sign` 1) or shrinking (-1) greedily.

    Each end has a queue of `room` cells from `head` on, which it shares with the end that faces
    it; `total` counts the cells. A cell's turn comes with the worst cell up to it in its queue,
    so the greedy order is a stable sort by that running maximum.
    """
    rows, queues = head.shape
    if not steps:
        return head.new_empty((2, rows, 0), dtype=torch.int32)
    # The queues lie end to end, each cut to the number of steps.
    size = min(2 * total, queues * steps)
    places = torch.arange(size, device=head.device)
    queued = room.clamp(max=steps)
    stops = queued.cumsum(1)
    fronts = stops - queued
    end = head.new_zeros(rows, size + 1).scatter_add_(1, stops, torch.ones_like(stops))
    end = end[:, :-1].cumsum(1).clamp_(max=queues - 1)
    way = sign * (2 * (torch.arange(queues, device=head.device) % 2) - 1)
    cell = (head - way * fronts).gather(1, end) + way.expand_as(head).gather(1, end) * places
    turn = widths.gather(1, cell.clamp_(0, widths.shape[1] - 1)) * sign
    front = fronts.gather(1, end)
    for doubling in range((steps - 1).bit_length()):
        turn = turn.maximum(turn.gather(1, front.maximum(places - 2**doubling)))
    turn = turn.where(places < stops[:, -1:], math.inf)

    # Of the two ends that face a cell, the first to reach it takes it.
    facing = torch.arange(1, queues + 1, device=head.device) + way
    twin = (fronts + pad(fronts, (1, 1))[:, facing] + room - 1).gather(1, end) - places
    shared = twin < pad(stops, (1, 1))[:, facing].gather(1, end)
    other = turn.gather(1, twin.clamp(0, size - 1))
    loses = shared & (other < turn).where(places < twin, other <= turn)
    order = turn.masked_fill(loses, math.inf).sort(stable=True).indices[:, :steps]
    return torch.stack([end.gather(1, order), cell.gather(1, order)]).int()


def slopes(curve: Tensor) -> Tensor:
    # Step j has the slope max over a <= j of min over b > j of the chord from a to b.
    points = curve.T.contiguous()
    steps = points.shape[0] - 1
    spans = torch.arange(steps, 0, -1, dtype=curve.dtype, device=curve.device)[:, None]
    flattest = torch.full_like(points, math.inf)
    result = []
    for b, height in reversed(list(enumerate(points[1:].unbind(), 1))):
        flattest = (height - points[:b]).div_(spans[-b:]).clamp_max_(flattest[:b])
        result.append(flattest.amax(0))
    return torch.stack(result[::-1], 1)
