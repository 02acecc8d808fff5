"""`dp.tail` for one row, operation for operation."""

from typing import Any

import numpy as np

from torchcdp._kernels import helper
from torchcdp.dp.backends.numba_backend.bits import from_bits, to_bits
from torchcdp.dp.tail import GREATEST_BITS, LEAST_SPREAD, PRICE_BITS_A_TICK, SPREADS, TAIL_TICKS


@helper
def tail_distance(edges: np.ndarray, top: float, tail: tuple, threshold: float) -> float:
    """How far both ends have moved at a threshold above `top`; `tail` is a `tail.Growth`."""
    offset, unit, stretches, by_price = tail
    common = max((threshold - (top + offset)) / unit, 0.0)
    spread: Any = np.float64(edges[-1]) - edges[0]
    if not stretches or spread <= LEAST_SPREAD:
        return common
    if by_price:
        tick: Any = min(
            np.int64(to_bits(threshold) - to_bits(top)) // PRICE_BITS_A_TICK, TAIL_TICKS
        )
    else:
        tick = int(min(threshold - top, SPREADS) * (TAIL_TICKS / SPREADS))
    return max(common, spread * SPREADS * (tick / TAIL_TICKS))


@helper
def tail_score(edges: np.ndarray, top: float, tail: tuple, y: float) -> float:
    """The least threshold at which an end has reached a y outside the grid, by bisection."""
    edge, y = (-np.float64(edges[0]), -y) if y < edges[0] else (np.float64(edges[-1]), y)
    short: Any = np.int64(to_bits(top))
    reaches: Any = GREATEST_BITS
    # The first two tries lie around the score by distance alone, which mostly is the answer.
    needed = (y - edge) - (y - np.nextafter(y, -np.inf)) / 2
    bits: Any = np.int64(to_bits(top + tail[0] + needed * tail[1])) + 4
    tries = 0
    while reaches - short > 1:
        bits = min(max(bits, short + 1), reaches - 1)
        if edge + tail_distance(edges, top, tail, from_bits(bits)) >= y:
            reaches = bits
        else:
            short = bits
        bits, tries = short + (reaches - short) // 2 if tries else bits - 8, tries + 1
    return from_bits(reaches)
