"""Where labels lie among the edges of their grids, by masks, so that no row needs sorting."""

import math

from torch import Tensor

from torchcdp.dp.faults import fault_flag


def places(grid: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    given, grid, cells = grid, grid.double(), grid.shape[1] - 1
    least, greatest = grid.aminmax(dim=1)
    spread, passed = greatest - least, grid <= y[:, None]
    with fault_flag(given) as flag:
        flag |= ~spread.isfinite().all()
    below, at_most = (grid < y[:, None]).sum(1), passed.sum(1)
    low, high = grid.where(passed, least[:, None]).amax(1), grid.where(~passed, math.inf).amin(1)
    # CUDA multiplies by the reciprocal of a plain number, which rounds differently.
    count = spread.new_full((), cells)
    outside = (at_most == 0) | (at_most > cells)
    width = (high - low).where(~outside, spread.where(spread > 0, 1.0) / count)
    last = (at_most - 1).clamp(min=0) + (y - low) / width
    return 1 + last.where(below == at_most, below) / count, 1 + last / count
