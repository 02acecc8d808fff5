"""Two things that take care on a GPU or under export: small constants, and loops."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_Step = Callable[[Sequence[Tensor], Sequence[Tensor]], tuple[Sequence[Tensor], Tensor]]


def constant(values: Sequence, device: torch.device, dtype: str = "int64") -> Tensor:
    """Numbers from the host. `torch.tensor(values, device=...)` would wait for the device."""
    return torch.from_numpy(np.array(values, dtype)).to(device, non_blocking=True)


def scan(step: _Step, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """While exporting, record a loop over the inputs' first axis as one operator.

    `step(state, slices)` returns the next state and a result; the results come back stacked.
    A Python loop would be unrolled, and take most of the time to export and to compile.
    """
    from torch._higher_order_ops.scan import scan as loop

    return loop(step, tuple(state), tuple(inputs))[1]
