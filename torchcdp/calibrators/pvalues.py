"""Conformal p-values."""

import torch
from torch import Tensor

from torchcdp.calibrators.weights import cumulate


def uniform_shares(shape: torch.Size, seed: int | None, purpose: int = 0) -> Tensor:
    """Ones, or with a seed uniform numbers in (0, 1]. Each `purpose` has its own sequence."""
    if seed is None:
        return torch.ones(shape, dtype=torch.float64, device="cpu")
    # The generator reads 32 bits; the odd multiplier keeps purposes far from nearby seeds.
    generator = torch.Generator().manual_seed((int(seed) + 0x9E3779B1 * purpose) % 2**64)
    return 1 - torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def p_values(
    low: Tensor, high: Tensor, weights: Tensor, new: Tensor, own: Tensor, ties: Tensor
) -> Tensor:
    """The weighted share of the calibration rows, and of the row itself, that score at least `new`.

    `low` and `high` are the sorted ranges of the calibration scores, and `own` the new rows'
    weights. Of the rows that tie with a new one, itself included, the share `ties` counts.
    """
    running, own = cumulate(weights, own)
    below = running[torch.searchsorted(high, new)]
    within = running[torch.searchsorted(low, new, right=True)]
    total = running[-1]
    # With nothing to compare with, no label can be ruled out.
    return ((total - within + ties * (within - below + own)) / (total + own)).where(total > 0, 1.0)
