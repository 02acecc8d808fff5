"""The warning about training data, and the wording that messages about columns share."""

from collections.abc import Iterable, Sequence
from typing import Any

_LISTED = 8  # More names or lines than this would bury the message.
_QUOTED = 40  # characters of a cell


class DataWarning(UserWarning):
    """Something in the training data may spoil the sets.

    Attributes:
        columns: The names of the columns in question.
        override: The options of `torchcdp-train` that would settle it, such as `{"drop": ["id"]}`.
    """

    def __init__(
        self, message: str, columns: Sequence[str] = (), override: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.columns, self.override = list(columns), override or {}


class LeftOutWarning(DataWarning):
    """Columns of identifiers, or of text that cannot be used, are not features."""


def quoted(cell: object) -> str:
    """A cell or a name in quotes, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= _QUOTED else text[:_QUOTED] + "...")


def listed(items: Iterable[str], separator: str = ", ") -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    rest = [f"and {len(items) - _LISTED:,} more"] if len(items) > _LISTED else []
    return separator.join(items[:_LISTED] + rest)
