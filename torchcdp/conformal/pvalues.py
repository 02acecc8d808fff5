"""Conformal p-values."""

import torch
from torch import Tensor

from torchcdp.conformal.weights import cumulate


def tie_shares(rows: int, seed: int | None) -> Tensor:
    """How much of each row's ties counts against it: all, or with a seed a uniform share."""
    if seed is None:
        return torch.ones(rows, dtype=torch.float64, device="cpu")
    generator = torch.Generator().manual_seed(int(seed))
    return 1 - torch.rand(rows, generator=generator, dtype=torch.float64, device="cpu")


def p_values(scores: Tensor, weights: Tensor, new: Tensor, own: Tensor, ties: Tensor) -> Tensor:
    """The weighted share of the sorted `scores`, and of the row itself, that is at least `new`."""
    running, own = cumulate(weights, own)
    below = running[torch.searchsorted(scores, new)]
    within = running[torch.searchsorted(scores, new, right=True)]
    total = running[-1]
    # With nothing to compare with, no label can be ruled out.
    return ((total - within + ties * (within - below + own)) / (total + own)).where(total > 0, 1.0)
