"""Errors that name a row, and keep its number right as they leave a batch or a chunk."""

from collections.abc import Iterator
from contextlib import contextmanager


class RowError(ValueError):
    """A fault in one row. The message is `before`, the row's number, and `after`."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(before, row, after)

    def __str__(self) -> str:
        return "".join(map(str, self.args))

    def shift(self, rows: int) -> None:
        before, row, after = self.args
        self.args = before, row + rows, after


@contextmanager
def rows_from(first: int | None) -> Iterator[None]:
    """Inside, row 0 is the row that is called `first` outside."""
    try:
        yield
    except RowError as error:
        error.shift(first or 0)
        raise
