"""Whether a trained network forecasts held-out labels better than their own distribution does."""

import math

import torch
from torch import Tensor

from torchcdp.nn.circle import Period, around_mean
from torchcdp.nn.losses import pinball_losses

_FEWEST_LABELS, _MOST_LABELS = 30, 2**13
_CLEAR_GAIN = 0.05  # of the loss. A smaller one counts if it is two standard errors.


def has_skill(grid: Tensor, y: Tensor, levels: Tensor, period: Period | None) -> bool:
    """Whether grids `(m, [H,] n)` have a lower pinball loss than one grid for all rows.

    With too few labels `(m, [H])` to tell, they are taken to.
    """
    rows = slice(None, None, math.ceil(y.numel() / _MOST_LABELS))
    y = y[rows].cpu().reshape(len(y[rows]), -1)
    grid = grid[rows].cpu().double().reshape(*y.shape, -1)
    if len(y) < _FEWEST_LABELS:
        return True
    if (grid[..., 0] == grid[..., -1]).all():  # A point prediction meets the labels' median.
        levels = torch.full_like(levels, 0.5)
    constant = around_mean(y, period).nanquantile(levels, 0).T.nan_to_num()
    own, plain = (
        pinball_losses(grids, y, levels, period).masked_fill(y.isnan(), 0)
        for grids in (grid, constant.expand_as(grid))
    )
    varies = plain.sum(0) > 0  # Nothing can be learnt of a constant output.
    gains = ((plain - own) / plain.mean(0))[:, varies].mean(1)
    noise = 2 * gains.std() / math.sqrt(len(y))
    return not varies.any() or bool(gains.mean() > noise.clamp(max=_CLEAR_GAIN))
