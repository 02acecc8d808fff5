"""Conformal p-values."""

import torch
from torch import Tensor

from torchcdp.calibrators.weights import cumulate


class Shares:
    """Uniform numbers in (0, 1], or with no seed ones. Each `purpose` has its own sequence."""

    def __init__(self, seed: int | None, purpose: int = 0) -> None:
        self._generator = None
        if seed is not None:
            # The generator reads 32 bits; the odd multiplier keeps purposes far from nearby seeds.
            start = (int(seed) + 0x9E3779B1 * purpose) % 2**64
            self._generator = torch.Generator().manual_seed(start)

    def like(self, values: Tensor) -> Tensor:
        if self._generator is None:
            return torch.ones_like(values)
        drawn = torch.rand(
            values.shape, generator=self._generator, dtype=values.dtype, device="cpu"
        )
        return 1 - drawn

    def between(self, first: Tensor, last: Tensor) -> Tensor:
        """A point from `first` to `last`; with no seed, `last`."""
        return last.lerp(first, 1 - self.like(last))


def p_values(
    low: Tensor, high: Tensor, weights: Tensor, new: Tensor, own: Tensor, ties: Tensor
) -> Tensor:
    """The weighted share of the calibration rows, and of the row itself, that score at least `new`.

    `low` and `high` `(*, n)` are the sorted ranges of the calibration scores, and `own` the new
    rows' weights. Of the rows that tie with a new one, itself included, the share `ties` counts.
    """
    running, own = cumulate(weights, own)
    below = running.gather(-1, torch.searchsorted(high, new))
    within = running.gather(-1, torch.searchsorted(low, new, right=True))
    total = running[..., -1:]
    # With nothing to compare with, no label can be ruled out.
    return ((total - within + ties * (within - below + own)) / (total + own)).where(total > 0, 1.0)
