"""How sets go on past the ends of a grid, and the scores of labels out there.

Once the chain has covered every cell, at the score `top`, both ends move outwards. There are two
rules for how far:

- `"distance"`: every row moves by the same distance, in the label's units.
- `"spread"`: a row moves in proportion to its spread, the distance from its first edge to its
  last, for up to two spreads. Then all rows move by the same distance, so that a grid that is one
  point mass, or far too narrow, still gives every label a finite score and cannot inflate the
  other rows without limit.

As in `scale`, the inverses are exact in floating point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.options import Thresholds
from torchcdp.dp.scale import first_true, least_addend
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.devices import constant

# The stretch that grows with a row's spread is this many spreads long, in this many ticks.
SPREADS = 2.0
TAIL_TICKS = 2**32
# Along that stretch a price doubles 64 times: in a normal tail, the density halves about every
# 1/32 of a grid's spread. A float's bits count its doublings, 2**52 to each.
_DOUBLINGS = 64
PRICE_BITS_A_TICK = _DOUBLINGS * 2**52 // TAIL_TICKS
_INFINITY_BITS = 0x7FF << 52
# Below this, a tick would be a subnormal number, and round too coarsely to invert.
LEAST_SPREAD = 1e-280
# The bits of the greatest score, a few floats above 1e308.
GREATEST_BITS = 0x7FE1CCF385EBC8A0 + 4
LABEL_BYTES = 512  # Working memory for each label that is scored.


class Growth(NamedTuple):
    """The numbers that say how one chain's tails grow."""

    offset: float  # From this much above `top`, all rows move by one distance.
    unit: float  # The score's rise for a unit of that distance.
    stretches: bool  # Whether a row also moves in proportion to its spread.
    by_price: bool  # Whether the scores are prices.


def growth(chain: Chain, cells: int) -> Growth:
    stretches = chain.tail == "spread"
    if chain.objective == "conditional":
        return Growth(SPREADS * stretches, 1.0, stretches, False)
    # By distance, the price goes on as if one more cell grew wider.
    return Growth(
        0.0, 2.0 ** (_DOUBLINGS if stretches else (cells - 1).bit_length()), stretches, True
    )


def add_tails(
    chain: Chain, ends: Sequence[Tensor], edges: Tensor, top: Tensor, thresholds: Thresholds
) -> None:
    """Widen, in place, the sets `(B, m, k)` that reach past their grids. Each is one piece."""
    if not isinstance(thresholds, Tensor):
        if chain.objective == "conditional" and all(t <= 1 for t in thresholds):
            return
        thresholds = constant(thresholds, edges.device, "float64")
    # A GPU would have to wait for this answer, which costs more than the tails do.
    if edges.is_cpu and holds_data(edges) and not (thresholds > top).any():
        return
    distance = _tails(chain, edges, top).distance(thresholds)
    ends[0][..., 0].sub_(distance)
    ends[1][..., 0].add_(distance)


def score_tails(chain: Chain, scores: Tensor, edges: Tensor, top: Tensor, y: Tensor) -> Tensor:
    """Fill in the scores `(B, m)` that are NaN: those of the labels outside their grids."""
    outside = scores.isnan()
    if not (y.is_cpu and holds_data(y)):  # A GPU would have to wait to pick the labels.
        return _tails(chain, edges, top).score(y).where(outside, scores)
    rows, columns = outside.nonzero(as_tuple=True)
    for part in row_chunks(rows, LABEL_BYTES) if len(rows) else []:
        own = rows[part], columns[part]
        scores[own] = _tails(chain, edges, top, rows[part]).score(y[own][:, None])[:, 0]
    return scores


def _tails(chain: Chain, edges: Tensor, top: Tensor, rows: Tensor | slice = slice(None)) -> "Tails":
    first, last = edges[rows, :1].double(), edges[rows, -1:].double()
    return Tails(first, last, top[rows], growth(chain, edges.shape[1] - 1))


@dataclass(frozen=True)
class Tails:
    """The tails of float64 grids that reach from `first` to `last` and score `top` there.

    The three tensors broadcast against the thresholds and labels that the methods take.
    """

    first: Tensor
    last: Tensor
    top: Tensor
    growth: Growth

    def distance(self, threshold: Tensor) -> Tensor:
        """How far both ends have moved at each threshold; zero up to `top`."""
        start, unit = self.top + self.growth.offset, self.growth.unit
        common = ((threshold - start) / unit).clamp(min=0)
        if not self.growth.stretches:
            return common
        return common.maximum(self._stretch() * (self._tick(threshold).double() / TAIL_TICKS))

    def score(self, y: Tensor) -> Tensor:
        """The least threshold at which an end has reached each y outside its grid."""
        # Mirrored, a falling end rounds just as a rising one does.
        below = y < self.first
        edge, y = (-self.first).where(below, self.last), (-y).where(below, y)
        needed = least_addend(edge, y).clamp(min=0)
        edge, y = edge[..., None], y[..., None]

        start, unit = self.top + self.growth.offset, self.growth.unit
        guess = (start + needed * unit).clamp(max=1e308).view(torch.int64)
        common = first_true(
            guess, lambda bits: edge + (bits.view(torch.float64) - start[..., None]) / unit >= y
        ).view(torch.float64)
        if not self.growth.stretches:
            return common

        stretch = self._stretch()
        guess = ((needed / stretch).nan_to_num(1.0).clamp(max=1) * TAIL_TICKS).ceil().long()
        stretch = stretch[..., None]
        tick = first_true(guess, lambda tick: edge + stretch * (tick.double() / TAIL_TICKS) >= y)
        return self._tick_score(tick).minimum(common).where(tick <= TAIL_TICKS, common)

    def _stretch(self) -> Tensor:
        spread = self.last - self.first
        return spread.where(spread > LEAST_SPREAD, 0.0) * SPREADS

    def _tick(self, threshold: Tensor) -> Tensor:
        """The last tick of the stretch whose score is within the threshold."""
        threshold = threshold.maximum(self.top)
        if not self.growth.by_price:
            return ((threshold - self.top).clamp(max=SPREADS) * (TAIL_TICKS / SPREADS)).long()
        rise = threshold.view(torch.int64) - self.top.view(torch.int64)
        return (rise // PRICE_BITS_A_TICK).clamp(max=TAIL_TICKS)

    def _tick_score(self, tick: Tensor) -> Tensor:
        if not self.growth.by_price:
            return self.top + tick.double() * (SPREADS / TAIL_TICKS)
        bits = self.top.view(torch.int64)
        rise = (tick * PRICE_BITS_A_TICK).minimum(_INFINITY_BITS - bits)
        return (bits + rise).view(torch.float64)
