"""Group labels for Mondrian calibration, in which each group has its own threshold."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

Label = str | int | float

_NAMED_GROUPS = 10


def as_groups(groups: Any) -> list[Label]:
    """One label a row, as plain values that compare and save faithfully."""
    array = np.asarray(groups.tolist() if isinstance(groups, Tensor) else groups, dtype=object)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"groups must hold one label a row, got shape {array.shape}")
    labels = [label.item() if isinstance(label, np.generic) else label for label in array.ravel()]
    for row, label in enumerate(labels):
        if not isinstance(label, Label) or label != label:
            raise ValueError(
                f"groups must be text or numbers with none missing, but row {row} holds {label!r}"
            )
    return labels


def rows_by_group(labels: list[Label]) -> dict[Label, Tensor]:
    rows = defaultdict(list)
    for row, label in enumerate(labels):
        rows[label].append(row)
    return {label: torch.tensor(members, device="cpu") for label, members in rows.items()}


def name_groups(problems: dict[Label, str]) -> str:
    """One sentence on the groups that get the whole line, however many there are."""
    named = [f"group {label!r} ({why})" for label, why in list(problems.items())[:_NAMED_GROUPS]]
    if len(problems) > len(named):
        named.append(f"{len(problems) - len(named)} more groups")
    return f"sets are the whole line for {', '.join(named)}"
