"""Labels on a circle, where y and y + period are one point. Nothing here depends on the cut."""

import math

import torch
from torch import Tensor

Period = float | Tensor  # A tensor has a period for each output.


def nearest_turn(y: Tensor, centre: Tensor, period: Period) -> Tensor:
    """y moved by whole turns to within half a turn of `centre`, which gets no gradient."""
    y = y.remainder(period)  # Equal points then come out equal to the last bit.
    return y + period * ((centre.detach().to(y) - y) / period).round()


def around_mean(y: Tensor, period: Period | None) -> Tensor:
    """Labels (n, *) in the turn around their circular mean (*). NaN is skipped."""
    if period is None:
        return y
    angle = y * (math.tau / period)
    mean = torch.atan2(angle.sin().nansum(0), angle.cos().nansum(0))
    return nearest_turn(y, mean * (period / math.tau), period)


def neighbouring_turns(y: Tensor, period: Period, reach: int = 2) -> Tensor:
    """y (*) and its copies up to `reach` turns away, as (2 reach + 1, *)."""
    turns = torch.arange(-reach, reach + 1, dtype=y.dtype, device=y.device)
    return y + period * turns.view(-1, *[1] * y.ndim)
