"""What differs between devices: float64, uploads, graph capture and reduced precision.

On a device without float64, such as Apple's MPS, what needs that type runs on the CPU.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_CPU = torch.device("cpu")
_WITH_FLOAT64 = {"cpu", "cuda", "meta"}
_MOST_RESIDENT_VALUES = 2**14
# A CUDA graph reads its constants at every replay, so these must outlive the cache.
_CAPTURED: dict[int, Tensor] = {}


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, and otherwise the CPU."""
    if device.type in _WITH_FLOAT64:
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


def is_capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded in a CUDA graph, which forbids any wait."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return False
    return torch.cuda.is_current_stream_capturing()


def constant(values: Sequence, device: torch.device, dtype: str = "int64") -> Tensor:
    """A few numbers from the host, as `resident` keeps them."""
    return resident(torch.from_numpy(np.array(values, dtype)), device)


def resident(tensor: Tensor, device: torch.device) -> Tensor:
    """`move` for values that recur, which are uploaded once for each device. Never write to them.

    An upload from the host's ordinary memory may wait for the device, and a CUDA graph refuses it.
    """
    if torch.compiler.is_compiling() or device.type in ("cpu", "meta") or not tensor.is_cpu:
        return move(tensor, device)
    if type(tensor) is not Tensor or tensor.numel() > _MOST_RESIDENT_VALUES:
        return move(tensor, device)
    array = tensor.numpy()
    device = float64_device(device) if tensor.dtype == torch.float64 else device
    result = _uploaded(array.tobytes(), array.shape, array.dtype.name, device)
    return _CAPTURED.setdefault(id(result), result) if is_capturing(device) else result


@lru_cache(maxsize=256)
def _uploaded(content: bytes, shape: tuple[int, ...], dtype: str, device: torch.device) -> Tensor:
    # The copy blocks, so that any stream may use it, and autograd may save it.
    with torch.inference_mode(False):
        return torch.from_numpy(np.frombuffer(content, dtype).reshape(shape).copy()).to(device)
