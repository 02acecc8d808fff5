"""A loop that `torch.export` records as one operator. torch has no public one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def scan(
    step: Callable[..., Sequence[Tensor]],
    state: Sequence[Tensor],
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Tensor:
    """While exporting, record a loop over the inputs' first axis as one operator.

    `step(*state, *slices of the inputs, *shared)` returns the next state and then a result, and
    may use no other tensor. The results come back stacked. A Python loop would be unrolled, and
    take most of the time to export and to compile.
    """
    # torch's wrapper around this operator would run Dynamo, which is slow and needs a known length.
    from torch._higher_order_ops.scan import scan_op

    # Inductor looks for sizes that vary among the operands, though the step has no use for them.
    sizes = [size for size in state[0].shape if isinstance(size, torch.SymInt)]
    used = len(state) + len(inputs) + len(shared)
    operands = list(state), list(inputs), (*shared, *sizes)
    return scan_op(lambda *values: step(*values[:used]), *operands)[-1]
