"""Finding the rows whose grids cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torchcdp.inputs.checks import check_finite
from torchcdp.inputs.errors import RowError


@contextmanager
def deferred_check(grid: Tensor) -> Iterator[None]:
    """The DP sees each output as a row, so find a faulty row again in `grid` `(B, *, n)`."""
    try:
        yield
    except RowError:
        try:
            check_finite(grid, "quantiles")
        except RowError as error:
            raise error from None
        raise
