"""`spreading._spread` as one CPU kernel, step for step."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcdp._kernels import kernel, over_rows


def spread_sorted(
    edges: Tensor, scale: float, first: float, last: float, least_mode: float, tilt: Tensor
) -> Tensor | None:
    """The spread edges `(B, n)`, or None if a row is out of order or not finite."""
    spread = edges.new_empty(edges.shape, dtype=torch.float64)
    ordered = edges.new_empty(len(edges), dtype=torch.bool)
    settings = scale, first, last, least_mode, tilt.numpy()
    over_rows(lambda *arrays: _spread(*arrays, *settings), edges, spread, ordered)
    return spread if ordered.all() else None


@kernel
def _spread(
    edges: np.ndarray,
    spread: np.ndarray,
    ordered: np.ndarray,
    scale: float,
    first: float,
    last: float,
    least_mode: float,
    tilt: np.ndarray,
) -> None:
    n = edges.shape[1]
    place = np.arange(n) * 1.0
    scaled, point, enters, leaves = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for row in range(len(edges)):
        grid, result = edges[row], spread[row]
        rising = 0
        for i in range(n - 1):
            rising += grid[i] <= grid[i + 1]
        ordered[row] = rising == n - 1 and math.isfinite(grid[0]) and math.isfinite(grid[n - 1])
        if not ordered[row]:
            continue
        for i in range(n):
            scaled[i] = min(max(grid[i] * scale, first), last)
            point[i] = np.floor(scaled[i] + 0.5)
        for i in range(n - 1):
            slope, changes = 1 / (scaled[i + 1] - scaled[i]), point[i + 1] > point[i]
            entry = place[i + 1] - (0.5 + (scaled[i + 1] - point[i + 1])) * slope
            departure = place[i] + (0.5 - (scaled[i] - point[i])) * slope
            enters[i + 1] = entry if changes else -math.inf
            leaves[i] = departure if changes else math.inf
        latest = enters[0] = 0.0 - (0.5 + (scaled[0] - point[0]))
        soonest = leaves[n - 1] = place[n - 1] + (0.5 - (scaled[n - 1] - point[n - 1]))
        for i in range(n):
            latest = enters[i] = max(latest, enters[i])
            soonest = leaves[n - 1 - i] = min(soonest, leaves[n - 1 - i])
        for i in range(n):
            share = (place[i] - enters[i]) / max(leaves[i] - enters[i], 1e-300)
            result[i] = point[i] + ((share - 0.5) + tilt[i])

        most, mode = 0.0, 0
        for i in range(n):
            if leaves[i] - enters[i] > most:
                most, mode = leaves[i] - enters[i], i
        if most >= least_mode:
            centre = int(enters[mode] + 0.5 * most)
            result[centre] = result[centre + 1] = point[mode]
