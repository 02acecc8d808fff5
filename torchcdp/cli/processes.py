"""The device and the process group of a command, with or without torchrun."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from torchcdp._distributed import rank, world_size


def under_torchrun() -> bool:
    """Whether this is one of several processes that run the same command."""
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ


def choose_device(name: str) -> torch.device:
    """Resolve `auto`, and give each process of a machine its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(str(name))
    except RuntimeError:
        raise ValueError(f"device must be auto, cpu, cuda, cuda:N or mps; got {name!r}") from None
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    neighbours = local_rank > 0 or int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1
    if device.type == "cuda":
        if device.index is None:
            device = torch.device("cuda", local_rank)
        elif neighbours:
            raise ValueError(
                f"device={name} would put every process of this machine on one GPU; use "
                "device=cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES"
            )
        if device.index >= (found := torch.cuda.device_count()):
            raise ValueError(f"device is {device}, but torch finds {found} CUDA devices")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError("device is mps, but torch finds no Apple GPU")
    return device


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the processes that torchrun started; do nothing in a process that is alone."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not under_torchrun():
        yield
        return
    # Training imports this. If a group exists by then, default arguments keep it alive, and its
    # threads can abort the process as Python exits.
    importlib.import_module("torch.distributed.nn")
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        dist.destroy_process_group()


def shard(rows: int) -> slice:
    """This process's run of the rows. The runs are in order of rank and hold each row once."""
    return slice(rows * rank() // world_size(), rows * (rank() + 1) // world_size())
