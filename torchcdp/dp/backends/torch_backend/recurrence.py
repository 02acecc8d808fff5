"""The DP. Every operation is a launch on a GPU, so the sweep over the items keeps only costs, and
leaves the decisions to the traceback.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torchcdp.dp.backends.torch_backend.scanning import scan
from torchcdp.dp.backends.traceback_size import check_traceback
from torchcdp.dp.chunks import row_chunks
from torchcdp.inputs.devices import constant


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    items, k = start.shape[1], max(budgets)
    most, skips = max(counts), items - min(counts) + 1
    entries = (most + 1) * skips * k
    row_bytes = (entries + most * (k + 1) + 4 * items * len(counts)) * start.element_size()
    check_traceback(row_bytes, items, k)
    queries = constant([list(counts), list(budgets)], start.device)
    parts, memory, tracing = [], None, torch.compiler.is_compiling()
    # Inference mode takes a third off the cost of each small call.
    with nullcontext() if tracing else torch.inference_mode():
        for rows in row_chunks(start, row_bytes):
            later = extend[rows].T.contiguous()
            opening = None if start is extend else start[rows].T.contiguous()
            if tracing:
                costs = _scanned_costs(opening, later, most + 1, skips, k)
            else:
                size = entries * later.shape[1]
                # One buffer for all chunks: fresh pages take longer to map than to fill.
                memory = start.new_empty(size) if memory is None else memory[:size]
                costs = memory.view(most + 1, skips, k, later.shape[1])
                _fill(costs, opening, later)
            parts.append(_trace(costs, later, queries))
    return torch.cat(parts)


def _fill(costs: Tensor, start: Tensor | None, extend: Tensor) -> None:
    """Sweep the items `(L, B)`; no `start` means that it equals `extend`.

    `costs[a, s, i]` becomes the least cost of covering a items and skipping s with at most i + 1
    runs, the last item covered. Entries past the last item stay unset.
    """
    height, skips, k, rows = costs.shape
    costs[0].fill_(math.inf)
    entries = costs.flatten(0, 1)
    best = costs.new_full((height, k + 1, rows), math.inf)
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


def _scanned_costs(start: Tensor | None, extend: Tensor, height: int, skips: int, k: int) -> Tensor:
    """What `_fill` writes, by a step of fixed shape, which export can keep as a loop."""
    items, rows = extend.shape

    # Both states are (skips, k, B). `best` lets the last item be skipped, and `running` does not.
    def step(running: Tensor, best: Tensor, *item: Tensor) -> list[Tensor]:
        as_first, as_later, fresh = item
        fewer = _after_inf(best[:, :-1], 1).masked_fill(fresh, 0)
        running = torch.minimum(running + as_later, fewer + as_first)
        best = running.minimum(_after_inf(best[:-1], 0))
        return [running, best, running.clone()]

    # Where as many items were skipped as came before, none is covered, which costs nothing.
    fresh = torch.eye(items, skips, dtype=torch.bool, device=extend.device)[..., None, None]
    nothing = [extend.new_full((skips, k, rows), math.inf) for _ in range(2)]
    # Mostly no row needs the DP. A scan cannot be empty, so it then takes one step.
    length = 1 + (items - 1) * torch.sym_min(rows, 1)
    taken = torch.arange(length, device=extend.device)
    inputs = [part[taken] for part in (extend if start is None else start, extend, fresh)]
    by_item = scan(step, nothing, inputs)
    covered, skipped = (torch.arange(n, device=extend.device) for n in (height - 1, skips))
    last_item = (covered[:, None] + skipped).clamp(max=length - 1)
    return _after_inf(by_item[last_item, skipped], 0)


def _after_inf(costs: Tensor, axis: int) -> Tensor:
    """Put infinite costs first along an axis. In torch 2.9, `pad` refuses a batch of no rows."""
    shape = [1 if i == axis else size for i, size in enumerate(costs.shape)]
    return torch.cat([costs.new_full(shape, math.inf), costs], axis)


def _trace(costs: Tensor, extend: Tensor, queries: Tensor) -> Tensor:
    """The runs `(B, queries, k, 2)`. Repeating the sweep's additions shows what it chose."""
    (height, skips, k, rows), items = costs.shape, extend.shape[0]
    # Each pair of query and row is a lane: gathers along a flat last axis are the fastest.
    count, layer = queries[:, :, None].expand(-1, -1, rows).flatten(1)
    row = torch.arange(rows, device=costs.device).repeat(queries.shape[1])
    choices = torch.arange(skips, device=costs.device)[:, None]
    before = torch.arange(height - 1, dtype=torch.int32, device=costs.device)[:, None]
    # By items covered and skipped. Not `as_strided`: Inductor may lay out the rows another way.
    padded = torch.cat([extend, extend.new_zeros(height + skips - 2 - items, rows)])
    widths = padded.unfold(0, skips, 1).transpose(1, 2)
    skipped, runs = items - count, []
    for remaining in reversed(range(k)):
        layer = (layer - 1).clamp(min=0)
        # The run ends with the fewest skips that reach the least cost.
        index = (count * skips + choices.minimum(skipped)) * (k * rows) + (layer * rows + row)
        skipped = costs.flatten()[index].min(0).indices
        rest = torch.zeros_like(count)
        if remaining:
            # It begins at the last item that was cheaper to open with than to extend to.
            column = (skipped * k + layer) * rows + row
            reached = costs.flatten(1).gather(1, column.expand(height, -1))
            chosen = skipped.view(queries.shape[1], rows).expand(height - 1, -1, -1)
            extended = widths.gather(1, chosen).flatten(1)
            opens = (reached[1:] < extended.add_(reached[:-1])) & (before < count.int())
            rest = (before * opens).amax(0).long()
        runs.append((torch.stack([rest, count]) + skipped).where(count > 0, items))
        count = rest
    found = torch.stack(runs).view(k, 2, queries.shape[1], rows)
    return found.permute(3, 2, 0, 1).sort(2).values
