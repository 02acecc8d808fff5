"""Opening a circle into a line, so that the chain and its back ends serve both.

On a circle, a grid's n edges bound n cells: the last one leads from the last edge round to the
first. To *cut* is to leave one cell out, which gives an ordinary grid of n edges again. Grids here
are float64 `(B, n)`, ascending, and span at most one `turn`.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp._pieces import Dial
from torchcdp.dp import BackendName, min_volume_sets
from torchcdp.dp.chunks import map_chunks
from torchcdp.dp.grids import sorted_rows
from torchcdp.rules.targets.base import free_to_read

_EDGE_BYTES = 192  # Working memory for each edge: folding makes some twenty float64 copies.


def onto_circle(grid: Tensor, dial: Dial) -> Tensor:
    """Check the quantiles of an unwrapped variable, and give those of the wrapped one, in ticks."""
    turns, rest = dial.divmod(sorted_rows(grid.detach(), "quantiles").double())
    start = rest[:, :1]
    offsets = (turns - turns[:, :1]) * dial.turn + (rest - start)
    wide = offsets[:, -1] > dial.turn
    return start + _replace_rows(offsets, wide, lambda rows: dial.round(_fold(rows, dial.turn)))


def cut_at_widest(edges: Tensor, turn: float) -> Tensor:
    """Leave out the widest cell, where the density is lowest."""
    widths = torch.cat([edges[:, :1] + turn - edges[:, -1:], edges.diff()], 1)
    return _start_at(edges, widths.argmax(1, keepdim=True), turn)


def cut_at_optimum(edges: Tensor, turn: float, count: int, k: int, backend: BackendName) -> Tensor:
    """Leave out a cell that the smallest `count` cells in at most k arcs do not use. Exact.

    The grids come cut at their widest cell. If the optimum does not use that cell, it is the best
    k intervals of this line. Otherwise its *gaps* are at most k intervals of this line, and as long
    as they can be. The DP finds those too, as the shortest under widths of `turn - width`.

    The cell left out in the end is the widest in the optimum's gaps. A chain that grew round the
    circle would take it last, so the line's chain is the circle's.
    """
    # A cell of half a turn or more is longer than all the others together, so no optimum needs it.
    unsure = edges[:, -1] - edges[:, 0] > turn / 2
    return _replace_rows(edges, unsure, lambda rows: _recut(rows, turn, count, k, backend))


def _recut(edges: Tensor, turn: float, count: int, k: int, backend: BackendName) -> Tensor:
    """`cut_at_optimum`, by running the DP for both cases."""
    cells = edges.shape[1] - 1
    skipped = cells + 1 - count
    flipped = torch.arange(cells + 1, dtype=edges.dtype, device=edges.device) * turn - edges
    # Shares are rounded up to whole cells.
    arcs = min_volume_sets(edges, (count - 0.5) / cells, k, "quantiles", backend)
    gaps = min_volume_sets(flipped, (skipped - 0.5) / cells, k, "quantiles", backend)
    uses_widest = gaps.volume - (skipped - 1) * turn < arcs.volume
    begins = flipped[:, None, :-1]
    in_gap = ((gaps.lower[..., None] <= begins) & (begins < gaps.upper[..., None])).any(1)
    after_gap = (edges.diff() * in_gap).argmax(1) + 1
    return _start_at(edges, (after_gap * uses_widest)[:, None], turn)


def _replace_rows(edges: Tensor, chosen: Tensor, task: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `task` to the chosen rows. Where picking them would cost a wait, it runs on all."""

    def run(rows: Tensor) -> Tensor:
        return map_chunks(lambda chunk: [task(chunk)], _EDGE_BYTES * rows.shape[1], rows)[0]

    if not free_to_read(chosen):
        return run(edges).where(chosen[:, None], edges)
    return edges.index_put((chosen,), run(edges[chosen])) if chosen.any() else edges


def _start_at(edges: Tensor, first: Tensor, turn: float) -> Tensor:
    """Rotate each grid so that it starts at its edge `first` `(B, 1)`."""
    places = first + torch.arange(edges.shape[1], device=edges.device)
    return torch.cat([edges, edges + turn], 1).gather(1, places)


def _fold(offsets: Tensor, turn: float) -> Tensor:
    """Add up the density of all turns, for grids that start at 0, and take its quantiles anew.

    Merely sorting the wrapped edges would interleave the turns, and the DP would take chance
    pairs of close edges for modes.
    """
    widths, wrapped = offsets.diff(), offsets.remainder(turn)
    density = widths.reciprocal().where(widths > 0, 0)
    at_zero = (density * ((offsets - wrapped) / turn).round().diff()).sum(1, keepdim=True)
    places, order = wrapped.sort()
    # Going round, the density changes at each edge, and a cell of no width adds its mass at once.
    density = at_zero + pad(density, (1, 1)).diff().gather(1, order).cumsum(1)
    lengths = pad(places, (0, 1), value=turn).diff()
    atoms = pad((widths == 0).double(), (0, 1)).gather(1, order)
    masses = torch.stack([atoms, density.clamp(min=0) * lengths], 2).flatten(1)
    total, edges = masses.cumsum(1), offsets.shape[1]

    levels = (torch.arange(edges, dtype=total.dtype, device=total.device) + 0.5) / edges
    wanted = levels * total[:, -1:]
    part = torch.searchsorted(total, wanted)
    share = (1 - (total.gather(1, part) - wanted) / masses.gather(1, part)).clamp(0, 1)
    return places.gather(1, part // 2) + lengths.gather(1, part // 2) * share * (part % 2)
