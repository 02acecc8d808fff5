"""What is wrong with a table's columns, and the options that would settle it."""

from pathlib import Path
from typing import Any

from torchcdp.inputs.notices import quoted


class ColumnProblem(Exception):
    """One column cannot be read. The message follows its name; `override` would settle it."""

    def __init__(self, message: str, **override: Any) -> None:
        super().__init__(message)
        self.override = override


class ColumnProblems(ValueError):
    """All of a table's problems: `report` has a line for each, and `override` settles them all."""

    report: str
    override: dict[str, Any]

    @classmethod
    def of(cls, path: Path, problems: dict[str, ColumnProblem]) -> "ColumnProblems":
        lines = [f"column {quoted(name)} {problem}" for name, problem in problems.items()]
        heading = [f"{len(lines)} columns cannot be read"] if lines[1:] else []
        report, override = f"{path}: " + "\n  ".join(heading + lines), dict[str, Any]()
        wishes = [item for problem in problems.values() for item in problem.override.items()]
        for option, value in wishes:
            if isinstance(value, dict):
                override[option] = override.get(option, {}) | value
            elif isinstance(value, list):
                override[option] = override.get(option, []) + value
            elif all(value == other for name, other in wishes if name == option):
                override[option] = value
        options = ", ".join(f"{option}={value!r}" for option, value in override.items())
        error = cls(f"{report}\nTo go on, add: {options}" if options else report)
        error.report, error.override = report, override
        return error
