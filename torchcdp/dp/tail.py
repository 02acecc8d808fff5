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

import torch
from torch import Tensor

from torchcdp.dp.chain import Chain
from torchcdp.dp.chunks import row_chunks
from torchcdp.dp.options import Objective, Tail, Thresholds
from torchcdp.dp.scale import first_true, least_addend
from torchcdp.inputs.checks import holds_data
from torchcdp.inputs.devices import constant

# The stretch that grows with a row's spread is this many spreads long, in this many ticks.
_SPREADS = 2.0
_TICKS = 2**32
# Along that stretch a price doubles 64 times: in a normal tail, the density halves about every
# 1/32 of a grid's spread. A float's bits count its doublings, 2**52 to each.
_DOUBLINGS = 64
_PRICE_BITS_A_TICK = _DOUBLINGS * 2**52 // _TICKS
_INFINITY_BITS = 0x7FF << 52
# Below this, a tick would be a subnormal number, and round too coarsely to invert.
_LEAST_SPREAD = 1e-280
_LABEL_BYTES = 512  # Working memory for each label that is scored.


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
    if not holds_data(y):
        return _tails(chain, edges, top).score(y).where(outside, scores)
    rows, columns = outside.nonzero(as_tuple=True)
    for part in row_chunks(rows, _LABEL_BYTES) if len(rows) else []:
        own = rows[part], columns[part]
        scores[own] = _tails(chain, edges, top, rows[part]).score(y[own][:, None])[:, 0]
    return scores


def _tails(chain: Chain, edges: Tensor, top: Tensor, rows: Tensor | slice = slice(None)) -> "Tails":
    first, last = edges[rows, :1].double(), edges[rows, -1:].double()
    return Tails(first, last, top[rows], edges.shape[1] - 1, chain.objective, chain.tail)


@dataclass(frozen=True)
class Tails:
    """The tails of float64 grids that reach from `first` to `last` and score `top` there.

    The three tensors broadcast against the thresholds and labels that the methods take.
    """

    first: Tensor
    last: Tensor
    top: Tensor
    cells: int
    objective: Objective
    rule: Tail

    def distance(self, threshold: Tensor) -> Tensor:
        """How far both ends have moved at each threshold; zero up to `top`."""
        start, unit = self._common()
        common = ((threshold - start) / unit).clamp(min=0)
        if self.rule == "distance":
            return common
        return common.maximum(self._stretch() * (self._tick(threshold).double() / _TICKS))

    def score(self, y: Tensor) -> Tensor:
        """The least threshold at which an end has reached each y outside its grid."""
        # Mirrored, a falling end rounds just as a rising one does.
        below = y < self.first
        edge, y = (-self.first).where(below, self.last), (-y).where(below, y)
        needed = least_addend(edge, y).clamp(min=0)
        edge, y = edge[..., None], y[..., None]

        start, unit = self._common()
        guess = (start + needed * unit).clamp(max=1e308).view(torch.int64)
        common = first_true(
            guess, lambda bits: edge + (bits.view(torch.float64) - start[..., None]) / unit >= y
        ).view(torch.float64)
        if self.rule == "distance":
            return common

        stretch = self._stretch()
        guess = ((needed / stretch).nan_to_num(1.0).clamp(max=1) * _TICKS).ceil().long()
        stretch = stretch[..., None]
        tick = first_true(guess, lambda tick: edge + stretch * (tick.double() / _TICKS) >= y)
        return self._tick_score(tick).minimum(common).where(tick <= _TICKS, common)

    def _common(self) -> tuple[Tensor, float]:
        """The score from which all rows move by one distance, and its rise a unit of distance."""
        if self.objective == "conditional":
            return (self.top if self.rule == "distance" else self.top + _SPREADS), 1.0
        if self.rule == "distance":
            # The price goes on as if one more cell grew wider.
            return self.top, 2.0 ** (self.cells - 1).bit_length()
        return self.top, 2.0**_DOUBLINGS

    def _stretch(self) -> Tensor:
        spread = self.last - self.first
        return spread.where(spread > _LEAST_SPREAD, 0.0) * _SPREADS

    def _tick(self, threshold: Tensor) -> Tensor:
        """The last tick of the stretch whose score is within the threshold."""
        threshold = threshold.maximum(self.top)
        if self.objective == "conditional":
            return ((threshold - self.top).clamp(max=_SPREADS) * (_TICKS / _SPREADS)).long()
        rise = threshold.view(torch.int64) - self.top.view(torch.int64)
        return (rise // _PRICE_BITS_A_TICK).clamp(max=_TICKS)

    def _tick_score(self, tick: Tensor) -> Tensor:
        if self.objective == "conditional":
            return self.top + tick.double() * (_SPREADS / _TICKS)
        bits = self.top.view(torch.int64)
        rise = (tick * _PRICE_BITS_A_TICK).minimum(_INFINITY_BITS - bits)
        return (bits + rise).view(torch.float64)
