"""Quantile grids: checking and sorting them, and reading them as distributions."""

import torch
from torch import Tensor

from torchcdp.inputs.checks import check_finite, holds_data
from torchcdp.inputs.devices import resident
from torchcdp.inputs.traced import require


def default_levels(n: int) -> Tensor:
    """The evenly spaced levels of a grid of n quantiles that comes with none."""
    return (torch.arange(n, dtype=torch.float64, device="cpu") + 0.5) / n


def widest_gap(dtype: torch.dtype, n: int) -> float:
    """The gaps between n values must stay below this, so that no sum of them overflows."""
    return torch.finfo(dtype).max / (2 * n)


def sorted_rows(values: Tensor, name: str) -> Tensor:
    """`sort_rows` without the gaps, and cheaper on the CPU if the rows are in order already."""
    if values.is_cpu and holds_data(values) and values.numel():
        array = values.detach().numpy()
        limit = widest_gap(values.dtype, values.shape[1]) / 2
        # NumPy compares several times faster than torch does. NaN fails either test.
        if (array[:, 1:] >= array[:, :-1]).all() and abs(array[:, [0, -1]]).max() < limit:
            return values
    return sort_rows(values, name)[0]


def sort_rows(values: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Check rows `(B, n)` and sort them if need be; also return their gaps `(B, n - 1)`."""
    limit = widest_gap(values.dtype, values.shape[1])
    if not holds_data(values):
        values = values.sort().values
        if torch.compiler.is_compiling():
            fine = (values.diff() < limit).all(1, keepdim=True) & values[:, :1].isfinite()
            message = f"{name} must be finite, and not too far apart to add up"
            # Later kernels may run before the check, so bad rows are made harmless.
            values = require(fine.all(), message, values.where(fine, 0))
        return values, values.diff()
    # One pass over the gaps shows disorder, NaN, infinity and overflow alike.
    gaps = values.diff()
    if gaps.numel():
        low, high = torch.stack(gaps.aminmax()).tolist()
        if low >= 0 and high < limit:
            return values, gaps
    check_finite(values, name)
    values = values.sort().values
    gaps = values.diff()
    if (gaps >= limit).any():
        raise ValueError(f"{name} lie too far apart to add up in {values.dtype}; rescale them")
    return values, gaps


def quantiles_at(grid: Tensor, levels: Tensor, probs: Tensor) -> Tensor:
    """Interpolate sorted grids `(B, n)` at `probs`, `(m,)` or `(B, m)`; flat past the ends."""
    levels, probs = resident(levels, grid.device), resident(probs.double(), grid.device)
    cell = (torch.searchsorted(levels, probs.contiguous()) - 1).clamp(0, levels.shape[0] - 2)
    share = ((probs - levels[cell]) / (levels[cell + 1] - levels[cell])).clamp(0, 1)
    cell = cell.expand(grid.shape[0], -1)
    return grid.gather(1, cell).double().lerp(grid.gather(1, cell + 1).double(), share)


def cdf_at(grid: Tensor, levels: Tensor, y: Tensor) -> Tensor:
    """The CDF of sorted grids `(B, n)` at `y`, `(B,)` or `(B, m)`: 0 below them, 1 above."""
    grid, levels = grid.double().contiguous(), levels.to(grid.device)
    points = (y[:, None] if y.ndim == 1 else y).to(grid).contiguous()
    passed = torch.searchsorted(grid, points, right=True)
    cell = (passed - 1).clamp(0, len(levels) - 2)
    low, high = grid.gather(1, cell), grid.gather(1, cell + 1)
    share = torch.where(high > low, (points - low) / (high - low), 1.0)
    inside = levels[cell].lerp(levels[cell + 1], share)
    return inside.where(passed > 0, 0.0).where(points <= grid[:, -1:], 1.0).reshape(y.shape)
