"""What is wrong with a table's columns, and the options that would settle it."""

from collections.abc import Sequence
from typing import Any


class ColumnProblem(Exception):
    """One column cannot be read. The message follows its name; `override` would settle it."""

    def __init__(self, message: str, **override: Any) -> None:
        super().__init__(message)
        self.override = override


class ColumnProblems(ValueError):
    """All of a table's problems: `report` has a line for each, and `override` settles them all."""

    def __init__(self, report: str, overrides: Sequence[dict[str, Any]] = ()) -> None:
        self.report, self.override = report, dict[str, Any]()
        for option, value in (item for override in overrides for item in override.items()):
            if isinstance(value, list):
                value = list(dict.fromkeys(self.override.get(option, []) + value))
            self.override[option] = value
        options = ", ".join(f"{option}={value!r}" for option, value in self.override.items())
        super().__init__(f"{report}\nTo go on, add: {options}" if options else report)
