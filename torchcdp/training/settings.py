"""What a user may choose about a fit."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, Self, get_args

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchcdp.inputs.brief import brief
from torchcdp.inputs.checks import check_choice, check_count, check_flag
from torchcdp.inputs.types import Inputs, Labels, Values

Effort = Literal["default", "thorough"]
Precision = Literal["float32", "bfloat16", "float16"]
Callback = Callable[[dict[str, float]], bool | None]

# The names by which torch, Lightning and Accelerate know each precision.
_PRECISIONS: dict[Precision, tuple[Any, ...]] = {
    "float32": (torch.float32, 32, "32", "32-true", "fp32"),
    "bfloat16": (torch.bfloat16, "bf16", "bf16-mixed"),
    "float16": (torch.float16, 16, "16", "16-mixed", "fp16"),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The keyword arguments of `fit`. None chooses from the size of the data.

    Attributes:
        epochs: The most passes over the training rows.
        batch_size: Rows in a batch, over all processes together; by default a loader's own.
        accumulate: How many batches add up their gradients for one update of the parameters.
        lr: The peak learning rate; of the new layers alone if `backbone_lr` is given too.
        backbone_lr: That of the pretrained layers.
        backbone: The module in net that is pretrained. A transformers model is found without it.
        weight_decay: That of the optimizer. The default AdamW spares biases and norms.
        optimizer: An optimizer, or a function from the parameters to one.
        scheduler: A scheduler, or a function from the optimizer to one; it steps with each update.
            A parameter named `steps`, `total_steps` or `T_max` gets the number of steps.
        precision: The type for autocast. None follows an enclosing `torch.autocast`.
        validation: Rows to validate on in place of a hold-out: `(x, y)`, a Dataset or a loader.
        sample_weight: How much each row `(n,)` counts in the loss.
        subjects: A label a row `(n,)`. A subject's rows are all held out, or none is.
        callbacks: Functions that get each new entry of `history`. One that returns True ends
            the fit.
        tensorboard: A folder to log `history` to.
        progress: Whether to show a progress bar; None shows it on a terminal.
        checkpoint: A file from which the same fit resumes if it is interrupted.
        keep_checkpoint: Whether a finished fit leaves that file, so that the same fit again only
            restores its result.
        effort: `"thorough"` trains a larger default network for longer.
        width: The units in each hidden layer of the default network.
        members: The networks in the default ensemble.
        text_encoder: A pretrained model, by hub name or folder, that embeds the default network's
            free-text columns in place of character n-grams.
    """

    epochs: int | None = None
    batch_size: int | None = None
    accumulate: int | None = None
    lr: float | None = None
    backbone_lr: float | None = None
    backbone: nn.Module | None = None
    weight_decay: float | None = None
    optimizer: Optimizer | Callable[..., Optimizer] | None = None
    scheduler: LRScheduler | Callable[..., LRScheduler] | None = None
    precision: Precision | None = None
    validation: tuple[Inputs, Labels] | Inputs | None = None
    sample_weight: Values | None = None
    subjects: Values | None = None
    callbacks: Sequence[Callback] = ()
    tensorboard: str | os.PathLike[str] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    keep_checkpoint: bool = False
    effort: Effort = "default"
    width: int | None = None
    members: int | None = None
    text_encoder: str | os.PathLike[str] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the settings from `keywords`, or raise a TypeError that lists the known names."""
        known = [field.name for field in fields(cls)]
        if unknown := [repr(name) for name in keywords if name not in known]:
            raise TypeError(
                f"fit has no setting {', '.join(unknown)}; its settings are {', '.join(known)}"
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value, name))
        check_choice(self.effort, "effort", get_args(Effort))
        if check_flag(self.keep_checkpoint, "keep_checkpoint") and self.checkpoint is None:
            raise ValueError("keep_checkpoint needs a path, given as checkpoint")
        if isinstance(self.scheduler, LRScheduler) and (
            self.scheduler.optimizer is not self.optimizer
        ):
            raise ValueError("a ready-made scheduler needs its own optimizer, given as optimizer")
        if self.optimizer is not None and self.names_backbone:
            raise ValueError(
                "backbone and backbone_lr cannot be set on an optimizer of your own; build it "
                "from torchcdp.training.parameter_groups"
            )

    @property
    def names_backbone(self) -> bool:
        return self.backbone is not None or self.backbone_lr is not None

    def check_for_own_network(self) -> None:
        """Refuse the settings that shape the default network."""
        names = "width", "members", "text_encoder"
        given = [name for name in names if getattr(self, name) is not None]
        if given := given + ["effort"] * (self.effort != "default"):
            raise ValueError(
                f"{' and '.join(given)} can be set only for the default network, not with net="
            )


def _rate(value: Any, name: str) -> float:
    zero = name == "weight_decay"
    if not isinstance(value, Real) or not (0 < float(value) < math.inf or (zero and value == 0)):
        raise ValueError(f"{name} must be {'0 or ' * zero}a positive number, got {brief(value)}")
    return float(value)


def _path(value: Any, name: str) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a path or None, got {brief(value)}")
    return value


def _precision(value: Any, name: str) -> str:
    named = (precision for precision, others in _PRECISIONS.items() if value in others)
    return check_choice(next(named, value), name, _PRECISIONS)


def _object_or_maker(value: Any, name: str) -> Any:
    if not callable(value) and not isinstance(
        value, Optimizer if name == "optimizer" else LRScheduler
    ):
        raise TypeError(
            f"{name} must be a torch {name} or a function that makes one, got {brief(value)}"
        )
    return value


def _callbacks(value: Any, name: str) -> tuple[Callback, ...]:
    callbacks = tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(map(callable, callbacks)):
        raise TypeError(f"{name} must be functions of one entry of the history, got {brief(value)}")
    return callbacks


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("epochs", "batch_size", "accumulate", "width", "members"), check_count),
    **dict.fromkeys(("lr", "backbone_lr", "weight_decay"), _rate),
    **dict.fromkeys(("checkpoint", "tensorboard", "text_encoder"), _path),
    **dict.fromkeys(("optimizer", "scheduler"), _object_or_maker),
    "precision": _precision,
    "callbacks": _callbacks,
    "progress": check_flag,
}
