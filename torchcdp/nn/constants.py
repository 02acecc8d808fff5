"""Exact float64 values in a module, which training and its tools must not alter."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.devices import float64_device


class Constant(nn.Module):
    """Float64 values of any shape that survive casts and weight averaging bit for bit.

    Averaging a number with itself can change its last bit, which would move a point mass off its
    label. So the buffer holds each value's two 32-bit halves as whole numbers, and reading rounds
    them. The buffer is itself float64, since torch's averaging truncates or refuses integers. It
    follows `.to(device)`, but stays on the CPU where the device has no float64.

    >>> Constant(torch.tensor([0.1], dtype=torch.float64)).half().value.item()
    0.1
    """

    halves: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        device = float64_device(torch.get_default_device())
        self.register_buffer("halves", _split(values).to(device))

    @property
    def value(self) -> Tensor:
        """A copy of the values. Reading takes a pass over them, so do it once a call."""
        return self.halves.round().int().view(torch.float64).squeeze(-1)

    def numpy(self) -> np.ndarray:
        """`value` of a constant on the CPU, at a fraction of the cost for a small one."""
        return np.rint(self.halves.numpy()).astype(np.int32).view(np.float64)[..., 0]

    def set(self, values: Tensor, where: Tensor | None = None) -> None:
        """Replace the values; with a boolean `where` of no axes, only if that is true."""
        halves = _split(values).to(self.halves.device)
        self.halves.copy_(halves if where is None else halves.where(where, self.halves))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self.halves.is_meta:  # `to_empty` has no values to keep
            self.halves = torch.empty_like(self.halves, device=self._target(fn))
        else:
            self.halves = self.halves.to(self._target(fn))
        return self

    def _target(self, fn: Callable[[Tensor], Tensor]) -> torch.device:
        return float64_device(fn(self.halves.new_empty(0, dtype=torch.uint8)).device)


def upgrade_buffer(state: dict[str, Any], old: str, new: str, bits: bool = False) -> None:
    """Turn the entry `old` of an earlier release's state dict into the `Constant` named `new`.

    With `bits`, the old entry holds float64 values as the bits of int64.
    """
    if old in state:
        values = state.pop(old).cpu()
        state[f"{new}.halves"] = _split(values.view(torch.float64) if bits else values)


def _split(values: Tensor) -> Tensor:
    values = values.detach().double()
    return values.reshape(-1).contiguous().view(torch.int32).view(*values.shape, 2).double()
