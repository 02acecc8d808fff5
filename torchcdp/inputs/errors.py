"""Errors that callers tell apart, and keeping a row's number right as its error leaves a batch."""


class MissingNetworkError(ValueError):
    """A saved model needs `net=`."""


class MissingGroupsError(ValueError):
    """New rows need `groups=`."""


class RowError(ValueError):
    """A fault in one row. The message is `before`, the row's number, and `after`."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(before, row, after)

    def __str__(self) -> str:
        return "".join(map(str, self.args))

    def shift(self, rows: int) -> None:
        before, row, after = self.args
        self.args = before, row + rows, after


class rows_from:  # A class, since a generator would cost a one-row call several microseconds.
    """Inside this context, row 0 is the row that is called `first` outside."""

    def __init__(self, first: int | None) -> None:
        self.first = first or 0

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, RowError):
            error.shift(self.first)
