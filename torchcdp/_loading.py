"""Opening a saved model of either class."""

import os
from typing import Any

from torch import nn

from torchcdp import model
from torchcdp.cross import CrossConformalRegressor
from torchcdp.storage.file import kind_of
from torchcdp.tabular.trained import Predicts


def load(path: str | os.PathLike, net: nn.Module | Predicts | None = None) -> Any:
    """Open a saved model, on the CPU.

    Args:
        path: A file from a model's `save`, of this release or an earlier one.
        net: If the model had a network of your own, one of the same architecture. The saved
            parameters are copied into it. If it had a trained object, that object.
    Returns:
        The `ConformalRegressor` or `CrossConformalRegressor`, in evaluation mode.
    Raises:
        FileNotFoundError: If there is no file.
        ValueError: If the file is damaged, foreign or newer, or does not match `net`.
    """
    if kind_of(path) == "cross":
        return CrossConformalRegressor.load(path, net)
    return model.load(path, net)
