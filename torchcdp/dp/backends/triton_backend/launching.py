"""Launching a kernel, and finding memory for it."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

# Elements of a tile: eight to each thread of four warps.
TILE = 1024
# No load may be prefetched across a barrier, and no rounding may be fused away.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}
if torch.version.hip is None:
    # Given no limit, NVIDIA's assembler picks a lower one of its own, and spills to keep it.
    _OPTIONS["maxnreg"] = 255
_ALIGNMENT = 256

Layout = tuple[Sequence[int], torch.dtype]


def lanes(width: int) -> int:
    """The rows that a program takes, if each needs `width` elements of its tile."""
    return max(TILE // width, 1)


def launch(
    kernel: Any, arguments: Sequence[Any], rows: int, most: int | None = None, **tile: int
) -> None:
    """Run a kernel with a program for every `ROWS` of the rows, or with `most` programs."""
    if not rows:
        return
    programs, device = triton.cdiv(rows, tile["ROWS"]), arguments[0].device
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(min(programs, most or programs),)](*arguments, **tile, **_OPTIONS)


def workspace(like: Tensor, *layouts: Layout) -> list[Tensor]:
    """An empty tensor for each shape and type, all from one allocation."""
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in layouts]
    padded = [size + -size % _ALIGNMENT for size in sizes]
    parts = like.new_empty(sum(padded), dtype=torch.uint8).split(padded)
    return [
        part[:size].view(dtype).view(shape)
        for part, size, (shape, dtype) in zip(parts, sizes, layouts, strict=True)
    ]
