"""A warning from code that is being compiled. Importing this module loads the compiler."""

import torch

from torchcdp._warnings import warn


@torch.compiler.assume_constant_result
def warn_while_tracing(message: str) -> bool:
    """The compiler calls this once, as it traces, and leaves it out of the graph."""
    warn(message)
    return True
