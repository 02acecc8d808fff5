"""Losses on a grid of quantiles."""

import torch
from torch import Tensor


def pinball_loss(grid: Tensor, y: Tensor, levels: Tensor) -> Tensor:
    """The mean pinball loss of quantiles (B, n) at `levels` (n,), for labels (B,).

    >>> pinball_loss(torch.tensor([[0.0, 4.0]]), torch.tensor([2.0]), torch.tensor([0.25, 0.75]))
    tensor(0.5000)
    """
    error = y[..., None] - grid
    return torch.maximum(levels * error, (levels - 1) * error).mean()
