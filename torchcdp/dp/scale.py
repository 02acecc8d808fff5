"""Positions along a chain, and how scores and interval ends follow from them.

A position is a whole number of ticks, a fixed number to a cell. Scores and ends are both
monotone functions of it, and the inverses here are exact in floating point. That is why a set
holds y exactly when the score of y is within the threshold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_POSITION_BITS = 28
# Prices keep ten bits of mantissa, so that rounding in a network seldom changes one.
PRICE_MASK = -(2**42)
# A point mass is free, but subnormal numbers may be flushed to zero.
LEAST_PRICE = 1e-300


def ticks_a_cell(cells: int) -> int:
    return 2 ** (_POSITION_BITS - (cells - 1).bit_length())


@dataclass
class MassScale:
    """The conditional score: the share of the cells that the chain has covered."""

    cells: int
    top = 1.0  # The score of the whole grid.

    def score(self, position: Tensor) -> Tensor:
        # CUDA multiplies by the reciprocal of a plain number, which rounds differently.
        total = position.new_full((), self.cells * ticks_a_cell(self.cells), dtype=torch.float64)
        return position / total

    def position(self, threshold: Tensor) -> Tensor:
        """The last position `(B, m)` whose score is within the threshold."""
        nearest = (threshold.clamp(0, 1) * (self.cells * ticks_a_cell(self.cells))).round().long()
        return (nearest - (self.score(nearest) > threshold).long()).clamp(min=0)


def mass_position(threshold: float, cells: int) -> int:
    """`MassScale.position` for one number on the host."""
    total = cells * ticks_a_cell(cells)
    nearest = round(min(max(threshold, 0.0), 1.0) * total)
    return max(nearest - (nearest / total > threshold), 0)


class PriceScale:
    """The marginal score: a step's volume per unit of mass, with the position to break ties.

    The position fills the low bits of the price, so scores rise strictly along the chain.
    """

    def __init__(self, prices: Tensor) -> None:
        cells = prices.shape[1]
        self.ticks = ticks_a_cell(cells)
        self.bits = prices.clamp(min=LEAST_PRICE).view(torch.int64) & PRICE_MASK
        self.top = (self.bits[:, -1:] + cells * self.ticks).view(torch.float64)

    def score(self, position: Tensor) -> Tensor:
        return (self.bits.gather(1, (position - 1) // self.ticks) + position).view(torch.float64)

    def position(self, threshold: Tensor) -> Tensor:
        limit = threshold.clamp(min=0).abs().view(torch.int64)
        steps = torch.arange(self.bits.shape[1], device=limit.device) * self.ticks
        begins = self.bits + steps
        step = (torch.searchsorted(begins, limit.contiguous()) - 1).clamp(min=0)
        return step * self.ticks + (limit - begins.gather(1, step)).clamp(0, self.ticks)


def cell_value(inner: Tensor, outer: Tensor, tick: Tensor, ticks: int) -> Tensor:
    """Where an end stands after `tick` of the `ticks` that take it from `inner` to `outer`."""
    # A share below 1 is far enough below it that rounding cannot carry the end past `outer`.
    return (inner + (outer - inner) * (tick.double() / ticks)).where(tick < ticks, outer)


def cell_tick(inner: Tensor, outer: Tensor, y: Tensor, ticks: int) -> Tensor:
    """The first tick, from 1, at which the end has reached `y`."""
    # Mirrored, a falling end rounds just as a rising one does.
    way = torch.where(outer < inner, -1, 1)
    inner, outer, y = inner * way, outer * way, y * way
    share = (least_addend(inner, y) / (outer - inner)).where(outer > inner, 0.0)
    guess = (share.clamp(0, 1) * ticks).ceil().long()
    inner, outer, y = inner[..., None], outer[..., None], y[..., None]
    return first_true(guess, lambda tick: cell_value(inner, outer, tick, ticks) >= y).clamp(
        1, ticks
    )


def least_addend(origin: Tensor, y: Tensor) -> Tensor:
    """The least addend that takes `origin` to `y`: a sum half a float short still rounds to it."""
    return (y - origin) - (y - y.nextafter(y.new_full((), -math.inf))) / 2


def first_true(guess: Tensor, holds: Callable[[Tensor], Tensor]) -> Tensor:
    """The least integer for which a monotone test holds, given a guess that is a few off."""
    candidates = guess[..., None] + torch.arange(-4, 4, device=guess.device)
    return guess + 4 - holds(candidates).sum(-1)
