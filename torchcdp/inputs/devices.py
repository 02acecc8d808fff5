"""Devices without float64, such as Apple's MPS: what needs that type runs on the CPU."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_CPU = torch.device("cpu")


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, and otherwise the CPU."""
    if device.type in ("cpu", "cuda", "meta"):
        return device
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return _CPU
    return device


def for_float64(tensor: Tensor) -> Tensor:
    """The tensor, moved to the CPU if its device has no float64."""
    return tensor if tensor.is_cpu else tensor.to(float64_device(tensor.device))


def move(tensor: Tensor, device: torch.device | None) -> Tensor:
    """Send a tensor to `device`, unless it is float64 and the device cannot hold that."""
    if device is None or device == tensor.device:
        return tensor
    target = float64_device(device) if tensor.dtype == torch.float64 else device
    # An upload need not be waited for, except on MPS, which may read the source after it is freed.
    return tensor.to(target, non_blocking=tensor.is_cpu and target.type not in ("cpu", "mps"))


def constant(values: Sequence, device: torch.device, dtype: str = "int64") -> Tensor:
    """Numbers from the host. `torch.tensor(values, device=...)` would wait for the device."""
    return move(torch.from_numpy(np.array(values, dtype)), device)
