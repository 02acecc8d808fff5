"""Fused GPU kernels, one launch each. `backends.Backend` describes what each function computes."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torchcdp.dp.backends.torch_backend.sets import assemble, locate
from torchcdp.dp.backends.traceback_size import check_table, index_dtype
from torchcdp.dp.backends.triton_backend import kernels
from torchcdp.dp.chunks import row_chunks, working_bytes

__all__ = ["assemble", "check_device", "locate", "slopes", "solve", "walk"]

# Elements of a tile: eight to each thread of four warps.
_TILE = 1024
_LANES = 32
# No load may be prefetched across a barrier, and no rounding may be fused away.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}


def check_device(device: torch.device) -> None:
    interpreted = not isinstance(kernels.solve, triton.JITFunction)
    if device.type != "cuda" and not (interpreted and device.type == "cpu"):
        raise ValueError(
            f"backend='triton' needs CUDA tensors, but the input is on {device}; move it, pass "
            "backend='auto', or start Python with TRITON_INTERPRET=1 to emulate a GPU slowly"
        )


def solve(start: Tensor, extend: Tensor, counts: Sequence[int], budgets: Sequence[int]) -> Tensor:
    total, items = start.shape
    most, skips, k = max(counts), items - min(counts) + 1, max(budgets)
    dtype = index_dtype(most)
    row_bytes = skips * k * (most * dtype.itemsize + 4 * start.element_size() + 8)
    check_table(row_bytes, items, k)
    slots = triton.next_power_of_2(k)
    # Rows share a program unless one fills a tile alone. Scratch comes in whole programs.
    small = 2 * skips * k <= _TILE and slots <= _LANES
    lanes = _LANES if small and _LANES * row_bytes <= working_bytes(start.device) else 1
    states = min(_TILE // lanes, max(triton.next_power_of_2(skips * k), _LANES))
    queries = start.new_tensor(list(zip(counts, budgets, strict=True)), dtype=torch.int32)
    runs = start.new_empty((total, len(counts), k, 2), dtype=torch.int64)
    for part in row_chunks(start, row_bytes):
        inputs = start[part].contiguous(), extend[part].contiguous(), queries
        rows = len(inputs[0])
        plane = triton.cdiv(rows, lanes) * lanes * skips * k
        scratch = (
            start.new_empty(4 * plane),
            start.new_empty(2 * plane, dtype=torch.int32),
            start.new_empty(most * plane, dtype=dtype),
        )
        sizes = items, most, skips, k, len(counts)
        tensors = *inputs, *scratch, runs[part]
        _launch(kernels.solve, tensors, sizes, ROWS=lanes, STATES=states, SLOTS=slots)
        del scratch, tensors
    return runs


def walk(widths: Tensor, runs: Tensor, anchor: int, first: int, stop: int) -> tuple[Tensor, Tensor]:
    (rows, items), k = widths.shape, runs.shape[1]
    ends, cells = widths.new_empty((2, rows, stop - first), dtype=torch.int32)
    tensors = widths.contiguous(), runs.contiguous(), ends, cells
    width = triton.next_power_of_2(2 * k)
    sizes = items, k, anchor - first, stop - first
    _launch(kernels.walk, tensors, sizes, ROWS=max(_TILE // 4 // width, 1), ENDS=width)
    return ends, cells


def slopes(curve: Tensor) -> Tensor:
    steps = curve.shape[1] - 1
    result = curve.new_empty(len(curve), steps)
    width = triton.next_power_of_2(steps)
    tensors = curve.contiguous(), result
    _launch(kernels.slopes, tensors, (steps,), ROWS=max(_TILE // width, 1), POINTS=width)
    return result


def _launch(kernel: Any, tensors: Sequence[Tensor], sizes: Sequence[int], **tile: int) -> None:
    """Run a kernel over the rows of `tensors[0]`."""
    rows, device = len(tensors[0]), tensors[0].device
    if not rows:
        return
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(triton.cdiv(rows, tile["ROWS"]),)](*tensors, rows, *sizes, **tile, **_OPTIONS)
