"""The pinball loss, and the mean that every loss ends in."""

import math

import torch
from torch import Tensor

from torchcdp.inputs.devices import move
from torchcdp.nn.circle import Period, nearest_turn


def pinball_losses(grid: Tensor, y: Tensor, levels: Tensor, period: Period | None = None) -> Tensor:
    """Each label's mean pinball loss (*), for quantiles (*, n) at `levels` (n,) and labels (*).

    On a circle, a label counts in the turn that is nearest to the middle of its grid.

    >>> pinball_losses(torch.tensor([[0.0, 4.0]]), torch.tensor([2.0]), torch.tensor([0.25, 0.75]))
    tensor([0.5000])
    """
    if period is not None:
        n = grid.shape[-1]
        y = nearest_turn(y, (grid[..., (n - 1) // 2] + grid[..., n // 2]) / 2, period)
    error = observed(y, grid)[..., None] - grid
    return torch.maximum(levels * error, (levels - 1) * error).mean(-1)


def pinball_loss(grid: Tensor, y: Tensor, levels: Tensor, period: Period | None = None) -> Tensor:
    return mean_loss(pinball_losses(grid, y, levels, period), y)


def observed(y: Tensor, like: Tensor) -> Tensor:
    """Labels in the type and on the device of `like`, with 0 in place of a missing one.

    A NaN would reach the gradient even through a loss that is left out of the mean.
    """
    return move(y.nan_to_num(0.0).to(like.dtype), like.device)


def mean_loss(losses: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean of `losses` over the labels y, both (B, *shape), with `weights` (B,) a row.

    Among several outputs, a label of NaN is left out. A batch with nothing to count gives 0.
    """
    if not y.is_cpu:
        # Such labels went unchecked, to spare the device a wait. A bad one must still show.
        losses = losses.masked_fill(y.isinf() if y.ndim > 1 else ~y.isfinite(), math.nan)
    if y.ndim == 1 and weights is None:
        return losses.mean()
    shares = move((~y.isnan()).to(losses.dtype), losses.device)
    if weights is not None:
        weights = move(weights.to(losses.dtype), losses.device)
        shares = shares * weights.view(-1, *[1] * (y.ndim - 1))
    return (losses * shares).sum() / shares.sum().clamp_min(torch.finfo(losses.dtype).tiny)


def widened(output: Tensor) -> Tensor:
    """A network's output in float32 at least: half precision is too coarse for a loss or a grid."""
    return output if output.dtype == torch.float64 else output.float()
