"""Checks inside compiled and exported programs, where Python cannot look at a value."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor


def require(condition: Tensor, message: str, value: Tensor) -> Tensor:
    """Make the program that is being traced raise a RuntimeError unless `condition` `()` is true.

    Returns `value`. Go on with that result, or a compiler removes the check as dead code.

    The host reads the condition and raises, so the process can go on. An assertion on the device
    would save that wait, but its failure ruins a CUDA context. A compiler may run later
    operations first, so they must not index out of bounds on the input that this refuses.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.ops.torchcdp.require(condition, message, value)
    holds: Any = condition.long().item() != 0
    # If export took note of the condition, it would check it first, under a message of its own.
    with holds.node.shape_env.suppress_guards() if type(holds) is torch.SymBool else nullcontext():
        torch.ops.aten._assert_scalar(holds, message)
    return value


def _require(condition: Tensor, message: str, value: Tensor) -> Tensor:
    if not condition:
        raise RuntimeError(message)
    return value.clone()


# As an operator of our own, the check neither breaks Dynamo's graph nor loses its message.
_NAME = "torchcdp::require"
torch.library.define(
    _NAME,
    "(Tensor condition, str message, Tensor value) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe],
)
torch.library.impl(_NAME, "default", _require)
torch.library.register_fake(_NAME, lambda condition, message, value: value.clone())
torch.library.register_autograd(_NAME, lambda _, gradient: (None, None, gradient))
