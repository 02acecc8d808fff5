"""Turning a grid into one on which length counts lattice points.

To the DP a point mass has no length, so it would take any number of points for free. Here each
point's mass is spread evenly over the unit interval around its index. Taking the whole of it then
adds a length of 1, and the likeliest points have the narrowest cells.

Positions along a grid are counted in cells, with edge i at position i. A point's mass reaches
from where the grid *enters* its unit interval to where it *leaves* it.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdp.dp.grids import sort_rows
from torchcdp.inputs.checks import holds_data

# With less mass than this, in cells, the cell at a point's centre may reach beyond the point.
LEAST_MODE_CELLS = 4.0


def spread_points(edges: Tensor, step: float, first: float, last: float, backend: str) -> Tensor:
    """Float64 edges `(B, n)`, in indices, for edges `(B, n)` and points `first` to `last`."""
    edges, tilt = edges.detach(), _tilt(edges.shape[1], edges.device)
    if backend in ("auto", "numba") and edges.device.type == "cpu" and holds_data(edges):
        from torchcdp.rules.targets.spreading_kernel import spread_sorted

        settings = 1 / step, first, last, LEAST_MODE_CELLS, tilt
        spread = spread_sorted(edges, *settings)
        if spread is None:
            spread = spread_sorted(sort_rows(edges, "quantiles")[0], *settings)
        assert spread is not None
        return spread
    edges = edges.sort().values.double()
    spread = _spread((edges * (1 / step)).clamp(first, last), tilt)
    # A value that is not finite stays so, for the chain to refuse.
    return spread.where(edges.isfinite(), edges)


def _spread(scaled: Tensor, tilt: Tensor) -> Tensor:
    """The tensor form, for sorted edges in indices. The numba kernel gives the same bits."""
    place = torch.arange(scaled.shape[1], dtype=torch.float64, device=scaled.device)
    point = (scaled + 0.5).floor()
    offset = scaled - point
    # Past its ends the grid goes on by one point a cell.
    slope = pad(scaled.diff().reciprocal(), (1, 1), value=1.0)
    changes = pad(point.diff(), (1, 1), value=1.0) > 0
    enters = (place - (0.5 + offset) * slope[:, :-1]).where(changes[:, :-1], -math.inf)
    leaves = (place + (0.5 - offset) * slope[:, 1:]).where(changes[:, 1:], math.inf)
    enters, leaves = enters.cummax(1).values, leaves.flip(1).cummin(1).values.flip(1)
    mass = (leaves - enters).clamp(min=1e-300)  # Rounding can leave none in a vast cell.
    spread = point + (((place - enters) / mass - 0.5) + tilt)

    # One cell of no width starts the chain on the likeliest point, so that no set lacks it.
    most, mode = mass.max(1, keepdim=True)
    centre = (enters.gather(1, mode) + 0.5 * most).floor()
    pinned = (place >= centre) & (place <= centre + 1) & (most >= LEAST_MODE_CELLS)
    return point.where(pinned, spread)


def _tilt(edges: int, device: torch.device) -> Tensor:
    """Shifts `(n,)`, far smaller than any cell, that widen the cells a little towards both ends.

    A point's cells would otherwise tie in width, and a tie keeps a row from the DP's short way.
    The middle is off centre, so that the two halves of a symmetric grid do not tie either.
    """
    from_middle = torch.arange(edges, dtype=torch.float64, device=device) - (0.5 * edges - 0.3)
    return from_middle * from_middle * from_middle * (0.1 / edges**4)
