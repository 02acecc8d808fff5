"""The little that the library needs from `torch.distributed`; it also works without a group."""

from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_BYTES_AT_ONCE = 2**26


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def gather_objects(value: Any, device: torch.device | None = None) -> list[Any]:
    """Give every process the values of all, in order of rank.

    `device` is where this process works. NCCL sends objects through the current GPU, which is
    the first one in every process that only called `model.to(...)`.
    """
    values = [value] * world_size()
    if len(values) > 1:
        on_gpu = device is not None and device.type == "cuda"
        with torch.cuda.device(device) if on_gpu else nullcontext():
            dist.all_gather_object(values, value)
    return values


def broadcast_tensors(tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """Give every process the first one's CPU tensors, which pass through `device` in pieces."""
    if world_size() == 1:
        return tensors
    kinds = gather_objects({name: (t.shape, t.dtype) for name, t in tensors.items()}, device)[0]
    if rank() > 0:
        tensors = {
            name: torch.empty(shape, dtype=dtype, device="cpu")
            for name, (shape, dtype) in kinds.items()
        }
    for tensor in filter(Tensor.numel, tensors.values()):
        for piece in tensor.view(-1).view(torch.uint8).split(_BYTES_AT_ONCE):
            dist.broadcast(sent := piece.to(device), 0)
            piece.copy_(sent)
    return tensors


def gather_rows(rows: Tensor) -> Tensor:
    """Give every process the rows of all, in order of rank. Shards may be uneven or empty."""
    if world_size() == 1:
        return rows
    # A pickled view would drag its whole storage along.
    return torch.cat(gather_objects(rows.cpu().clone(), rows.device)).to(rows.device)
