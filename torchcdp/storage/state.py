"""A model's settings and calibration as entries of its state dict, all of them tensors.

They are not buffers, so that `.half()` and `.to(device)` leave them alone.
"""

from dataclasses import asdict
from typing import Any

import torch

from torchcdp.conformal.calibration import Calibration
from torchcdp.storage.conditions import Conditions
from torchcdp.storage.file import pack, unpack


def put(
    entries: dict, prefix: str, settings: dict[str, Any], calibration: Calibration | None
) -> None:
    entries[f"{prefix}settings"] = pack(settings)
    if calibration is None:
        return
    entries[f"{prefix}seal"] = pack(asdict(calibration.seal))
    entries[f"{prefix}scores"] = calibration.scores
    if calibration.groups is not None:
        entries[f"{prefix}groups"] = pack(calibration.groups)
    if calibration.weights is not None:
        entries[f"{prefix}weights"] = calibration.weights


def take(
    entries: dict, prefix: str, missing: list[str]
) -> tuple[dict[str, Any], Calibration | None] | None:
    """Remove and decode what `put` wrote, or note in `missing` that it is not there."""
    names = ("settings", "seal", "scores", "groups", "weights")
    settings, seal, scores, groups, weights = (entries.pop(prefix + name, None) for name in names)
    if settings is None:
        missing.append(f"{prefix}settings")
        return None
    if seal is None:
        return unpack(settings), None
    return unpack(settings), Calibration(
        scores.to("cpu", torch.float64, copy=True),
        None if groups is None else unpack(groups),
        None if weights is None else weights.to("cpu", torch.float64, copy=True),
        Conditions(**unpack(seal)),
    )
