"""What a user may choose about a fit."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, Self, get_args

from torchcdp.inputs.checks import check_choice, check_count

Effort = Literal["default", "thorough"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `fit`. None chooses from the size of the data.

    Attributes:
        epochs: The most passes over the training rows.
        batch_size: Rows in a step, over all processes together.
        lr: The peak learning rate.
        progress: Whether to show a progress bar; None shows it on a terminal.
        checkpoint: A file from which the same fit resumes if it is interrupted.
        effort: `"thorough"` trains a larger default network for longer.
        width: The units in each hidden layer of the default network.
        members: The networks in the default ensemble.
    """

    epochs: int | None = None
    batch_size: int | None = None
    lr: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    effort: Effort = "default"
    width: int | None = None
    members: int | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the settings, or raise a TypeError that lists the known names."""
        known = [field.name for field in fields(cls)]
        if unknown := [repr(name) for name in keywords if name not in known]:
            raise TypeError(
                f"fit has no setting {', '.join(unknown)}; its settings are {', '.join(known)}"
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_choice(self.effort, "effort", get_args(Effort))
        for name in ("epochs", "batch_size", "width", "members"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(value, name))
        if self.lr is not None:
            if not isinstance(self.lr, Real) or not 0 < self.lr < math.inf:
                raise ValueError(f"lr must be a positive number, got {self.lr!r}")
            object.__setattr__(self, "lr", float(self.lr))
        if not isinstance(self.progress, bool | None):
            raise ValueError(f"progress must be True, False or None, got {self.progress!r}")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ValueError(f"checkpoint must be a path or None, got {self.checkpoint!r}")
