"""Finding the rows whose grids cannot be used, with one wait for the device in all.

A kernel cannot raise. It gives a faulty row NaN results and sets a flag on the device. The host
reads the flag once, and looks for the row only if it is set.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchcdp.inputs.checks import check_finite, holds_data
from torchcdp.inputs.devices import is_capturing
from torchcdp.inputs.errors import RowError

# The flags, by device, that the outermost block will read.
_FLAGS: ContextVar[dict[torch.device, Tensor] | None] = ContextVar("flags", default=None)


@contextmanager
def deferred_check(grid: Tensor, name: str = "quantiles") -> Iterator[None]:
    """Inside, no flag is read. On leaving, raise if a row of `grid` `(B, *, n)` was faulty.

    The error names a row of `grid`, though the DP sees each output as a row. While a CUDA graph
    is being captured nothing is read, and a faulty row keeps its NaN results.
    """
    if not holds_data(grid) or _FLAGS.get() is not None:
        yield
        return
    flags: dict[torch.device, Tensor] = {}
    token = _FLAGS.set(flags)
    try:
        yield
    except RowError:
        _name_row(grid, name)
        raise
    finally:
        _FLAGS.reset(token)
    if any(not is_capturing(device) and flag.item() for device, flag in flags.items()):
        _name_row(grid, name)
        raise ValueError(f"{name} lie too far apart to add up in {grid.dtype}; rescale them")


@contextmanager
def fault_flag(grid: Tensor, name: str = "quantiles") -> Iterator[Tensor]:
    """A boolean `()` beside `grid`, to be set if one of its rows is faulty."""
    with deferred_check(grid, name):
        flags = _FLAGS.get()
        flags = {} if flags is None else flags
        if grid.device not in flags:
            flags[grid.device] = grid.new_zeros((), dtype=torch.bool)
        yield flags[grid.device]


def download(tensor: Tensor) -> Tensor:
    """Copy to the host. Inside `deferred_check`, the copy can be read only after that block."""
    if tensor.is_cpu or _FLAGS.get() is None:
        return tensor.cpu()
    # Reading the flag will wait for the copy too.
    with fault_flag(tensor):
        return tensor.to("cpu", non_blocking=True)


def _name_row(grid: Tensor, name: str) -> None:
    try:
        check_finite(grid, name)
    except RowError as error:
        raise error from None
