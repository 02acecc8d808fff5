"""What a user may choose about a fit."""

import math
import os
from dataclasses import dataclass
from numbers import Real

from torchcdp.inputs.checks import check_count


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `fit`. None chooses from the size of the data.

    Attributes:
        epochs: The most passes over the training rows.
        batch_size: Rows in a step, over all processes together.
        lr: The peak learning rate.
        progress: Whether to show a progress bar; None shows it on a terminal.
        checkpoint: A file from which the same fit resumes if it is interrupted.
    """

    epochs: int | None = None
    batch_size: int | None = None
    lr: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size"):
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
