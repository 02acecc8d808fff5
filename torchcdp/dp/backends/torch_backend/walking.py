"""The order in which the chain takes its cells, and the prices along it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.backends.torch_backend.scanning import scan
from torchcdp.dp.chunks import map_chunks
from torchcdp.inputs.devices import constant

_QUEUED_CELL_BYTES = 128  # Working memory for each place in `_greedy`'s queues.


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> Sequence[Tensor]:
    """Steps `first <= step < stop` of the chain through `runs` `(B, k, 2)` of `anchor` cells.

    Step j leads from j cells to j + 1, and `first <= anchor <= stop`. Returns two int64
    `(B, stop - first)`: the end that each step moves (2 * slot for a lower end, one more for an
    upper), and the cell that it adds.
    """
    cells, slots = widths.shape[1], runs.shape[1]

    def on_chunk(widths: Tensor, runs: Tensor) -> Sequence[Tensor]:
        parts = []
        if first < anchor:
            shrunk = _greedy(widths, runs, anchor - first, growing=False)
            parts.append([part.flip(1) for part in shrunk])
        if stop > anchor:
            gaps = pad(pad(runs.flatten(1), (1, 0)), (0, 1), value=cells).unflatten(1, (-1, 2))
            queue, cell = _greedy(widths, gaps, stop - anchor, growing=True)
            parts.append([queue - 1, cell])
        return parts[0] if len(parts) == 1 else [torch.cat(p, 1) for p in zip(*parts, strict=True)]

    longest = max(anchor - first, stop - anchor)
    return map_chunks(on_chunk, _QUEUED_CELL_BYTES * 2 * (slots + 1) * longest, widths, runs)


def _greedy(widths: Tensor, spans: Tensor, steps: int, growing: bool) -> tuple[Tensor, Tensor]:
    """Eat `steps` of the cells in `spans` `(B, P, 2)`, from the spans' two sides.

    Growing eats the gaps, narrowest cell first; shrinking eats the runs, widest first. Each side
    of a span has a queue of cells. A cell's turn comes with the worst cell up to it in its queue,
    so the greedy order is a stable sort by that running maximum, and needs no loop.

    Returns `(B, steps)` each: the queue, which is 2 * span + side, and the cell.
    """
    cells = widths.shape[1]
    depth = np.arange(steps)
    offsets = constant([depth, -1 - depth, -depth], widths.device)
    queued = (spans[..., None] + offsets[:2]).clamp(0, cells - 1)
    cost = widths.gather(1, queued.flatten(1)).view(queued.shape)
    turn = (cost if growing else -cost).cummax(-1).values
    if growing:
        # The two borders of the grid are no ends of runs.
        turn = turn.masked_fill((spans == constant([0, cells], widths.device))[..., None], math.inf)

    # The first of the two queues to reach a cell takes it; the left one wins a tie. Before the
    # opposite queue's front lies no cell of this span, and past its back lies no rival.
    opposite = (spans.diff()[..., None] + offsets[2]).clamp(0, steps + 1)
    rivals = pad(pad(turn, (1, 0), value=-math.inf), (0, 1), value=math.inf)
    rival = rivals.gather(3, opposite.expand(turn.shape))
    takes = torch.stack([turn[:, :, 0] <= rival[:, :, 1], turn[:, :, 1] < rival[:, :, 0]], 2)

    place = _earliest(turn.flatten(1), takes.flatten(1), steps, cells)
    return place // steps, queued.flatten(1).gather(1, place)


def _earliest(turn: Tensor, takes: Tensor, steps: int, cells: int) -> Tensor:
    """The places `(B, steps)` of the first turns among those at which a cell is taken."""
    if turn.shape[1] <= cells:
        return turn.where(takes, math.inf).sort(stable=True).indices[:, :steps]
    # Sorting takes most of the time, so the places that count move together first.
    takes = takes.long()
    number = takes.cumsum(1)
    packed = turn.new_full((turn.shape[0], cells + 1), math.inf).scatter(1, takes * number, turn)
    order = packed[:, 1:].sort(stable=True).indices[:, :steps]
    return torch.searchsorted(number, order.contiguous(), right=True)


def slopes(curve: Tensor) -> Tensor:
    """The slopes `(B, L)` of the lower convex hull of float64 curves `(L + 1, B)`."""
    # Step j has the slope max over a <= j of min over b > j of the chord from a to b.
    points = curve.contiguous()
    steps = points.shape[0] - 1
    if torch.compiler.is_compiling():
        return _scanned_slopes(points)
    spans = torch.arange(steps, 0, -1, dtype=curve.dtype, device=curve.device)[:, None]
    flattest = torch.full_like(points, math.inf)
    result = []
    for b, height in reversed(list(enumerate(points[1:].unbind(), 1))):
        flattest = (height - points[:b]).div_(spans[-b:]).clamp_max_(flattest[:b])
        result.append(flattest.amax(0))
    return torch.stack(result[::-1], 1)


def _scanned_slopes(points: Tensor) -> Tensor:
    """The same by a step of fixed shape, which export can keep as a loop."""

    def step(flattest: Tensor, height: Tensor, spans: Tensor, points: Tensor) -> list[Tensor]:
        flattest = flattest.minimum((height - points) / spans).where(spans > 0, -math.inf)
        return [flattest, flattest.amax(0)]

    places = torch.arange(points.shape[0], dtype=points.dtype, device=points.device)
    inputs = points[1:].flip(0), (places[1:].flip(0)[:, None] - places)[..., None]
    return scan(step, [torch.full_like(points, math.inf)], inputs, [points]).flip(0).T.contiguous()
