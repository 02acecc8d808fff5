"""Keeping an error's row number right where a batch holds rows that are not consecutive."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from torchcdp.inputs.errors import RowError


@contextmanager
def rows_at(numbers: Sequence[int] | Tensor | slice) -> Iterator[None]:
    """Inside this context, row i is the row that is called `numbers[i]` outside."""
    try:
        yield
    except RowError as error:
        if isinstance(numbers, slice):
            error.shift(numbers.start)
        elif (row := error.args[1]) < len(numbers):
            error.shift(int(numbers[row]) - row)
        raise
